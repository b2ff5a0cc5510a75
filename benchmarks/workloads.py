"""The work that is timed, in a worker. It uses the public interface, so older checkouts run it too.

Most functions prepare the inputs, and return the work as a function of no arguments.
"""

import contextlib
import io
import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch

import diffoid
from benchmarks.measure import (
    forward_and_backward,
    hours,
    peak_gigabytes,
    sunny_hours,
)

Work = Callable[[], object]


def warm_up(device: str) -> str:
    """Pay for imports and compilation, on small and large feeders. Returns the setting."""
    for houses, batch in (20, 1), (20, 8), (150, 1):
        dispatch(device, houses, batch, 200)()
    diffoid.Feeder.fishbone(300).power_flow(1.0, 0.0, 0.0, 0.0)
    return f"torch {torch.__version__} on {device}, {torch.get_num_threads()} threads"


def dispatch(device: str, houses: int, batch: int, count: int, backend: str = "torch") -> Work:
    """A `count` of 0 scenarios gives problem (3)."""
    feeder = diffoid.Feeder.fishbone(houses)
    layer = diffoid.OIDLayer(feeder, backend=backend)
    arguments = sunny_hours(feeder, batch, count, device)
    return lambda: forward_and_backward(layer, arguments)


def each_alone(device: str, batch: int) -> Work:
    """The first `batch` of the 256 hours, one at a time."""
    feeder = diffoid.Feeder.fishbone()
    layer, together = diffoid.OIDLayer(feeder), sunny_hours(feeder, 256, device=device)
    alone = [[tensor[row : row + 1] for tensor in together] for row in range(batch)]
    return lambda: [forward_and_backward(layer, hour) for hour in alone]


def one_bad_element(device: str, load: float | None) -> Work:
    """A batch of 256, in whose first hour each house draws `load` kW."""
    feeder = diffoid.Feeder.fishbone()
    layer = diffoid.OIDLayer(feeder, on_failure="mask")
    arguments = sunny_hours(feeder, 256, device=device)
    if load is not None:
        arguments[2][0] = load
    return lambda: forward_and_backward(layer, arguments, failures=load is not None)


def traffic(name: str, *arguments: object) -> tuple[int, int, int]:
    """A workload's operations, waits and uploads on a simulated device, in a new worker."""
    from tests import simulated_device

    work = globals()[name](str(simulated_device.install()), *arguments)
    work()
    with simulated_device.Traffic() as counted:
        work()
    return counted.operations.total(), counted.waits.total(), counted.uploads.total()


def _in_cvar(
    feeder: diffoid.Feeder, kind: str, arguments: list[Any], ratings: float | None
) -> Work:
    """Forward and backward through `risk="voltage"` or "envelopes", both at β = 0.95."""
    if kind == "voltage":
        dispatcher = diffoid.OIDLayer(feeder, risk="voltage", max_loading=ratings)
        return lambda: forward_and_backward(dispatcher, arguments)
    layer = diffoid.EnvelopeLayer(feeder, max_loading=ratings)

    def work() -> None:
        leaves = [given.detach().requires_grad_() for given in arguments]
        envelope = layer(*leaves, beta=arguments[0].new_tensor(0.95, requires_grad=True))
        if not envelope.solves.all():
            raise RuntimeError("steps in which no limit binds would flatter the solver")
        envelope.export_limit.sum().backward()

    return work


def homes_in_cvar(device: str, kind: str, batch: int) -> Work:
    feeder = diffoid.Feeder.fishbone()
    return _in_cvar(feeder, kind, sunny_hours(feeder, batch, 96, device), None)


def utility_in_cvar(device: str, kind: str, master: Path) -> Work:
    return _in_cvar(feeder := _utility(master), kind, _utility_noon(feeder, device, 96), 1.0)


def one_envelope(device: str, houses: int, count: int) -> Work:
    feeder = diffoid.Feeder.fishbone(houses)
    return _in_cvar(feeder, "envelopes", sunny_hours(feeder, 1, count, device), None)


def objective(houses: int) -> float:
    """Of problem (3) in the hour of `dispatch`."""
    feeder = diffoid.Feeder.fishbone(houses)
    return float(diffoid.OIDLayer(feeder)(*sunny_hours(feeder, 1, 0)).objective)


def _utility(master: Path) -> diffoid.Feeder:
    return diffoid.read_feeder(master, v_max=1.05).with_inverters(8.0)


def _utility_noon(feeder: diffoid.Feeder, device: str, count: int) -> list[Any]:
    """One step with 85% sun and 30% load."""
    arguments = hours(feeder, torch.tensor([0.85], dtype=torch.float64, device=device), 0, count)
    arguments[2:] = (0.3 * load[None].to(device) for load in (feeder.load_p, feeder.load_q))
    return arguments


def utility_plan(device: str, master: Path) -> Work:
    """A new layer's first plan."""
    arguments = _utility_noon(feeder := _utility(master), device, 1000)
    return lambda: forward_and_backward(diffoid.OIDLayer(feeder), arguments)


def write_days(history: Path, first: int, days: int, path: Path) -> None:
    """Some days of a history, counted from its first."""
    table = pd.read_csv(history) if history.suffix == ".csv" else pd.read_parquet(history)
    time = pd.to_datetime(table.timestamp)
    day = (time - time[0].normalize()).dt.days
    table[(day >= first) & (day < first + days)].to_parquet(path, index=False)


def write_sunny_day(master: Path, rating: float, steps: int, path: Path) -> None:
    """A forecast for an inverter at every load: a clear day, and 70 to 90% of the load."""
    feeder = diffoid.read_feeder(master).with_inverters(rating)
    hour = np.arange(steps)[:, None] + (24 - steps) // 2
    sun = 0.85 * np.cos(math.pi * (hour - 12) / 12).clip(min=0).round(3)
    demand = 0.8 + 0.1 * np.cos(math.pi * (hour - 18) / 12)
    table = pd.DataFrame(
        np.hstack([sun * feeder.rating.numpy() / 1.1, demand * feeder.load_p.numpy()]),
        pd.Index(pd.Timestamp("2025-06-21") + pd.to_timedelta(hour[:, 0], "h"), name="timestamp"),
        [f"pv_{n}" for n in feeder.inverter_names] + [f"load_{n}" for n in feeder.load_names],
    )
    table.to_csv(path, float_format="%.4f")


def command(*arguments: object) -> Work:
    from diffoid.cli.main import main

    def run() -> None:
        output = io.StringIO()
        with contextlib.redirect_stdout(output), contextlib.redirect_stderr(output):
            code = main([str(argument) for argument in arguments])
        if code:
            raise RuntimeError(output.getvalue()[-1000:])

    return run


def year(device: str, steps: int) -> Work:
    feeder = diffoid.Feeder.fishbone()
    hour = torch.arange(steps, dtype=torch.float64, device=device)
    season = 0.75 - 0.2 * torch.cos(2 * torch.pi * hour / 8760)
    sun = season * (-torch.cos(2 * torch.pi * hour / 24)).clamp(min=0)
    arguments = hours(feeder, sun, 0.9, 1000)
    return lambda: diffoid.OIDLayer(feeder)(*arguments)


def jacobian(device: str, batch: int, whole: bool) -> Work:
    """The plan's Jacobian, or else one forward pass."""
    feeder = diffoid.Feeder.fishbone()
    layer, given = diffoid.OIDLayer(feeder), sunny_hours(feeder, batch, device=device)
    law = given[0], 0.1 * given[0], *given[2:]
    options = {
        "outputs": ["presumed", "curtailment", "reactive"],
        "correlation": feeder.correlation(),
    }
    return lambda: diffoid.sensitivities(layer, *law, **options) if whole else layer(*given)


def memory_growth(device: str, steps: int) -> float:
    """In MB, from training step 50 to the last."""
    step, peaks = dispatch(device, 20, 4, 200), []
    for _ in range(steps):
        step()
        peaks.append(peak_gigabytes(device))
    return 1e3 * (peaks[-1] - peaks[49])


def injections(batch: int) -> tuple[np.ndarray, np.ndarray]:
    """Net kW and kvar (batch, 20) on the paper's feeder."""
    draws = np.random.default_rng(0).random((batch, 2, 20))
    return 5 * draws[:, 0] - 1, 1.3 * draws[:, 1] - 1


def power_flow(device: str, batch: int) -> Work:
    feeder = diffoid.Feeder.fishbone()
    powers = [torch.from_numpy(array).to(device) for array in injections(batch)]
    return lambda: feeder.power_flow(*powers, 0.0, 0.0).voltage
