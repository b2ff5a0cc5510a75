from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import diffoid
from diffoid.grid.feeder import internals
from diffoid.report.plots.feeder import feeder_figure
from diffoid.report.plots.layout import Layout
from tests.support import INPUTS, fishbone_net


def test_a_diagram_is_a_tree_whose_homes_and_lines_keep_apart():
    net = fishbone_net(12)
    net.line.loc[4, "from_bus"] = 2  # a side street
    net.sgen.loc[0, "bus"] = net.sgen.bus[1]  # two on one roof
    layout = Layout.of(internals(diffoid.Feeder.from_pandapower(net)).circuit)
    assert not layout.is_to_scale and len(np.unique(layout.inverters, axis=0)) == 12
    assert len(layout.lines) == len(net.line) + 2
    start, corner, end = layout.lines.transpose(1, 0, 2)
    for (x, top), (_, bottom) in zip(corner, end, strict=True):
        level = start[:, 1]
        assert not ((start[:, 0] < x) & (x < corner[:, 0]) & (bottom < level) & (level < top)).any()


def test_the_legs_of_a_service_are_one_place():
    feeder = diffoid.read_feeder(INPUTS / "split_phase.dss")
    layout = Layout.of(internals(feeder).circuit)
    buses = {name.rpartition(".")[0] for name in feeder.bus_names}
    assert len(np.unique(layout.buses, axis=0)) == len(buses) < len(feeder.bus_names)


def test_a_bus_at_the_origin_does_not_shrink_the_map(fishbone):
    circuit = internals(fishbone).circuit
    positions = circuit.positions + 5e6
    positions[circuit.source_nodes] = 0
    layout = Layout.of(replace(circuit, positions=positions))
    assert layout.is_to_scale and np.ptp(layout.lines) < 400
    assert layout.inverters == pytest.approx(Layout.of(circuit).inverters + 5e6)


def test_each_home_has_its_own_value_and_the_binding_bus_its_ring(fishbone):
    binding = pd.DataFrame({"kind": ["bus"], "number": [fishbone.bus_names.index("H7")]})
    losses = 0.01 * (np.arange(20) == 6)
    dots, *_, ring = feeder_figure(fishbone, binding, losses={"a": losses}).axes[0].collections
    assert dots.get_offsets()[dots.get_array().argmax()].tolist() == ring.get_offsets()[0].tolist()
