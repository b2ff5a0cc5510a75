"""Clocks, memory, and the hours that the benchmarks solve."""

import math
import resource
import statistics
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from typing import Any

import torch
from torch import Tensor

import diffoid

Q_PER_P = math.tan(math.acos(0.9))


def seconds(work: Callable[[], object], repeats: int, *, warm_up: bool = True) -> float:
    """The median wall time of `work`."""
    times = []
    for _ in range(repeats + warm_up):
        start = time.perf_counter()
        work()
        if torch.cuda.is_initialized():
            torch.cuda.synchronize()
        times.append(time.perf_counter() - start)
    return statistics.median(times[warm_up:])


def peak_gigabytes(device: str = "cpu") -> float:
    """The most memory that this process has held so far."""
    if device != "cpu":
        return torch.cuda.max_memory_allocated(device) / 1e9
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9


def in_new_process(function: Callable[..., Any], *arguments: Any) -> Any:
    """So that each case has a peak memory of its own."""
    with ProcessPoolExecutor(1, mp_context=get_context("forkserver")) as pool:
        return pool.submit(function, *arguments).result()


def hours(feeder: diffoid.Feeder, sun: Tensor, load: Tensor, count: int) -> list[Tensor]:
    """The layer's four arguments, for `sun` (B,) as a share of the AC rating and `load` (B,) kW."""
    forecast = sun[:, None] * feeder.rating.to(sun) / 1.1
    load_p = load[:, None] * torch.ones_like(forecast)
    correlation = feeder.correlation(300.0)
    generator = torch.Generator(sun.device).manual_seed(0)
    scenarios = forecast.new_empty(len(sun), count, forecast.shape[1])
    # Piece by piece, so that drawing them leaves no peak of memory behind.
    for mean, rows in zip(forecast, scenarios, strict=True):
        for piece in rows.split(1000):
            piece[:] = diffoid.sample_scenarios(
                mean, 0.1 * mean, len(piece), correlation=correlation, generator=generator
            )
    return [forecast, scenarios, load_p, Q_PER_P * load_p]


def sunny_hours(
    feeder: diffoid.Feeder, batch: int, count: int = 1000, device: str = "cpu"
) -> list[Tensor]:
    """Hours that need control: 70 to 95% sun, and 0.6 to 1.2 kW a house."""
    draws = torch.rand(2, batch, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    sun, load = draws.to(device)
    return hours(feeder, 0.7 + 0.25 * sun, 0.6 + 0.6 * load, count)


def forward_and_backward(layer: diffoid.OIDLayer, arguments: list[Tensor]) -> None:
    """One training step, with gradients to all four arguments, c_R and β."""
    leaves = [argument.detach().requires_grad_() for argument in arguments]
    c_R, beta = (arguments[0].new_tensor(value, requires_grad=True) for value in (1.0, 0.95))
    plan = layer(*leaves, c_R=c_R, beta=beta)
    if not plan.selected.any(-1).all():
        raise RuntimeError("an hour needs no control, which would flatter the solver")
    (plan.presumed + plan.curtailment + plan.reactive).sum().backward()
