import numpy as np
import pandapower as pp
import pytest
import torch

import diffoid
from tests.support import fishbone_net


@pytest.fixture(scope="module")
def dispatched():
    """Two inverters of the net's own and two added; a sunny hour, a night, and too much load."""
    net = fishbone_net(4, 350.0)
    net.sgen.drop([2, 3], inplace=True)
    net.sgen.index, net.load.index = [8, 3], [5, 1, 9, 2]
    net.sgen["scaling"], net.load["scaling"] = 0.0, 0.6
    feeder = diffoid.Feeder.from_pandapower(net).with_inverters([6, 7], at=["H4", "H3"])
    forecast = torch.tensor([[0.8], [0.0], [0.0]]) * feeder.rating
    generator = torch.Generator().manual_seed(0)
    scenarios = diffoid.sample_scenarios(forecast, 0.1 * forecast, 100, generator=generator)
    load = torch.tensor([[0.3], [1.0], [10.0]]).expand(3, 4)
    layer = diffoid.OIDLayer(feeder, on_failure="mask")
    return layer(forecast.requires_grad_(), scenarios, load, 0.4 * load, c_R=3.0), feeder, net


@pytest.mark.parametrize("hour", [0, 1])
def test_pandapower_finds_the_plans_voltages(dispatched, hour):
    plan, _, net = dispatched
    before = pp.to_json(net)
    written = diffoid.plan_to_pandapower(*dispatched, hour)
    pp.runpp(written, tolerance_mva=1e-11, numba=False)
    np.testing.assert_allclose(written.res_bus.vm_pu, plan.voltage[hour].detach(), atol=1e-8)
    assert (written.res_bus.vm_pu.max() > 1.042 - 1e-5) == plan.selected[hour].any() == (hour == 0)
    assert pp.to_json(net) == before


def test_added_inverters_become_sgens_once(dispatched):
    plan, feeder, _ = dispatched
    written = diffoid.plan_to_pandapower(
        plan, feeder, diffoid.plan_to_pandapower(*dispatched, 0), 1
    )
    again = diffoid.Feeder.from_pandapower(written)
    assert again.inverter_names == ("H1", "H2", "H4", "H3")
    torch.testing.assert_close(again.rating, feeder.rating)


@pytest.mark.parametrize(
    ("index", "message"),
    [((), r"one plan of the batch \(3,\)"), (3, "index is 3"), (2, "no set points: infeasible")],
)
def test_only_one_solved_plan_is_written(dispatched, index, message):
    with pytest.raises(ValueError, match=message):
        diffoid.plan_to_pandapower(*dispatched, index)


def test_another_net_or_feeder_is_refused(dispatched, fishbone):
    plan, feeder, net = dispatched
    with pytest.raises(ValueError, match="did not come from this net: its sgen rows"):
        diffoid.plan_to_pandapower(plan, feeder, fishbone_net(4), 0)
    with pytest.raises(ValueError, match="plan has 4 inverters"):
        diffoid.plan_to_pandapower(plan, fishbone, net, 0)
