"""Memory, and the hours that the benchmarks solve."""

import math
import re
import sys
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

import diffoid

Q_PER_P = math.tan(math.acos(0.9))
_LARGEST_CORRELATION = 3000


def peak_gigabytes(device: str = "cpu") -> float:
    """The most memory that this process has held so far."""
    if device != "cpu":
        return torch.cuda.max_memory_allocated(device) / 1e9
    if (status := Path("/proc/self/status")).exists():  # `resource` would count the parent's peak
        return int(re.findall(r"VmHWM:\s*(\d+)", status.read_text())[0]) * 1024 / 1e9
    if sys.platform == "win32":
        import psutil

        return psutil.Process().memory_info().peak_wset / 1e9
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e9  # macOS counts in bytes


def hours(feeder: diffoid.Feeder, sun: Tensor, load: Tensor | float, count: int) -> list[Any]:
    """The layer's four arguments, for `sun` (B,) as a share of the AC rating and `load` (B,) kW.

    With a `count` of 0 the scenarios are None.
    """
    forecast = sun[:, None] * feeder.rating.to(sun) / 1.1
    load_p = (load * torch.ones_like(sun))[:, None] * torch.ones_like(forecast)
    if not count:
        return [forecast, None, load_p, Q_PER_P * load_p]
    form = {"sparse": True} if forecast.shape[1] > _LARGEST_CORRELATION else {}
    correlation = feeder.correlation(300.0, **form)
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


def forward_and_backward(layer: diffoid.OIDLayer, arguments: list[Any], failures: int = 0) -> None:
    """One training step, with gradients to all four arguments, c_R and β."""
    leaves = [None if given is None else given.detach().requires_grad_() for given in arguments]
    c_R, beta = (arguments[0].new_tensor(value, requires_grad=True) for value in (1.0, 0.95))
    plan = layer(*leaves, c_R=c_R, beta=beta)
    if (~plan.selected.any(-1)).sum() != failures:
        raise RuntimeError(f"hours without control would flatter the solver: {plan.status}")
    (plan.presumed + plan.curtailment + plan.reactive).sum().backward()
