"""The path from sampling to the backward pass stays on the inputs' device."""

import pytest
import torch
from torch._subclasses import FakeTensorMode
from torch.utils._python_dispatch import TorchDispatchMode

import diffoid
from diffoid import _checks as checks
from diffoid.dispatch.interior import method
from diffoid.dispatch.request import Call, Request
from diffoid.grid.internals import Internals
from tests.hours import decisions, small_feeder, sunny_hour

FEEDER = small_feeder()
HOURS = sunny_hour(FEEDER, sun=[0.85, 0.0, 0.7, 0.1], load=[1.2, 8.0, 0.9, 200.0])
CORRELATION = FEEDER.correlation()
ERRORS = (HOURS["scenarios"] - HOURS["forecast"][:, None])[0]
PATHS = [{}, {"smoothing": 0}, {"surplus": "network"}]


@pytest.fixture(autouse=True)
def the_path_that_a_gpu_takes(monkeypatch):
    monkeypatch.setattr("diffoid._compiled.ENABLED", False)


def pipeline(device, options):
    forecast, scenarios, load_p, load_q = (value.to(device).clone() for value in HOURS.values())
    forecast.requires_grad_()
    generator = torch.Generator(device).manual_seed(0)
    drawn = diffoid.sample_scenarios(forecast, 0.3, 9, correlation=CORRELATION, generator=generator)
    drawn = drawn + diffoid.resample_scenarios(forecast, ERRORS.to(device), 9, generator=generator)
    risk = diffoid.cvar(diffoid.surplus(forecast, drawn, width=0.1), 0.8, width=0.1)
    layer = diffoid.OIDLayer(FEEDER, on_failure="mask", **options)
    plan = layer(forecast, scenarios + forecast[:, None] / 100, load_p, load_q, c_R=1.5, c_F=0.1)
    outcome = diffoid.simulate(FEEDER, plan, scenarios, load_p, FEEDER.load_q, on_failure="mask")
    loss = outcome.cost().sum() + plan.objective.sum() + plan.var.sum()
    assert torch.autograd.grad(risk.sum(), forecast)[0].device == forecast.device
    return decisions(plan), torch.autograd.grad(loss, forecast)[0]


@pytest.mark.parametrize("options", PATHS, ids=str)
def test_no_tensor_is_made_on_the_default_device(options):
    expected = pipeline("cpu", options)
    with torch.device("meta"):
        found = pipeline("cpu", options)
    torch.testing.assert_close(found, expected)


@pytest.mark.skipif(not torch.cuda.is_available(), reason="there is no CUDA device")
@pytest.mark.parametrize("options", PATHS, ids=str)
def test_cuda_agrees_with_the_cpu(options):
    plans, gradient = pipeline("cuda", options)
    expected = pipeline("cpu", options)
    assert plans.is_cuda
    assert gradient.is_cuda
    torch.testing.assert_close(plans.cpu(), expected[0], atol=1e-5, rtol=0)
    torch.testing.assert_close(gradient.cpu(), expected[1], atol=1e-3, rtol=1e-2)


def test_the_feeders_own_tensors_follow_the_inputs_to_their_device(monkeypatch):
    monkeypatch.setattr(torch.Tensor, "tolist", lambda _: [1.0, 1.0])  # "meta" holds no values
    monkeypatch.setattr(Internals, "usable", lambda _, available: available)
    monkeypatch.setattr(checks, "require", lambda *_: None)
    monkeypatch.setattr(torch.Tensor, "item", lambda _: 0.5)
    loads = {"load_p": FEEDER.load_p, "load_q": FEEDER.load_q}
    call = Call(Request, FEEDER, forecast=HOURS["forecast"].to("meta"), beta=0.5, **loads)
    (request,) = call.chunks(4)
    assert {tensor.device.type for tensor in vars(request).values() if tensor is not None} == {
        "meta"
    }


@pytest.mark.parametrize(
    ("devices", "message"),
    [(("mps", "cpu"), "mps.* has no float64"), (("mps", "meta"), "move them to one device")],
)
def test_devices_that_cannot_serve_are_named(devices, message):
    with FakeTensorMode():
        forecast, load = (torch.empty(6, device=device) for device in devices)
    with pytest.raises(ValueError, match=message):
        diffoid.OIDLayer(FEEDER)(forecast, None, load, 0.0)


class Synchronisations(TorchDispatchMode):
    """Counts the operations that make the host wait for a GPU."""

    WAITING = ("_local_scalar_dense", "item", "is_nonzero", "nonzero", "masked_select", "equal")

    def __init__(self):
        super().__init__()
        self.count = 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        name = function.overloadpacket.__name__
        masks = args[1] if name.startswith("index") and isinstance(args[1], list) else ()
        by_mask = any(mask is not None and mask.dtype == torch.bool for mask in masks)
        self.count += by_mask or name in self.WAITING or name == "_linalg_check_errors"
        return function(*args, **(kwargs or {}))


@pytest.mark.parametrize(("batch", "count"), [(1, 100), (48, 400)])
def test_an_iteration_waits_for_the_device_only_a_few_times(monkeypatch, batch, count):
    hours = sunny_hour(FEEDER, sun=torch.linspace(0.7, 0.9, batch), count=count)
    waits, counter, iterate = [], Synchronisations(), method._iterate

    def counted(*args, **kwargs):
        before = counter.count
        result = iterate(*args, **kwargs)
        waits.append(counter.count - before)
        return result

    monkeypatch.setattr(method, "_iterate", counted)
    with counter:
        diffoid.OIDLayer(FEEDER)(**hours, c_R=1.5)
    assert len(waits) > 5
    assert 1 <= sum(waits) / len(waits) <= 6
    assert max(waits) <= 12
    assert counter.count - sum(waits) <= 70
