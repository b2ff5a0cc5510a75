"""Dispatch on three-phase feeders, replayed in OpenDSS."""

import pandas as pd
import pytest
import torch

import diffoid
from diffoid.cli.main import main
from diffoid.report import dispatch as page
from tests.grid.readers.opendss.support import BASES, FOUR_WIRES, Reference, flow_error, write
from tests.support import assert_gradients

BACKENDS = ("torch", "cvxpylayers")
V_MAX = 1.06
# For each: the master file, its frequency, the kVA to put at every load, and the upper limit.
PUBLIC = {
    "IEEE 13": ("ieee/13Bus/IEEE13Nodeckt.dss", 60, 700.0, 1.06),
    "European LV": ("ieee/LVTestCase/Master.dss", 50, 6.0, 1.08),
    "CSIRO N": ("csiro_N/Master.dss", 50, 8.0, 1.06),
}


@pytest.fixture(scope="module")
def script(tmp_path_factory):
    return write(tmp_path_factory.mktemp("four_wires"), FOUR_WIRES + BASES)


@pytest.fixture(scope="module")
def feeder(script):
    return diffoid.read_feeder(script, v_max=V_MAX).with_inverters([8.0, 8.0, 24.0, 10.0])


def sunny_hour(feeder):
    forecast = 0.8 * feeder.rating
    scenarios = diffoid.sample_scenarios(
        forecast,
        0.1 * forecast,
        200,
        correlation=feeder.correlation(),
        generator=torch.Generator().manual_seed(0),
    )
    loads = {"load_p": feeder.load_p, "load_q": feeder.load_q}
    return {"forecast": forecast, "scenarios": scenarios, **loads}


def replay(path, feeder, p, q, frequency=60):
    reference = Reference(path, frequency)
    reference.add_generators(feeder.inverter_names, p, q)
    return reference.voltages(feeder.bus_names).abs()


def assert_plan_holds(path, feeder, backend, frequency=60):
    hour = sunny_hour(feeder)
    free = replay(path, feeder, hour["forecast"], 0 * hour["forecast"], frequency)
    assert (free - feeder.v_max).max() > 0.01
    plan = diffoid.OIDLayer(feeder, backend=backend)(**hour)
    voltage = replay(path, feeder, plan.presumed - plan.curtailment, plan.reactive, frequency)
    assert (voltage - plan.voltage).abs().max() < 1e-7
    assert abs((voltage - feeder.v_max).max()) < 1e-6
    assert (voltage - feeder.v_min).min() > -1e-6


@pytest.mark.parametrize("backend", BACKENDS)
def test_a_plan_holds_on_every_phase(script, feeder, backend):
    assert_plan_holds(script, feeder, backend)


@pytest.mark.parametrize("backend", BACKENDS)
def test_gradients_through_the_layer_and_the_simulation(feeder, backend):
    layer, hour = diffoid.OIDLayer(feeder, backend=backend), sunny_hour(feeder)
    sun, errors = hour["scenarios"][:20], hour.pop("scenarios") - hour["forecast"]

    def outcome(**arguments):
        plan = layer(scenarios=arguments["forecast"] + errors, **arguments)
        result = diffoid.simulate(feeder, plan, sun, arguments["load_p"], arguments["load_q"])
        return plan.presumed, plan.curtailment, plan.reactive, result.cost(100.0).mean()

    assert_gradients(outcome, hour | {"c_R": 1.5, "beta": 0.93, "c_P": 0.5})


def test_a_simulated_outcome_is_that_of_opendss(script, feeder):
    hour = sunny_hour(feeder)
    plan = diffoid.OIDLayer(feeder)(**hour)
    outcome = diffoid.simulate(feeder, plan, feeder.rating[None], feeder.load_p, feeder.load_q)
    voltage = replay(script, feeder, outcome.output[0], outcome.reactive[0])
    assert (outcome.voltage[0] - voltage).abs().max() < 1e-8
    assert outcome.over_limit.item() and voltage.max() > V_MAX


def test_the_relaxations_refuse_three_phases(feeder):
    with pytest.raises(ValueError, match="needs a single-phase feeder"):
        diffoid.OIDLayer(feeder, network="socp")


def test_the_dispatch_command(script, tmp_path, monkeypatch):
    monkeypatch.setattr(page, "_page", lambda *_: "")  # slow to draw
    feeder = diffoid.read_feeder(script).with_inverters(10.0, at=["one", "two"])
    times = {"timestamp": ["2025-07-01 11:00", "2025-07-01 12:00"]}
    loads = {f"load_{name}": 1.0 for name in feeder.load_names}
    table = pd.DataFrame(times | {"pv_One": [1.0, 9.0], "pv_Two": [1.0, 9.0]} | loads)
    table.to_csv(tmp_path / "forecast.csv", index=False)
    flags = ["--feeder", script, "--add-inverters", 10, "--at", "One,Two", "--v-max", V_MAX]
    arguments = ["dispatch", tmp_path / "forecast.csv", *flags, "--out", tmp_path]
    assert main([str(argument) for argument in arguments]) == 0
    rows = pd.read_csv(tmp_path / "dispatch.csv")
    assert set(rows["status"]) == {"solved"}
    assert not rows["selected"][:2].any() and rows["selected"][2:].any()


@pytest.mark.parametrize(("name", "frequency", "kva", "v_max"), PUBLIC.values(), ids=PUBLIC)
def test_public_feeders(outside_data, name, frequency, kva, v_max):
    path = (outside_data / "feeders" / "opendss" / name).absolute()
    assert flow_error(path, frequency) < 1e-7
    feeder = diffoid.read_feeder(path, v_max=v_max).with_inverters(kva)
    assert_plan_holds(path, feeder, "torch", frequency)
