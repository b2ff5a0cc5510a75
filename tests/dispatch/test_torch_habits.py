"""What users of any torch module expect to work."""

import copy
import gc
import pickle
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import pytest
import torch

import diffoid
from diffoid.dispatch import base
from tests.hours import BACKENDS, decisions, small_feeder, sunny_hour

HOURS = sunny_hour(small_feeder(), sun=[0.7, 0.85, 0.3], load=[0.9, 1.2, 1.0])


@pytest.fixture(scope="module", params=BACKENDS)
def layer(request):
    return diffoid.OIDLayer(small_feeder(), backend=request.param)


@pytest.fixture(scope="module")
def expected(layer):
    return solve(layer, HOURS)


def solve(layer, hours, c_R=1.5):
    """The decisions, and the gradient of their sum in c_R."""
    c_R = torch.tensor(c_R, dtype=torch.float64, requires_grad=True)
    result = decisions(layer(**hours, c_R=c_R))
    return result.detach(), torch.autograd.grad(result.sum(), c_R)[0]


def assert_same(found, expected, tolerance=1e-6):
    torch.testing.assert_close(found[0], expected[0], atol=tolerance, rtol=0, check_dtype=False)
    torch.testing.assert_close(found[1], expected[1], atol=1e-5, rtol=1e-3)


def test_an_instance_alone_gives_the_same_and_shared_gradients_add_up(layer, expected):
    plans, slopes = zip(
        *(solve(layer, {k: v[row] for k, v in HOURS.items()}) for row in (2, 1, 0)), strict=True
    )
    assert_same((torch.stack(plans[::-1]), sum(slopes)), expected)
    assert torch.equal(solve(layer, HOURS)[0], expected[0])


def test_chunks_and_broadcasting_change_nothing(layer, expected, monkeypatch):
    monkeypatch.setitem(base._CHUNK_VALUES, "cpu", 6000)
    plans, slopes = solve(layer, HOURS, c_R=[[3.0], [1.5]])
    assert plans.shape == (2, 3, 3, 6)
    assert_same((plans[1], slopes[1, 0]), expected)


def test_single_and_mixed_precision(layer, expected):
    single = solve(layer, {name: value.float() for name, value in HOURS.items()})
    mixed = solve(layer, HOURS | {"scenarios": HOURS["scenarios"].float()})
    assert (single[0].dtype, mixed[0].dtype) == (torch.float32, torch.float64)
    assert_same(single, expected, 1e-4)
    assert_same(mixed, expected, 1e-4)


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_a_first_call_without_gradients_spoils_no_later_one(layer, expected, mode):
    with mode():
        fresh = diffoid.OIDLayer(small_feeder(), backend=layer.backend)
        plan = fresh(**HOURS, c_R=torch.tensor(1.5, requires_grad=True))
    assert not plan.objective.requires_grad
    assert_same((decisions(plan), solve(fresh, HOURS)[1]), expected)


def test_autocast(layer, expected):
    with torch.autocast("cpu", dtype=torch.bfloat16):
        found = solve(layer, {name: value.float() for name, value in HOURS.items()})
    assert_same(found, expected, 1e-4)


def test_non_contiguous_inputs_work_and_stay_untouched(layer, expected):
    strided = {name: value.mT.contiguous().mT for name, value in HOURS.items()}
    assert_same(solve(layer, strided), expected)
    assert all(torch.equal(strided[name], HOURS[name]) for name in HOURS)


def test_an_empty_batch(layer):
    empty = {name: value[:0] for name, value in HOURS.items()}
    plans, slope = solve(layer, empty)
    assert (plans.shape, float(slope)) == ((0, 3, 6), 0.0)
    plan = layer(**empty)
    assert (plan.status, plan.voltage.shape) == ([], (0, 10))


def test_copies_and_conversions(layer, expected):
    model = torch.nn.ModuleDict({"dispatch": layer, "head": torch.nn.Linear(2, 2)})
    twin = copy.deepcopy(model).to("cpu", torch.float32)
    twin.load_state_dict(model.state_dict())
    assert_same(solve(twin["dispatch"], HOURS), expected)
    assert_same(solve(pickle.loads(pickle.dumps(layer)), HOURS), expected)


@pytest.mark.slow
def test_a_spawned_worker():
    layers = [diffoid.OIDLayer(small_feeder(), backend=backend) for backend in BACKENDS]
    expected = [solve(layer, HOURS) for layer in layers]
    with ProcessPoolExecutor(1, mp_context=get_context("spawn")) as pool:
        for layer, here in zip(layers, expected, strict=True):
            assert_same((decisions(pool.submit(layer, **HOURS, c_R=1.5).result()), here[1]), here)


def test_backward_twice_and_no_second_derivative(layer, expected):
    c_R = torch.tensor(1.5, dtype=torch.float64, requires_grad=True)
    total = decisions(layer(**HOURS, c_R=c_R)).sum()
    total.backward(retain_graph=True)
    total.backward(retain_graph=True)
    torch.testing.assert_close(c_R.grad, 2 * expected[1])
    with pytest.raises(RuntimeError, match="first derivatives only"):
        torch.autograd.grad(total, c_R, create_graph=True)


def test_training_steps_leave_no_tensor_behind(layer, expected):
    def tensors():
        return sum(type(thing) is torch.Tensor for thing in gc.get_objects())

    gc.collect()
    gc.disable()  # so that a cycle, which would hold a graph until the next collection, shows
    try:
        before = tensors()
        for _ in range(3):
            solve(layer, HOURS)
        assert tensors() == before
    finally:
        gc.enable()
