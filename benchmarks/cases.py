"""What the speed benchmark measures. Each case returns rows of its table."""

import time
from dataclasses import dataclass

import numpy as np
import torch

import diffoid
from benchmarks import rivals
from benchmarks.measure import (
    forward_and_backward,
    hours,
    in_new_process,
    peak_gigabytes,
    seconds,
    sunny_hours,
)


@dataclass
class Row:
    case: str
    result: str
    times: dict[str, float] | None = None  # seconds an instance by label, for the plot


def against_clarabel(device: str) -> list[Row]:
    feeder = diffoid.Feeder.fishbone()
    layer, batch = diffoid.OIDLayer(feeder), sunny_hours(feeder, 256, device=device)

    def take_turns(row: int) -> tuple[float, float, float]:
        """So that a machine whose speed drifts slows all three alike."""
        one = [tensor[row : row + 1] for tensor in batch]
        return (
            seconds(lambda: forward_and_backward(layer, one), 5),
            rivals.clarabel([tensor[row] for tensor in batch]),
            seconds(lambda: forward_and_backward(layer, batch), 1) / 256,
        )

    alone, rival, together = np.median([take_turns(row) for row in range(15)], axis=0)
    return [
        Row(
            "Clarabel, one forward solve of the literal program",
            f"{rival:.2f} s",
            {"Clarabel, forward only": rival},
        ),
        Row(
            "`torch`, batch 256",
            f"{1e3 * together:.2f} ms, {rival / together:.0f}× faster",
            {"diffoid torch, batch 256": together},
        ),
        Row(
            "`torch`, batch 1",
            f"{1e3 * alone:.0f} ms, {rival / alone:.0f}× faster",
            {"diffoid torch, batch 1": alone},
        ),
    ]


def cvxpylayers_back_end(device: str, stock: bool) -> list[Row]:
    import cvxpylayers.torch  # noqa: F401  (so that the import is not timed)

    feeder = diffoid.Feeder.fishbone()
    batch = sunny_hours(feeder, 16, device=device)
    start = time.perf_counter()
    layer = diffoid.OIDLayer(feeder, backend="cvxpylayers")
    forward_and_backward(layer, [tensor[:1] for tensor in batch])
    built, memory = time.perf_counter() - start, peak_gigabytes()
    ours = seconds(lambda: forward_and_backward(layer, batch), 5) / 16
    rows = [
        Row("`cvxpylayers`, build and first step", f"{built:.2f} s, {memory:.2f} GB in all"),
        Row("`cvxpylayers`, batch 16", f"{1e3 * ours:.0f} ms", {"diffoid cvxpylayers": ours}),
    ]
    if stock:
        rival, peak = in_new_process(rivals.stock_layer, [tensor[:3].cpu() for tensor in batch])
        result = f"{rival:.1f} s and {peak:.0f} GB; `cvxpylayers` is {rival / ours:.0f}× faster"
        rows.append(
            Row("the literal program in a stock `CvxpyLayer`", result, {"stock CvxpyLayer": rival})
        )
    return rows


def _step_cost(houses: int, batch: int, count: int, repeats: int, device: str) -> tuple[float, ...]:
    """Seconds an instance, and the peak memory in GB before the inputs are drawn and at the end."""
    small = diffoid.Feeder.fishbone()
    forward_and_backward(diffoid.OIDLayer(small), sunny_hours(small, 1, device=device))
    before, feeder = peak_gigabytes(device), diffoid.Feeder.fishbone(houses)
    layer, arguments = diffoid.OIDLayer(feeder), sunny_hours(feeder, batch, count, device)
    took = seconds(lambda: forward_and_backward(layer, arguments), repeats)
    return took / batch, before, peak_gigabytes(device)


def many_scenarios(device: str) -> list[Row]:
    few, many = (in_new_process(_step_cost, 20, 8, n, 5, device) for n in (10_000, 100_000))
    growth = (many[2] - many[1]) / (few[2] - few[1])
    result = f"{many[0] / few[0]:.1f}× the time ({many[0]:.2f} s), {growth:.1f}× the memory"
    return [Row("S = 100,000 against S = 10,000, batch 8", result)]


def many_inverters(device: str) -> list[Row]:
    rows = []
    for houses, batch, repeats in (200, 8, 3), (1000, 1, 1):
        took, _, peak = in_new_process(_step_cost, houses, batch, 1000, repeats, device)
        rows.append(
            Row(f"{houses:,} inverters, batch {batch}", f"{took:.2f} s, {peak:.1f} GB in all")
        )
    return rows


def a_year(device: str) -> list[Row]:
    feeder = diffoid.Feeder.fishbone()
    hour = torch.arange(8760, dtype=torch.float64, device=device)
    season = 0.75 - 0.2 * torch.cos(2 * torch.pi * hour / 8760)
    sun = season * (-torch.cos(2 * torch.pi * hour / 24)).clamp(min=0)
    arguments = hours(feeder, sun, torch.full_like(sun, 0.9), 1000)
    before = peak_gigabytes(device)
    took = seconds(lambda: diffoid.OIDLayer(feeder)(*arguments), 1, warm_up=False)
    result = f"{took:.0f} s, {peak_gigabytes(device) - before:.2f} GB beyond the inputs"
    return [Row("8,760 hours in one call, forward", result)]


def jacobian(device: str) -> list[Row]:
    feeder = diffoid.Feeder.fishbone()
    layer, batch = diffoid.OIDLayer(feeder), sunny_hours(feeder, 256, device=device)
    law = batch[0], 0.1 * batch[0], *batch[2:]
    options = {
        "outputs": ["presumed", "curtailment", "reactive"],
        "correlation": feeder.correlation(),
    }
    forward = seconds(lambda: layer(*batch), 5)
    whole = seconds(lambda: diffoid.sensitivities(layer, *law, **options), 3)
    return [Row("the plan's 60 × 85 Jacobian, batch 256", f"{whole / forward:.1f} forward passes")]


def training_memory(device: str) -> list[Row]:
    feeder = diffoid.Feeder.fishbone()
    layer, batch = diffoid.OIDLayer(feeder), sunny_hours(feeder, 4, 200, device)
    peaks = []
    for _ in range(1000):
        forward_and_backward(layer, batch)
        peaks.append(peak_gigabytes(device))
    growth = 1e3 * (peaks[-1] - peaks[49])
    return [Row("peak memory from training step 50 to 1,000", f"{growth:+.1f} MB")]


def power_flow(device: str) -> list[Row]:
    feeder, random = diffoid.Feeder.fishbone(), np.random.default_rng(0)
    p, q = random.uniform(-1, 4, (20_000, 20)), random.uniform(-1, 0.3, (20_000, 20))
    powers = [torch.from_numpy(array).to(device) for array in (p, q)]
    ours = seconds(lambda: feeder.power_flow(*powers, 0.0, 0.0), 9) / len(p)
    voltage = feeder.power_flow(*powers, 0.0, 0.0).voltage.cpu().numpy()
    rows = [Row("power flow, batch 20,000", f"{1e6 * ours:.1f} µs", {"diffoid": ours})]
    for name, (rival, theirs) in {
        "power-grid-model": rivals.power_grid_model_flow(p, q),
        "pandapower": rivals.pandapower_flow(p[:200], q[:200]),
    }.items():
        np.testing.assert_allclose(voltage[: len(theirs)], theirs, atol=1e-6, rtol=0)
        result = f"{1e6 * rival:,.1f} µs; diffoid is {rival / ours:,.1f}× as fast"
        rows.append(Row(f"power flow in {name}", result, {name: rival}))
    return rows
