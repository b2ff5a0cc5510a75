"""The compiled kernels against the torch code that they stand in for."""

import threading
import time

import pytest
import torch

import diffoid
from benchmarks.instances import random_instances
from diffoid import _compiled, _threads
from diffoid.dispatch.interior import method, start
from diffoid.risk.hinge import smooth_threshold
from diffoid.risk.tail import Tail, Widths
from tests.hours import decisions, small_feeder, sunny_hour

FEEDER = small_feeder()
HOURS = sunny_hour(FEEDER, sun=[0.85, 0.0, 0.7, 0.85], load=[1.2, 1.0, 0.9, 200.0], count=300)
LOADS = HOURS["load_p"][:, None] * torch.linspace(0.6, 1.1, 300)[:, None]
CASES = {
    "risk": {},
    "no risk": {"scenarios": None},
    "fairness": {"c_F": 0.3},
    "uncertain loads": {"load_p_scenarios": LOADS},
    "some disabled": {"enabled": torch.arange(len(FEEDER.rating)) > 1},
}


def on_both_paths(monkeypatch, compute):
    results = []
    for enabled in True, False:
        monkeypatch.setattr(_compiled, "ENABLED", enabled)
        results.append(compute())
    return results


@pytest.mark.parametrize("case", CASES)
def test_both_paths_take_the_same_steps_to_the_same_plan_and_gradient(monkeypatch, case):
    iterate, iterates = method._iterate, []

    def recorded(work, *arguments):
        iterates.append(torch.cat([work.iterate.x[0], work.iterate.dual[0].log()]))
        return iterate(work, *arguments)

    def compute():
        iterates.clear()
        given = HOURS | CASES[case]
        leaves = {
            k: v.clone().requires_grad_() for k, v in given.items() if k in HOURS and v is not None
        }
        plan = diffoid.OIDLayer(FEEDER, on_failure="mask")(**given | leaves, c_R=1.5)
        loss = decisions(plan).square().sum() + plan.cvar.sum() + plan.var.sum()
        gradients = torch.autograd.grad(loss, list(leaves.values()))
        return plan.status, torch.stack(iterates[:4]), decisions(plan), gradients

    monkeypatch.setattr(method, "_iterate", recorded)
    monkeypatch.setattr(start, "_ROUGHLY", 1e-12)  # or the paths would set out from different flows
    found, expected = on_both_paths(monkeypatch, compute)
    assert found[0] == expected[0]
    torch.testing.assert_close(found[1:3], expected[1:3], atol=1e-7, rtol=1e-7)
    torch.testing.assert_close(found[3], expected[3], atol=1e-5, rtol=1e-4)


@pytest.mark.parametrize("seed", range(4))
def test_both_paths_reach_the_same_objective_on_unkind_instances(monkeypatch, seed):
    instances = random_instances(seed, 6, most_inverters=6)
    layer = diffoid.OIDLayer(instances.feeder, **instances.options)
    found, expected = on_both_paths(monkeypatch, lambda: layer(**instances.arguments).objective)
    torch.testing.assert_close(found, expected, atol=1e-6, rtol=1e-6)


@pytest.mark.parametrize("rest", [0, 7])
def test_both_paths_find_the_same_threshold_also_in_gaps_and_ties(monkeypatch, rest):
    values = torch.tensor([9.0, 7.0, 7.0, 4.0, 3.9, 1.0], dtype=torch.float64)
    masses = torch.tensor([0.01, 1, 1.5, 2, 3, 4, 5.99] + [6, 9.5] * bool(rest))
    mass, width = torch.cartesian_prod(masses, torch.tensor([1e-6, 0.3, 5])).double().split(1, 1)
    values = values.expand(len(mass), -1)
    found, expected = on_both_paths(
        monkeypatch, lambda: smooth_threshold(values, mass, width, rest)
    )
    torch.testing.assert_close(found, expected, atol=1e-9, rtol=0)


@pytest.mark.parametrize(("count", "outer"), [(12, 0.8), (40, 0.8), (40, 30.0), (40, 1e-4)])
def test_both_paths_differentiate_the_gradient_of_the_cvar_alike(monkeypatch, count, outer):
    generator = torch.Generator().manual_seed(count)
    shapes = (3, 4, 12), (3, 4), (3, 4), (3, 4), (3, 4), (3, 4)
    scenarios, weight, anchor, level, inner, seed = (
        torch.rand(shape, generator=generator, dtype=torch.float64) for shape in shapes
    )
    mass = torch.tensor([[3.0], [4.5], [0.2]], dtype=torch.float64)
    given = [4 * scenarios, weight, mass, anchor, level, inner, mass * 0 + outer]

    def compute():
        leaves = [tensor.clone().requires_grad_() for tensor in given]
        slope = Tail(*leaves[:4], count).gradient(leaves[4], Widths(*leaves[5:]))
        return slope, torch.autograd.grad(slope, leaves, seed)

    torch.testing.assert_close(*on_both_paths(monkeypatch, compute), atol=1e-7, rtol=1e-7)


@pytest.mark.parametrize("repeats", [1, 50])  # a large batch is swept in several blocks
def test_both_paths_agree_on_power_flows_up_to_the_collapse(monkeypatch, repeats):
    def compute():
        level = torch.linspace(0, 60, 40).double().repeat(repeats)
        load = (level[:, None] + 0 * FEEDER.load_p).requires_grad_()
        flow = FEEDER.power_flow(0.0, 0.0, load, 0.3, on_failure="mask")
        return flow.converged, flow.voltage, torch.autograd.grad(flow.voltage.sum(), load)

    found, expected = on_both_paths(monkeypatch, compute)
    assert found[0].any()
    assert not found[0].all()
    torch.testing.assert_close(found, expected, atol=1e-9, rtol=1e-9)


@pytest.fixture(params=["torch's threads", "a pool"])
def three_threads(request, monkeypatch):
    monkeypatch.setattr(torch, "get_num_threads", lambda: 3)
    monkeypatch.setattr(_threads._Team, "paused_until", 0.0)
    monkeypatch.setattr(_threads, "_PAUSE", 0.0)
    if request.param == "a pool":
        monkeypatch.setattr(_threads, "_openmp", lambda: None)


def test_threads_change_nothing(monkeypatch, three_threads):
    layer = diffoid.OIDLayer(FEEDER, on_failure="mask")
    expected = decisions(layer(**HOURS))
    monkeypatch.setattr(_compiled, "_INSTANCES_PER_THREAD", 1)
    assert torch.equal(decisions(layer(**HOURS)), expected)


def test_a_team_that_loses_time_is_paused_and_torch_gets_its_threads_back(monkeypatch):
    monkeypatch.setattr(_threads, "_Team", type("Team", (_threads._Team,), {"paused_until": 0}))
    monkeypatch.setattr(_threads, "_PAUSE", 1e6)
    if (runtime := _threads._openmp()) is None:
        pytest.skip("torch has no OpenMP runtime here")
    before = torch.get_num_threads()
    runtime.omp_set_num_threads(2)
    try:
        _threads._Team.record(1.0)
        assert _threads.useful_threads() == 2
        _threads.in_parallel(lambda _: time.sleep(0.02), 2)  # as if it had lost its core
        assert _threads.useful_threads() == 1
        with _threads.sparing_threads(256):
            assert torch.get_num_threads() == 1
        assert torch.get_num_threads() == 2
    finally:
        runtime.omp_set_num_threads(before)


def test_parts_run_at_once_and_an_interrupt_in_one_is_not_lost(three_threads):
    together = threading.Barrier(3, timeout=30)

    def meet(part):
        together.wait()
        if part == 2:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        _threads.in_parallel(meet, 3)
    assert not together.broken
