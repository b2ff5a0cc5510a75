"""Both layers and the commands stay on the inputs' device, here one that is simulated."""

import contextlib
import io
import os
from unittest import mock

import pytest
import torch
from torch._subclasses import FakeTensorMode

import diffoid
from diffoid.cli.main import main
from diffoid.dispatch.interior import method
from diffoid.studies import device as study
from tests import simulated_device
from tests.hours import decisions, small_feeder, sunny_hour
from tests.simulated_device import NAME, Traffic

FEEDER = small_feeder()
HOURS = sunny_hour(FEEDER, sun=[0.85, 0.0, 0.7, 0.1], load=[1.2, 8.0, 0.9, 200.0])
CORRELATION = FEEDER.correlation()
ERRORS = (HOURS["scenarios"] - HOURS["forecast"][:, None])[0]
PATHS = [{}, {"smoothing": 0}, {"surplus": "network"}]
QUICK = "--scenarios 8 --history history.csv"
TRAIN = f"train {QUICK} --forecaster linear --epochs 1"
COMMANDS = {  # each may read what the one before it wrote
    "tune": [f"tune {QUICK} --steps 1"],
    "train": [TRAIN, "dispatch --model 0 --history history.csv --draws 8"],
    "envelopes": [
        f"{TRAIN} --horizon 24h --control envelopes",
        "dispatch --model 0 --history history.csv --draws 8",
    ],
    "compare": [f"compare {QUICK} --steps 1 --epochs 1"],
    "dispatch": [
        "dispatch day.csv --scenarios 8 --draws 8",
        "sensitivity day.csv --scenarios 8 --draws 8 --c-r 1 --beta 0.9",
    ],
    "reproduce": ["reproduce"],
}


@pytest.fixture(scope="module")
def beside_the_device():
    with simulated_device.process() as call:
        yield call


def misuse_and_count():
    there, here = torch.ones(3, device=NAME), torch.ones(3)
    for misuse in (
        lambda: there + here,
        lambda: torch.cat([there, here]),
        lambda: here[there > 0],
        lambda: there.numpy(),
        lambda: torch.rand(3, device=NAME, generator=torch.Generator()),
    ):
        with pytest.raises((RuntimeError, TypeError)):
            misuse()
    with Traffic() as traffic:
        (2 * there)[1:].sum().item(), there.tolist(), there[there > 0], there.numpy(force=True)
        there.new_tensor([1.0]), there[[0, 2]]
    return traffic.operations.total(), traffic.waits.total(), traffic.uploads.total()


def test_the_device_refuses_mixed_operands_and_counts_its_traffic(beside_the_device):
    assert beside_the_device(misuse_and_count) == (5, 4, 2)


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


def pipeline_there(options, algebra):
    with mock.patch.dict(os.environ, DIFFOID_ALGEBRA=algebra):
        found = pipeline(NAME, options)
    assert {tensor.device.type for tensor in found} == {NAME}
    return [tensor.detach().cpu().numpy() for tensor in found]


@pytest.mark.parametrize(
    ("options", "algebra"), [*((options, "") for options in PATHS), ({}, "sparse")], ids=str
)
def test_the_device_agrees_with_the_cpu(beside_the_device, options, algebra):
    plans, gradient = map(torch.from_numpy, beside_the_device(pipeline_there, options, algebra))
    expected = pipeline("cpu", options)
    torch.testing.assert_close(plans, expected[0], atol=1e-5, rtol=0)
    torch.testing.assert_close(gradient, expected[1], atol=1e-3, rtol=1e-2)


def test_no_tensor_is_made_on_the_default_device(monkeypatch):
    monkeypatch.setattr("diffoid._compiled.ENABLED", False)
    expected = pipeline("cpu", {})
    with torch.device("meta"):
        found = pipeline("cpu", {})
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


@pytest.mark.parametrize(
    ("devices", "message"),
    [(("mps", "cpu"), "mps.* has no float64"), (("mps", "meta"), "move them to one device")],
)
def test_devices_that_cannot_serve_are_named(devices, message):
    with FakeTensorMode():
        forecast, load = (torch.empty(6, device=device) for device in devices)
    with pytest.raises(ValueError, match=message):
        diffoid.OIDLayer(FEEDER)(forecast, None, load, 0.0)


def traffic_of_a_call(algebra):
    """Its uploads and waits, and those of each iteration."""
    hours = sunny_hour(FEEDER, sun=torch.linspace(0.7, 0.9, 16), count=200)
    hours = {name: value.to(NAME) for name, value in hours.items()}
    layer, iterate, each = diffoid.OIDLayer(FEEDER), method._iterate, []

    def counted(*arguments):
        with Traffic() as traffic:
            result = iterate(*arguments)
        each.append((traffic.uploads.total(), traffic.waits.total()))
        return result

    with mock.patch.dict(os.environ, DIFFOID_ALGEBRA=algebra):
        layer(**hours)  # this uploads the feeder
    with mock.patch.object(method, "_iterate", counted), Traffic() as whole:
        layer(**hours, c_R=1.5)
    return (whole.uploads.total(), whole.waits.total()), each


def test_an_iteration_uploads_nothing_and_waits_about_once(beside_the_device):
    whole, each = beside_the_device(traffic_of_a_call, "dense")
    uploads, waits = zip(*each, strict=True)
    assert len(each) > 5
    assert not any(uploads)
    assert len(each) <= sum(waits) <= 2 * len(each)
    assert whole[0] <= 10
    assert whole[1] - sum(waits) <= 35


def test_a_sparse_problem_goes_to_the_host_once(beside_the_device):
    _, each = beside_the_device(traffic_of_a_call, "sparse")
    assert len(each) > 5
    assert set(each) == {(0, 0)}


def run_command(arguments, folder="."):
    with (
        contextlib.chdir(folder),
        contextlib.redirect_stdout(io.StringIO()) as printed,
        mock.patch.dict(os.environ, DIFFOID_TRACEBACK="1"),
        Traffic() as traffic,
    ):
        code = main(arguments)
    return code, " ".join(printed.getvalue().split()), traffic.operations.total()


def check_device():
    def once(layer, steps, device):
        return study._run(layer, {name: value.to(device) for name, value in steps.items()})

    with mock.patch.object(study, "_timed", once):
        return run_command(["check-device", "--device", NAME, "--batch", "3", "--scenarios", "24"])


def test_check_device_passes_both_layers(beside_the_device):
    code, printed, operations = beside_the_device(check_device)
    assert code == 0
    assert operations > 1000
    for row in "dispatch 3 0", 'risk="voltage" 3 0', "envelopes 3 0", f"Passed: {NAME}":
        assert row in printed


@pytest.mark.parametrize("field", ["setpoints", "gradient"])
def test_check_device_fails_a_device_that_errs(monkeypatch, field):
    timed, turns = study._timed, iter([1.05, *[1.0] * 5])

    def erring(*arguments):
        found = timed(*arguments)
        getattr(found, field).mul_(next(turns))
        return found

    monkeypatch.setattr(study, "_timed", erring)
    monkeypatch.setattr(study, "_TIMINGS", 1)
    code, printed, _ = run_command(["check-device", "--device", "cpu", "--batch", "2"])
    assert code == 1
    assert printed.endswith("FAILED: cpu does not agree with the CPU for dispatch.")


@pytest.mark.slow
@pytest.mark.parametrize("name", COMMANDS)
def test_every_command_runs_on_the_device(beside_the_device, tmp_path, name):
    from tests.learning.tiny import save_case, tiny_history

    feeder = save_case(tmp_path, tiny_history(10))[:2]
    lines = (tmp_path / "history.csv").read_text().splitlines()
    (tmp_path / "day.csv").write_text("\n".join([lines[0], *lines[11:14]]))
    for number, command in enumerate(COMMANDS[name]):
        flags = [*command.split(), *feeder * (name != "reproduce"), "--out", str(number)]
        code, _, operations = beside_the_device(run_command, [*flags, "--device", NAME], tmp_path)
        assert code == 0
        assert operations > 1000
