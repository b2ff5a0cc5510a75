"""Firm limits hold whoever exports, as OpenDSS sees it."""

import itertools

import pytest
import torch

import diffoid
from tests.dispatch.margins.test_ratings import street
from tests.grid.readers.opendss.support import BASES, STREET, Reference, quick_worker, write

__all__ = ["quick_worker", "street"]

HOMES = "".join(
    f"New Load.h{n} bus1={bus}.{phase} phases=1 kv=0.23 kw=0 kvar=0\n"
    for n, (bus, phase) in enumerate([("b", 3), ("c", 1), ("c", 3), ("b", 2)])
)


def highest_in_opendss(script, feeder, outputs, frequency=60):
    """The highest voltage for each row of `outputs`, with no load."""
    reference, names = Reference(script, frequency), feeder.inverter_names
    reference.engine.Command("batchedit load..* kw=0 kvar=0")
    reference.add_generators(names, 0 * outputs[0], 0 * outputs[0])
    for output in outputs.tolist():
        pairs = zip(names, output, strict=True)
        reference.engine.Commands([f"edit generator.pv_{n} kw={kw} kvar=0" for n, kw in pairs])
        yield float(reference.voltages(feeder.bus_names).abs().max())


@pytest.mark.parametrize("sharing", ["efficient", "equal", "proportional"])
def test_every_corner_holds_and_the_worst_is_at_the_limit(tmp_path, sharing):
    script = write(tmp_path, STREET + HOMES + BASES)
    feeder = diffoid.read_feeder(script, v_max=1.06).with_inverters([20.0, 20, 20, 30, 20, 40])
    limit = diffoid.firm_limits(feeder, 0.0, 0.0, sharing=sharing)
    corners = torch.tensor([*itertools.product((0, 1), repeat=6)])
    *others, everyone = highest_in_opendss(script, feeder, corners * limit)
    assert 1.06 - 1e-4 < max(others) <= 1.06
    assert everyone < 1.059  # so that sizing for all at once would not have held
    equal = diffoid.firm_limits(feeder, 0.0, 0.0)
    assert sharing != "efficient" or limit.sum() > 1.1 * equal.sum()


def test_csiros_network_n(outside_data):
    script = outside_data / "feeders" / "opendss" / "csiro_N" / "Master.dss"
    feeder = diffoid.read_feeder(script, v_max=1.056).with_inverters(5.0)
    limit = diffoid.firm_limits(feeder, 0.0, 0.0)
    assert 1.4 < limit.min() == limit.max() < 1.6
    reference = Reference(script, 50)
    phases = []
    for name in feeder.inverter_names:
        reference.engine.Circuit.SetActiveElement(f"load.{name}")
        phases.append(reference.engine.CktElement.NodeOrder()[0])
    alone = torch.tensor(phases) == torch.tensor([[1], [2], [3]])
    random = torch.rand(30, len(limit), generator=torch.Generator().manual_seed(0))
    subsets = torch.cat([alone, ~alone, random < torch.linspace(0.2, 1, 30)[:, None]])
    assert 1.05 < max(highest_in_opendss(script, feeder, subsets * limit, 50)) <= 1.056


def test_a_rating_a_batch_and_the_homes_own_loads(street):
    load_p = torch.tensor([[0.0], [4.0]]).expand(2, 4)
    limit = diffoid.firm_limits(street, load_p, 0.0, max_loading=0.8)
    loading = street.power_flow(limit + load_p[:, :3], 0.0, load_p, 0.0).loading
    assert limit.shape == (2, 3) and limit.dtype == torch.float32
    assert ((loading[:, 0] - 0.8).abs() < 2e-4).all() and loading.max() <= 0.8
    assert (diffoid.firm_limits(street, 0.0, 0.0, max_loading=None) > limit[0] * 1.5).all()


def test_a_voltage_that_is_too_high_with_no_export_is_named(tmp_path):
    feeder = diffoid.read_feeder(write(tmp_path, STREET + BASES), v_max=1.01).with_inverters(5.0)
    with pytest.raises(diffoid.SolveError, match=r"infeasible: bus .* no home exports"):
        diffoid.firm_limits(feeder, 0.0, 0.0)
    assert not diffoid.firm_limits(feeder, 0.0, 0.0, on_failure="mask").any()
