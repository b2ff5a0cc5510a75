"""Published pandapower and MATPOWER feeders: their power flow, and a dispatch with PV added."""

import math
import re

import numpy as np
import pandapower as pp
import pytest
import torch

import diffoid
from tests.grid.readers.matpower.reference import branch_flow, pandapower_net
from tests.grid.readers.pandapower.support import loading_of, solve_three_phases

# The added inverters' kVA, how many loads get one, and an upper limit that they would break.
FEEDERS = {
    "pandapower/cigre_lv.json": (120, None, 1.05),
    "pandapower/mv_oberrhein.json": (300, 20, 1.05),
    "pandapower/lv_schutterwald.json": (60, 200, 1.03),
    "pandapower/1-LV-rural1--2-sw.json": (10, None, 1.05),
    "matpower/case33bw.m": (250, None, 1.05),
    "matpower/case69.m": (200, None, 1.05),
    "matpower/case16am.m": (12000, None, 1.05),
    "matpower/case18.m": (1000, None, 1.1),
    "matpower/case533mt_hi.m": (400, 60, 1.03),
}
MIDDAY_LOAD, SUN = 0.3, 0.8


def matpower_tables(path):
    """The case, with its units converted here and not by the file's own statements."""
    text = re.sub("%.*", "", path.read_text())

    def value(entry):
        top, _, bottom = entry.replace("sqrt(3)", str(math.sqrt(3))).partition("/")
        return float(top) / float(bottom or 1)

    case = {"baseMVA": value(re.search(r"mpc\.baseMVA = (.*);", text)[1])}
    for kind in "bus", "gen", "branch":
        rows = re.split(r"[;\n]", re.search(rf"mpc\.{kind} = \[(.*?)\]", text, re.DOTALL)[1])
        case[kind] = np.array([[*map(value, row.split())] for row in rows if row.strip()])
    if path.stem in ("case33bw", "case69", "case16am"):
        case["bus"][:, 2:4] /= 1000
        case["branch"][:, 2:4] /= 12.66**2 / case["baseMVA"]
    return case


def solve(net):
    pp.runpp(net, tolerance_mva=1e-10, max_iteration=50, numba=False)
    return net.res_bus.vm_pu.loc[net.bus.index].fillna(0).to_numpy()


def reference(path, feeder):
    """The voltages of the file as it is, and a function that gives those of a plan."""
    if path.stem == "case16am":  # pandapower's Newton steps stall on its branch of 1e-8 ohm
        case = matpower_tables(path)
        demand = 1000 * (case["bus"][:, 2] + 1j * case["bus"][:, 3])

        def replay(plan):
            output = torch.complex(plan.presumed - plan.curtailment, plan.reactive).numpy()
            midday = MIDDAY_LOAD * demand
            midday[demand != 0] -= output
            return abs(branch_flow(case, midday)[0])

        return abs(branch_flow(case, demand)[0]), 0.0, replay
    net = pp.from_json(path) if path.suffix == ".json" else pandapower_net(matpower_tables(path))
    own = 1000 * (net.sgen.p_mw + 1j * net.sgen.q_mvar) * net.sgen.scaling
    own = np.pad(own.to_numpy(complex), (0, len(feeder.inverter_names) - len(own)))
    voltage = solve(net)
    if path.suffix == ".json":
        flow = feeder.power_flow(own.real, own.imag, feeder.load_p, feeder.load_q)
        assert abs(flow.loading.numpy() - loading_of(net)).max() < 1e-7
    return voltage, own, lambda plan: solve(diffoid.plan_to_pandapower(plan, feeder, net))


@pytest.mark.filterwarnings("ignore:::pandapower")
@pytest.mark.parametrize("name", FEEDERS)
def test_the_power_flow_and_a_dispatch_hold_in_another_solver(outside_data, name):
    path, (kva, count, v_max) = outside_data / "feeders" / name, FEEDERS[name]
    feeder = diffoid.read_feeder(path, v_max=v_max)
    step = len(feeder.load_names) // count if count else 1
    feeder = feeder.with_inverters(kva, at=feeder.load_names[::step][:count])
    expected, own, replay = reference(path, feeder)
    flow = feeder.power_flow(own.real, own.imag, feeder.load_p, feeder.load_q)
    assert abs(flow.voltage.numpy() - expected).max() < 1e-6

    forecast = SUN * feeder.rating
    loads = MIDDAY_LOAD * feeder.load_p, MIDDAY_LOAD * feeder.load_q
    assert feeder.power_flow(forecast, 0, *loads).voltage.max() > v_max + 0.005
    generator = torch.Generator().manual_seed(0)
    scenarios = diffoid.sample_scenarios(forecast, 0.1 * forecast, 200, generator=generator)
    voltage = replay(diffoid.OIDLayer(feeder)(forecast, scenarios, *loads))
    assert abs(voltage.max() - v_max) < 1e-5
    assert (voltage >= feeder.v_min.numpy() - 1e-5).all()


def test_case33bw_has_its_known_losses(outside_data):
    feeder = diffoid.read_feeder(outside_data / "feeders/matpower/case33bw.m")
    flow = feeder.power_flow(0, 0, feeder.load_p, feeder.load_q)
    assert flow.losses == pytest.approx(202.7, abs=0.05)
    assert flow.voltage.min() == pytest.approx(0.9131, abs=5e-5)


@pytest.mark.filterwarnings("ignore:::pandapower")
def test_the_european_feeder_and_a_dispatch_hold_in_runpp_3ph(outside_data):
    path = outside_data / "feeders/pandapower/IEEE_European_LV_On_Peak_566.json"
    feeder, net = diffoid.read_feeder(path).with_inverters(8.0), pp.from_json(path)
    net.sn_mva = 0.1  # runpp_3ph stops at a fixed mismatch in pu
    flow = feeder.power_flow(0, 0, feeder.load_p, feeder.load_q)
    phasor, loading = solve_three_phases(net)
    assert abs(flow.phasor.numpy() - phasor).max() < 1e-6
    assert abs(flow.loading.numpy() - loading).max() < 1e-5

    loads = MIDDAY_LOAD * feeder.load_p, MIDDAY_LOAD * feeder.load_q
    plan = diffoid.OIDLayer(feeder)(SUN * feeder.rating, None, *loads)
    voltage = abs(solve_three_phases(diffoid.plan_to_pandapower(plan, feeder, net))[0])
    assert abs(voltage - plan.voltage.numpy()).max() < 1e-5
    assert abs(voltage.max() - 1.1) < 1e-5
