"""Export limits keep the CVaR of each limit on the real network, and lose little energy for it."""

import copy
import pickle
import re
from dataclasses import replace

import numpy as np
import pandapower as pp
import pytest
import torch

import diffoid
from benchmarks.instances import random_instances, with_envelopes, with_ratings
from benchmarks.stress import faults
from diffoid import _compiled
from diffoid.dispatch.envelopes import program
from diffoid.dispatch.envelopes import sharing as sharing_module
from diffoid.grid.feeder import internals
from tests.dispatch.envelopes.reference import least_energy, sorted_voltages
from tests.dispatch.margins.test_ratings import street
from tests.dispatch.margins.test_voltage_risk import joint_hour, outcomes
from tests.dispatch.test_live_taps import street as regulated_street
from tests.grid.readers.opendss.support import BASES, FOUR_WIRES, Reference, quick_worker, write
from tests.hours import small_feeder
from tests.support import assert_gradients

__all__ = ["quick_worker", "street"]

FEEDER = small_feeder()
HOUR = joint_hour(FEEDER, sun=0.6, sigma=0.12)
SHARINGS = ["efficient", "equal", "proportional"]

pytestmark = pytest.mark.filterwarnings("error:some plans are safe", "error:a plan overloads")


def simulated(feeder, envelope, hour):
    return diffoid.simulate(feeder, envelope, *outcomes(hour), curves=feeder.curves)


def worst_excess(feeder, envelope, hour, beta=0.9):
    return (diffoid.cvar(simulated(feeder, envelope, hour).voltage.mT, beta) - feeder.v_max).max()


@pytest.mark.parametrize(
    "weather",
    [{"sun": 0.78, "sigma": 0.078}, {"sun": 0.5, "sigma": 0.15, "length": 1.0, "load_sigma": 0.9}],
    ids=["paper", "independent clouds and loads"],
)
def test_fresh_draws_end_at_the_limit_and_no_solver_loses_much_less(fishbone, weather):
    hour, rating = joint_hour(fishbone, count=4000, **weather), fishbone.rating.numpy()
    envelope = diffoid.EnvelopeLayer(fishbone)(**hour, beta=0.9)
    limit = envelope.export_limit.numpy()
    voltage = sorted_voltages(rating, joint_hour(fishbone, count=10_000, seed=1, **weather), limit)
    assert abs(voltage[-1000:].mean(0).max() - 1.042) < 7e-4
    assert 0.01 < (voltage > 1.042).mean(0).max() < 0.1
    best = least_energy(rating, hour, [limit, np.full(20, 1.5)])
    assert float(envelope.curtailed.sum()) == pytest.approx(best, rel=0.01)


@pytest.mark.parametrize("sharing", SHARINGS)
def test_gradients_in_every_argument(sharing):
    layer = diffoid.EnvelopeLayer(FEEDER, sharing=sharing)
    floor, ceiling = torch.tensor([[0, 0, 0, 0, 0, 2.0], [1.1, 9, 9, 9, 9, 9]]).double()
    moved = {name: value for name, value in HOUR.items() if name.endswith("scenarios")}
    moved |= {"beta": 0.88, "min_export": floor + 0.01, "max_export": ceiling}
    moved |= {"weights": torch.linspace(0.8, 1.3, 6)} if sharing == "efficient" else {}

    def solve(**given):
        envelope = layer(**HOUR | given)
        return envelope.export_limit, envelope.curtailed, 100 * envelope.voltage_cvar

    assert_gradients(solve, moved, step=1e-5)


def test_the_gradients_in_beta_and_a_weight_are_the_slopes_of_wide_steps(fishbone):
    hour, layer = (
        joint_hour(fishbone, sun=0.55, sigma=0.12, count=96),
        diffoid.EnvelopeLayer(fishbone),
    )
    beta = torch.linspace(0.5, 0.95, 46, dtype=torch.float64, requires_grad=True)
    weight = torch.linspace(0.7, 1.6, 46, dtype=torch.float64, requires_grad=True)
    weights = 1 + (weight[:, None] - 1) * (torch.arange(20) == 14)
    for leaf, value in (
        (beta, layer(**hour, beta=beta).objective),
        (weight, -layer(**hour, weights=weights).curtailed[:, 14]),
    ):
        (gradient,) = torch.autograd.grad(value.sum(), leaf)
        steps = torch.trapezoid(gradient.unfold(0, 16, 15), leaf.detach().unfold(0, 16, 15))
        assert (steps > 0).all()
        torch.testing.assert_close(steps, value.detach()[::15].diff(), rtol=0.15, atol=0)


def test_the_rules_of_sharing(fishbone):
    hour = joint_hour(fishbone, sun=0.6, sigma=0.1)
    found = [diffoid.EnvelopeLayer(fishbone, sharing=each)(**hour) for each in SHARINGS]
    efficient, equal, proportional = found
    for envelope in found:
        assert -1e-4 < worst_excess(fishbone, envelope, hour) <= 0
        lost = simulated(fishbone, envelope, hour).curtailed.mean(0)
        torch.testing.assert_close(envelope.curtailed, lost)
    assert equal.export_limit.std() == 0
    assert (proportional.export_limit / fishbone.rating).std() < 1e-12
    assert efficient.objective < 0.85 * min(equal.objective, proportional.objective)
    assert efficient.curtailed.max() > equal.curtailed.max()


@pytest.mark.parametrize("sharing", SHARINGS)
def test_floors_ceilings_and_prices(sharing):
    layer, floor = diffoid.EnvelopeLayer(FEEDER, sharing=sharing), [0, 0, 0, 0, 0, 2.0]
    envelope = layer(**HOUR, min_export=floor, max_export=[0.5, 9, 9, 9, 9, 9])
    free, (first, *_, last) = layer(**HOUR), envelope.export_limit
    assert free.export_limit[0] > 0.5 == first and free.export_limit[5] < 2 <= last < 2.01
    assert -1e-4 < worst_excess(FEEDER, envelope, HOUR) <= 0
    tight, loose = (
        diffoid.EnvelopeLayer(with_limit(FEEDER, 1.042 + shift), sharing=sharing)(**HOUR)
        for shift in (-5e-4, 5e-4)
    )
    slope = (tight.objective - loose.objective) / 1e-3
    assert float(free.v_max_price.sum()) == pytest.approx(float(slope), rel=0.15)


@pytest.mark.parametrize("sharing", SHARINGS)
def test_scenarios_that_share_the_highest_voltage_are_not_all_over(sharing):
    hours = [joint_hour(FEEDER, sun, 0.1, load_sigma=0.0) for sun in np.linspace(0.6, 1, 9)]
    pv, loads = torch.stack([hour["scenarios"] for hour in hours]), (FEEDER.load_p, FEEDER.load_q)
    envelope = diffoid.EnvelopeLayer(FEEDER, sharing=sharing)(0.0, pv, *loads, beta=0.9)
    assert diffoid.simulate(FEEDER, envelope, pv, *loads).over_limit.double().mean(1).max() <= 0.1


def with_limit(feeder, v_max):
    circuit = internals(feeder).circuit
    buses = tuple(replace(bus, v_max=v_max) for bus in circuit.buses)
    return diffoid.Feeder(replace(circuit, buses=buses))


def test_too_high_a_floor_names_the_bus_and_spoils_no_other_element():
    floor = torch.tensor([[0.1], [3.0]], dtype=torch.float64).expand(2, 6)
    beta = torch.tensor([0.9, 0.9], dtype=torch.float64, requires_grad=True)
    envelope = diffoid.EnvelopeLayer(FEEDER, on_failure="mask")(**HOUR, beta=beta, min_export=floor)
    assert envelope.solved.tolist() == envelope.optimal.tolist() == [True, False]
    assert re.match(r"infeasible: .* bus 'H[56]' stays at .*lower min_export", envelope.status[1])
    assert torch.equal(envelope.export_limit[1], floor[1])
    envelope.objective.sum().backward()
    assert beta.grad[0] > 0 == beta.grad[1]
    with pytest.raises(diffoid.SolveError, match="voltage collapse"):
        diffoid.EnvelopeLayer(FEEDER)(HOUR["forecast"], None, 900.0, 400.0)


def test_a_rating_binds_and_one_that_the_loads_overload_does_not(street):
    hour, layer = joint_hour(street, sun=0.7), diffoid.EnvelopeLayer(street, max_loading=0.9)
    envelope = layer(**hour)
    loading = diffoid.cvar(simulated(street, envelope, hour).loading.mT, 0.9)
    torch.testing.assert_close(envelope.loading_cvar, loading, atol=1e-6, rtol=0)
    assert 0.899 < loading[0] <= 0.9
    assert (envelope.loading_price > 0).tolist() == [True, False, False, False]
    moved = {"beta": 0.88, "scenarios": hour["scenarios"]}
    assert_gradients(lambda **given: layer(**hour | given).export_limit, moved, step=1e-5)
    with pytest.raises(diffoid.SolveError, match=r"'line\.main' stays at 1\d\d\.\d+%"):
        layer(**hour, min_export=16.0)
    with pytest.warns(UserWarning, match="overloads 'line.shop'.*the loads alone"):
        shop = layer(hour["forecast"], None, [4, 4, 4, 30.0], 1.5)
    assert 0.899 < shop.loading_cvar[0] <= 0.9


@pytest.mark.parametrize("sharing", SHARINGS)
def test_a_limit_that_no_scenario_reaches_guards_against_a_surprise(sharing):
    dull = joint_hour(FEEDER, sun=0.15, sigma=0.02, load_sigma=0.1)
    envelope = diffoid.EnvelopeLayer(FEEDER, sharing=sharing)(**dull)
    assert envelope.solves == 0 == envelope.objective and envelope.optimal
    sunny = dull | {"scenarios": FEEDER.rating.expand(64, -1)}
    assert worst_excess(FEEDER, None, sunny) > 0.03
    assert abs(worst_excess(FEEDER, envelope, sunny)) < 4e-3
    roomy = diffoid.EnvelopeLayer(with_limit(FEEDER, 1.2), sharing=sharing)(**dull)
    torch.testing.assert_close(roomy.export_limit, FEEDER.rating)


def test_it_means_what_the_export_limit_of_curves_means():
    envelope = diffoid.EnvelopeLayer(FEEDER)(**HOUR)
    watt = {"volt_watt": [(1.03, 1.0), (1.06, 0.2)], "volt_watt_base": "available"}
    for own in {}, watt:
        fixed = diffoid.Curves(export_limit=envelope.export_limit, **own)
        expected = diffoid.simulate(FEEDER, None, *outcomes(HOUR), curves=fixed)
        curves = diffoid.Curves(**own) if own else None
        found = diffoid.simulate(FEEDER, envelope, *outcomes(HOUR), curves=curves)
        torch.testing.assert_close(found.output, expected.output)
        torch.testing.assert_close(found.cost(), expected.cost())


def test_the_feeders_own_curves_leave_more_room():
    feeder = FEEDER.with_curves(diffoid.Curves(volt_var=[(1.02, 0.0), (1.06, -0.44)]))
    hour, layer = joint_hour(FEEDER, sun=0.7, count=16), diffoid.EnvelopeLayer(feeder)
    envelope = layer(**hour)
    assert -1e-4 < worst_excess(feeder, envelope, hour) <= 0
    assert envelope.objective < 0.9 * diffoid.EnvelopeLayer(FEEDER)(**hour).objective
    assert_gradients(lambda beta: layer(**hour, beta=beta).export_limit, {"beta": 0.85}, step=1e-5)


def test_what_a_battery_exports_cannot_be_shed():
    hour = HOUR | {
        "load_p_scenarios": HOUR["load_p_scenarios"].index_fill(1, torch.tensor(5), -1.5)
    }
    envelope = diffoid.EnvelopeLayer(FEEDER)(**hour)
    assert -1e-4 < worst_excess(FEEDER, envelope, hour) <= 0
    assert envelope.curtailed[5] <= hour["scenarios"][:, 5].mean() + 1e-12


def test_live_taps_settle_in_each_scenario_as_in_pandapower():
    feeder = diffoid.Feeder.from_pandapower(regulated_street(), regulators="live")
    hour = joint_hour(feeder, sun=0.8, sigma=0.05, load_sigma=0.2, count=10)
    envelope = diffoid.EnvelopeLayer(feeder, max_loading=None)(**hour, beta=0.9)
    outcome = simulated(feeder, envelope, hour)
    worst, net = int(outcome.voltage.amax(1).argmax()), regulated_street()
    net.sgen["p_mw"] = outcome.output[worst].numpy() / 1000
    net.load[["p_mw", "q_mvar"]] = np.stack([load[worst] for load in outcomes(hour)[1:]], 1) / 1000
    pp.runpp(net, run_control=True, numba=False)
    assert net.trafo.tap_pos[0] != -4
    assert -1e-4 < net.res_bus.vm_pu.max() - 1.06 <= 0


def test_four_wires_replayed_in_opendss(tmp_path):
    script = write(tmp_path, FOUR_WIRES + BASES)
    feeder = diffoid.read_feeder(script, v_max=1.06).with_inverters([8.0, 8.0, 24.0, 10.0])
    hour, layer = (
        joint_hour(feeder, sun=0.7, load_sigma=0.0, count=20),
        diffoid.EnvelopeLayer(feeder),
    )
    envelope, voltages = layer(**hour), []
    for output in simulated(feeder, envelope, hour).output:
        reference = Reference(script)
        reference.add_generators(feeder.inverter_names, output, 0 * output)
        voltages.append(reference.voltages(feeder.bus_names).abs())
    cvar = torch.stack(voltages).topk(2, dim=0).values.mean(0)
    assert -1e-4 < (cvar - feeder.v_max).max() <= 0
    torch.testing.assert_close(envelope.voltage_cvar, cvar, atol=2e-5, rtol=0)
    moved = {"beta": 0.88, "scenarios": hour["scenarios"]}
    assert_gradients(lambda **given: layer(**hour | given).export_limit, moved, step=1e-5)


def test_every_path_and_batch_gives_the_same_limits(monkeypatch):
    hours = [joint_hour(FEEDER, sun=sun, sigma=0.2 * (sun > 0)) for sun in (0.8, 0.0, 0.45)]
    batch = {name: torch.stack([hour[name] for hour in hours]) for name in hours[0]}
    layer = diffoid.EnvelopeLayer(FEEDER)
    expected = torch.stack([layer(**hour).export_limit for hour in hours])
    found = [each(**batch) for each in (layer, pickle.loads(pickle.dumps(layer)), copy.copy(layer))]
    monkeypatch.setattr(_compiled, "ENABLED", False)
    found.append(diffoid.EnvelopeLayer(FEEDER)(**batch))
    monkeypatch.setenv("DIFFOID_ALGEBRA", "sparse")
    found.append(diffoid.EnvelopeLayer(small_feeder())(**batch))
    for envelope in found:
        torch.testing.assert_close(envelope.export_limit, expected, atol=1e-4, rtol=0)
    assert layer(**{k: v.float() for k, v in batch.items()}).export_limit.dtype == torch.float32
    assert layer(**{k: v[:0] for k, v in batch.items()}).export_limit.shape == (0, 6)
    assert layer(**batch, beta=torch.tensor([[0.5], [0.9]])).status == [["solved"] * 3] * 2


@pytest.mark.parametrize("v_max", [1.1, 1.05], ids=["a rating", "voltages"])
def test_sparse_factors_for_all_the_rows_give_the_same_limits(street, monkeypatch, v_max):
    monkeypatch.setattr(program, "_SHARED", 0.04)  # narrow ramps magnify a price's error
    hour = joint_hour(street, sun=0.7)
    dense = diffoid.EnvelopeLayer(with_limit(street, v_max), max_loading=0.9)(**hour)
    monkeypatch.setenv("DIFFOID_ALGEBRA", "sparse")
    monkeypatch.setattr(sharing_module, "KERNEL_ROWS", 0)
    layer = diffoid.EnvelopeLayer(with_limit(street, v_max), max_loading=0.9)
    found = layer(**hour)
    torch.testing.assert_close(found.export_limit, dense.export_limit, atol=0, rtol=1e-3)
    assert torch.equal(found.v_max_price > 0, dense.v_max_price > 0)
    moved = {"beta": 0.88, "scenarios": hour["scenarios"]}
    assert_gradients(lambda **given: layer(**hour | given).export_limit, moved)


def test_the_screen_is_the_layers_own_test():
    hours = [joint_hour(FEEDER, sun, sun / 6, count=24) for sun in np.linspace(0, 0.6, 12)]
    batch = {name: torch.stack([hour[name] for hour in hours]) for name in hours[0]}
    layer = diffoid.EnvelopeLayer(FEEDER)
    sheds = layer(**batch).objective > 0
    assert 0 < sheds.sum() < 12
    assert torch.equal(layer._screen(**batch), sheds)


@pytest.mark.parametrize(
    ("options", "arguments", "message"),
    [
        ({"sharing": "fair"}, {}, "must be one of 'efficient', 'equal', 'proportional'"),
        ({"max_loading": 100}, {}, "such as 1.0 for 100%"),
        ({}, {"min_export": 2.0, "max_export": 1.0}, "min_export.* must be at most max_export"),
        ({}, {"min_export": -1.0}, "min_export.* must be at least 0"),
        ({}, {"weights": [1.0, 2.0]}, "one value for each inverter"),
    ],
)
def test_bad_arguments_are_named(options, arguments, message):
    with pytest.raises(ValueError, match=message):
        diffoid.EnvelopeLayer(FEEDER, **options)(**HOUR, **arguments)


@pytest.mark.parametrize(
    ("seed", "rated"),
    [
        pytest.param(17, False, id="ceilings and weights"),
        pytest.param(8, False, id="scenarios that collapse"),
        pytest.param(109, True, id="a mesh whose currents turn round"),
    ],
)
def test_random_instances(seed, rated):
    instances = random_instances(seed, 40)
    instances = with_ratings(instances, seed) if rated else instances
    assert faults(with_envelopes(instances, seed), "torch") == []


def test_shedding_may_leave_a_branch_to_the_loads_that_overload_it():
    instances = with_envelopes(with_ratings(random_instances(303, 200), 303), 303)
    arguments = {k: v if v is None else v[83:84] for k, v in instances.arguments.items()}
    assert faults(replace(instances, arguments=arguments), "torch") == []


def test_a_rating_in_kva_holds_at_whichever_end_is_worse():
    instances = with_envelopes(with_ratings(random_instances(3068, 100), 3068), 3068)
    arguments = {k: v if v is None else v[86:87] for k, v in instances.arguments.items()}
    assert faults(replace(instances, arguments=arguments), "torch") == []
