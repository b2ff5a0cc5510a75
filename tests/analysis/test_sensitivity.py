import numpy as np
import pytest
import torch

import diffoid
from diffoid import _defaults as defaults
from diffoid import _progress
from diffoid.analysis import sensitivity
from diffoid.dispatch.interior import method
from diffoid.dispatch.interior.compiled.dense import CompiledKKT
from tests.hours import small_feeder, sunny_hour

INPUTS = defaults.INPUTS + defaults.FURTHER_INPUTS
OUTPUTS = defaults.OUTPUTS + defaults.FURTHER_OUTPUTS
FEEDER = small_feeder()
HOURS = sunny_hour(FEEDER, sun=[0.75, 0.85], load=[0.9, 1.2])
LAW = {"sigma": 0.1 * HOURS["forecast"]} | {k: v for k, v in HOURS.items() if k != "scenarios"}
WEIGHTS = {"c_R": 1.4, "beta": 0.93, "c_L": 1.0, "c_P": 0.5, "c_z": 0.9, "c_F": 0.1}
# Unequal weights: how two like houses on one pole share a duty is all but undetermined.
WEIGHTS |= dict.fromkeys(["surplus_weights", "group_weights"], torch.linspace(0.8, 1.2, 6).double())


def sampling():
    return {"correlation": FEEDER.correlation(), "generator": torch.Generator().manual_seed(3)}


def by_hand(layer, forecast, sigma, load_p, load_q, **weights):
    draws = sampling()
    scenarios, pv = (diffoid.sample_scenarios(forecast, sigma, n, **draws) for n in (100, 50))
    plan = layer(forecast, scenarios, load_p, load_q, **weights)
    return vars(plan) | {"cost": diffoid.simulate(FEEDER, plan, pv, load_p, load_q).cost().mean(1)}


@pytest.mark.parametrize(
    ("options", "inputs"),
    [
        ({}, INPUTS),
        ({"surplus": "network"}, ["sigma", "c_R"]),
        ({"backend": "cvxpylayers"}, ["sigma"]),
    ],
)
def test_jacobians_match_central_differences(options, inputs):
    check_differences(diffoid.OIDLayer(FEEDER, **options), LAW | WEIGHTS, OUTPUTS, inputs, 3e-4)


@pytest.mark.parametrize("sharing", ["efficient", "equal"])
def test_the_jacobians_of_envelopes_match_central_differences(sharing):
    ramp = torch.linspace(0, 1, 6).double()
    given = LAW | {"sigma": 0.3 * LAW["forecast"], "beta": 0.213, "weights": 0.8 + 0.4 * ramp}
    given |= {"min_export": 1.0 + 0.1 * ramp, "max_export": 1.5 + 3 * ramp}
    outputs = ["export_limit", "curtailed", "voltage_cvar", "objective", "cost"]
    layer = diffoid.EnvelopeLayer(FEEDER, sharing=sharing)
    slopes = check_differences(layer, given, outputs, list(given), 1e-5).jacobian["cost"]
    assert slopes["beta"].abs().max() > 0.01


def test_envelopes_have_their_own_defaults_and_names():
    layer = diffoid.EnvelopeLayer(FEEDER)
    result = diffoid.sensitivities(layer, **LAW, count=20, draws=5, **sampling())
    assert isinstance(result.plan, diffoid.Envelope)
    assert list(result.jacobian) == ["export_limit", "curtailed", "voltage_cvar", "cost"]
    assert len(result.to_frame()) == 2 * (6 + 6 + 10 + 1) * (1 + 4 * 6)
    asked = {"outputs": "total_curtailed", "inputs": ["max_export", "weights"], "count": 20}
    again = diffoid.sensitivities(layer, **LAW, **asked, **sampling())
    torch.testing.assert_close(again.plan.export_limit, result.plan.export_limit)
    with pytest.raises(ValueError, match="inputs is 'c_R', but must be one of 'beta'"):
        diffoid.sensitivities(layer, **LAW, inputs="c_R")


def check_differences(layer, given, outputs, inputs, step):
    result = diffoid.sensitivities(
        layer, **given, outputs=outputs, inputs=inputs, count=100, draws=50, **sampling()
    )
    torch.testing.assert_close(result.cost, by_hand(layer, **given)["cost"])
    random = np.random.default_rng(0)
    for name in inputs:
        scalar = isinstance(given[name], float)
        move = 1.0 if scalar else torch.from_numpy(random.uniform(0.2, 1, 6))
        above, below = (
            by_hand(layer, **given | {name: given[name] + sign * step * move}) for sign in (1, -1)
        )
        for output in outputs:
            expected = (above[output] - below[output]) / (2 * step)
            block = result.jacobian[output][name]
            error = (block if scalar else block @ move) - expected
            assert error.abs().max() <= 0.01 * expected.abs().max() + 1e-7, (output, name)
    return result


def test_one_solve_and_one_factorisation(monkeypatch):
    calls = []
    solve, factorise = method.solve, CompiledKKT.factorise

    def counted(kkt, *arguments):
        calls.extend(["exact"] * kkt.exact)
        return factorise(kkt, *arguments)

    monkeypatch.setattr(method, "solve", lambda *args: calls.append("solve") or solve(*args))
    monkeypatch.setattr(CompiledKKT, "factorise", counted)
    diffoid.sensitivities(diffoid.OIDLayer(FEEDER), **LAW, count=100, draws=20, **sampling())
    assert calls == ["solve", "exact"]


def test_chunks_and_blocks_change_nothing_and_a_total_is_the_sum_of_its_rows(monkeypatch):
    given = LAW | {"c_R": torch.tensor([[1.0], [2.0]]), "count": 100, "draws": 25}
    given |= {"inputs": ["c_R", "forecast", "load_p"]}
    layer = diffoid.OIDLayer(FEEDER)
    whole = diffoid.sensitivities(layer, **given, outputs=["curtailment", "cost"], **sampling())
    monkeypatch.setattr(sensitivity, "_CHUNK_VALUES", 4000)  # two of the four instances
    monkeypatch.setattr(sensitivity, "_BLOCK_VALUES", 200)  # 10, 10 and 5 of the outcomes
    cut = diffoid.sensitivities(layer, **given, outputs=["total_curtailment", "cost"], **sampling())
    assert cut.plan.status == [["solved"] * 2] * 2
    torch.testing.assert_close(cut.cost, whole.cost)
    rows = {name: block.sum(2) for name, block in whole.jacobian["curtailment"].items()}
    for found, expected in zip(cut.jacobian.values(), (rows, whole.jacobian["cost"]), strict=True):
        torch.testing.assert_close(found, expected, rtol=1e-5, atol=1e-6)


def test_a_night_is_simulated_once_and_keeps_its_slopes():
    night = LAW | {"forecast": torch.zeros(2, 6).double(), "sigma": 0.0}
    layer, options = diffoid.OIDLayer(FEEDER), {"count": 100, "draws": 50}
    result = diffoid.sensitivities(layer, **night, outputs="cost", **options, **sampling())
    leaves = {name: night[name].clone().requires_grad_() for name in ("forecast", "load_p")}
    by_hand(layer, **night | leaves)["cost"].sum().backward()
    for name, leaf in leaves.items():
        torch.testing.assert_close(result.jacobian["cost"][name], leaf.grad)


def test_a_failure_is_raised_with_its_place_in_the_whole_batch(monkeypatch):
    monkeypatch.setattr(sensitivity, "_CHUNK_VALUES", 1)
    given = LAW | {"load_p": LAW["load_p"] * torch.tensor([[1.0], [12.0]])}
    with pytest.raises(diffoid.SolveError) as caught:
        diffoid.sensitivities(diffoid.OIDLayer(FEEDER), **given, outputs="losses", count=20)
    assert list(caught.value.failures) == [(1,)]


def test_a_jacobian_that_cannot_fit_is_refused_with_the_remedy(monkeypatch):
    monkeypatch.setattr(_progress, "free_memory", lambda: 1000)
    with pytest.raises(MemoryError, match=r"1,682 derivatives .* totals"):
        diffoid.sensitivities(diffoid.OIDLayer(FEEDER), **LAW, count=20, draws=1)


def test_the_frame_is_tidy_and_a_failed_instance_has_no_derivatives():
    layer = diffoid.OIDLayer(FEEDER, on_failure="mask")
    given = LAW | {"load_p": LAW["load_p"] * torch.tensor([[1.0], [12.0]])}
    with torch.no_grad():
        result = diffoid.sensitivities(
            layer,
            **given,
            outputs=["voltage", "cost"],
            inputs=["c_R", "load_q"],
            pv=HOURS["scenarios"],
        )
    frame = result.to_frame().set_index(["instance", "output", "at", "input", "of"]).derivative
    assert frame.index.is_unique
    assert len(frame) == 2 * (10 + 1) * (1 + 6)
    assert (
        frame[0, "voltage", "H1", "load_q", "H3"] == result.jacobian["voltage"]["load_q"][0, 4, 2]
    )
    assert frame[0].notna().all()
    assert frame[1].isna().all()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"outputs": ["price"]}, "outputs is 'price'"),
        ({"inputs": []}, "inputs is empty"),
        ({"sigma": -1.0}, "sigma is -1"),
        ({"pv": torch.ones(6)}, r"pv has shape \(6,\)"),
        ({"forecast": torch.ones(5)}, r"forecast has shape \(5,\)"),
    ],
)
def test_bad_input_is_named(change, message):
    with pytest.raises(ValueError, match=message):
        diffoid.sensitivities(diffoid.OIDLayer(FEEDER), **LAW | change)
