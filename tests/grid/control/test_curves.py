import math
import pickle
import re
from dataclasses import replace

import numpy as np
import pytest
import torch

import diffoid
from diffoid import Curves
from diffoid.grid.control.curves import share_at
from diffoid.grid.feeder import internals
from tests.grid.control.support import settle
from tests.support import assert_gradients


def test_a_curve_is_straight_between_its_points_and_flat_beyond_them():
    points, voltage = Curves.as_nzs_4777().volt_var, torch.linspace(0.8, 1.2, 81).double()
    assert np.allclose(share_at(points, voltage), np.interp(voltage, *points.T), atol=1e-14)
    assert share_at(Curves(volt_watt=[(1.0, 0.7)]).volt_watt, voltage).unique().tolist() == [0.7]


def test_the_standards_have_their_published_points():
    ieee, australia = Curves.ieee_1547(), Curves.as_nzs_4777()
    assert ieee.volt_watt.tolist() == [[1.06, 1], [1.1, 0]]
    assert ieee.volt_var.tolist() == [[0.92, 0.44], [0.98, 0], [1.02, 0], [1.08, -0.44]]
    assert ieee.response_time.tolist() == [10, 5]
    in_volts = torch.tensor([230.0, 100.0])
    assert np.allclose(australia.volt_watt * in_volts, [[253, 100], [260, 20]])
    assert np.allclose(australia.volt_var * in_volts, [[207, 44], [220, 0], [240, 0], [258, -60]])


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"volt_watt": [(1.1, 1), (1.06, 0)]}, "volt_watt[1] is (1.06, 0), but the points are out"),
        ({"volt_watt": [(1.06, 1), (1.06, 0)]}, "out of order"),
        ({"volt_watt": [(253, 1), (260, 0.2)]}, "must be in pu"),
        ({"volt_watt": [(1, 1.06), (0, 1.1)]}, "must be in pu"),
        ({"volt_watt": [(1.06, 100), (1.1, 0)]}, "from 0 to 1"),
        ({"volt_watt": [(1.06, 1), (1.1, -0.2)]}, "from 0 to 1"),
        ({"volt_var": [(1.02, 0), (1.08, 0.44)]}, "negative reactive power is absorbed"),
        ({"volt_var": [[(1.02, 0), (1.08, -0.4)], [(1.02, 0), (1.08, -2)]]}, "volt_var[1, 1]"),
        ({"volt_var": [(1.02, math.nan)]}, "finite"),
        ({"volt_var": [1.02, 0.0]}, "(K, 2) or (H, K, 2)"),
        ({"volt_var": []}, "at least one point"),
        ({"volt_var": [(1.02, 0), (1.08,)]}, "must be a real number, array or tensor"),
        ({"volt_var_taper": (5, 20)}, "a share of the rated power"),
        ({"export_limit": -1}, "at least 0 kW"),
        ({"export_limit": math.nan}, "at least 0 kW"),
        ({"export_limit": "5 kW"}, "must be a real number"),
        ({"export_limit": [[1.0]]}, "a number or (H,)"),
        ({"priority": "watt"}, "one of 'reactive', 'active'"),
        ({"response_time": 0}, "positive"),
        ({"max_reactive": 44}, "at most 1"),
        ({"export_limit": [1, 2], "priority": ["active"] * 3}, "different numbers of inverters"),
    ],
)
def test_bad_settings_are_named(settings, message):
    with pytest.raises(ValueError, match=re.escape(message)):
        Curves(**settings)


def test_curves_must_fit_the_feeder_and_stay_valid(fishbone):
    with pytest.raises(ValueError, match="export_limit is for 2 inverters, but the feeder has 20"):
        settle(fishbone, Curves(export_limit=[1, 2]), 3.0)
    with pytest.raises(ValueError, match=r"must be a diffoid\.Curves"):
        fishbone.with_curves([(1.06, 1), (1.1, 0)])
    points = torch.tensor([[1.03, 1.0], [1.05, 0.0]])
    curves = Curves(volt_watt=points)
    points[0, 0] = 1.06  # as an optimiser does
    with pytest.raises(ValueError, match="out of order"):
        settle(fishbone, curves, 3.0)


def test_a_tensor_inside_a_list_keeps_its_graph():
    knee = torch.tensor(1.03, requires_grad=True)
    Curves(volt_watt=[(knee, 1), (knee + 0.02, 0)]).volt_watt.sum().backward()
    assert knee.grad == 2


def test_a_feeder_keeps_its_curves_through_edits_and_pickles():
    feeder = diffoid.Feeder.fishbone(2)
    assert feeder.curves is None
    feeder = feeder.with_curves(Curves.ieee_1547()).with_regions("joint")
    feeder.curves.volt_watt[0, 0] = 1.0
    assert pickle.loads(pickle.dumps(feeder)).curves.volt_watt[0, 0] == 1.06
    assert feeder.with_curves(None).curves is None


@pytest.mark.parametrize(("pu", "span"), [(1.075, 30.0), (1.093, 30.0), (1.09, 400.0)])
def test_ieee_1547_follows_the_rated_power_and_tapers_its_vars(tmp_path, pu, span):
    circuit = internals(diffoid.Feeder.fishbone(4, span=span)).circuit
    inverters = tuple(replace(each, rating=12.0, rated_power=10.0) for each in circuit.inverters)
    source = circuit.source_voltage * pu / abs(circuit.source_voltage)
    feeder = diffoid.Feeder(replace(circuit, inverters=inverters, source_voltage=source))
    diffoid.save_curves(tmp_path / "curves.csv", Curves.ieee_1547(), feeder)
    stored, sun = diffoid.load_curves(tmp_path / "curves.csv", feeder), [10.0, 1.0, 0.3, 2.5]
    rows = [feeder.bus_names.index(name) for name in feeder.inverter_names]

    def expected(flow, kw, taper):
        voltage = flow.voltage[rows].numpy()
        p = np.minimum(sun, kw * np.interp(voltage, [1.06, 1.1], [1, 0]))
        most = 0.44 * np.minimum(p / kw / 0.2, 1) * (p / kw >= 0.05) if taper else 1
        return p, -12 * np.minimum(np.interp(voltage, [1.02, 1.08], [0, 0.44]), most)

    # The same points, as a user would write them, are shares of the rating at any power.
    written = Curves(stored.volt_watt, stored.volt_var)
    for curves, *meaning in (
        (Curves.ieee_1547(), 10, True),
        (stored, 10, True),
        (written, 12, False),
    ):
        state, flow = settle(feeder, curves, sun, 0.0, 0.0)
        np.testing.assert_allclose([state.p, state.q], expected(flow, *meaning), atol=1e-7)


def test_tapered_curves_settle_and_have_gradients_on_a_weak_feeder():
    circuit = internals(diffoid.Feeder.fishbone(span=200.0)).circuit
    source = circuit.source_voltage * 1.1 / abs(circuit.source_voltage)
    feeder = diffoid.Feeder(replace(circuit, source_voltage=source))
    sun = feeder.rating * torch.linspace(0.02, 1, 30, dtype=torch.float64)[:, None] ** 2

    def run(pv):
        state, flow = settle(feeder, Curves.ieee_1547(), pv, 0.2, 0.1)
        return state.p, state.q, flow.voltage

    assert (run(sun)[0] < 0.2 * feeder.rating).logical_and(sun > 0.2 * feeder.rating).any()
    assert_gradients(run, {"pv": sun[[9, 20]]}, step=1e-6, tolerance=1e-3)
