"""`diffoid check-device`: the same batch on a device and on the CPU, compared and timed."""

import statistics
import time
import warnings
from dataclasses import dataclass

import pandas as pd
import torch
from torch import Tensor

from diffoid.dispatch.envelopes.layer import EnvelopeLayer
from diffoid.dispatch.layer import OIDLayer
from diffoid.grid.feeder import Feeder, internals
from diffoid.studies.arguments import Device, check_samples, usable_device

SETPOINT_TOLERANCE = 1e-4  # of the mean rating
GRADIENT_TOLERANCE = 1e-2  # of the length of the step's gradient
# The problems are not convex, so rounding alone can send a step to another local optimum.
OTHER_OPTIMA, COST_TOLERANCE = 0.02, 1e-2  # shares of the steps, and of such a step's cost
_TIMINGS = 3


@dataclass(frozen=True, eq=False, kw_only=True)
class DeviceStudy:
    """The result of `check_device`.

    Attributes:
        table: a row for each layer. `controlled` counts the steps in which it acts, and `differ`
            those in which the device's answer is not the CPU's. `setpoints_kw` and `gradients` are
            the largest differences in any step. The times are of a forward and a backward pass.
    """

    device: torch.device
    feeder: Feeder
    batch: int
    scenarios: int
    table: pd.DataFrame

    @property
    def passed(self) -> bool:
        return bool(self.table.passed.all())


@dataclass
class _Pass:
    """What a layer makes of B steps, on the CPU."""

    setpoints: Tensor  # (B, ·)
    gradient: Tensor  # (B, ·)
    cost: Tensor  # (B,)
    solved: Tensor
    acts: Tensor
    seconds: float


def check_device(
    device: Device, feeder: Feeder, *, batch: int, scenarios: int, seed: int = 0
) -> DeviceStudy:
    """Run each layer forward and backward on `batch` made-up sunny steps, there and on the CPU."""
    device = usable_device(device)
    check_samples(batch * len(feeder.inverter_names), scenarios=scenarios)
    steps = _sunny_steps(feeder, batch, scenarios, seed)
    layers: dict[str, OIDLayer | EnvelopeLayer] = {
        "dispatch": OIDLayer(feeder, on_failure="mask"),
        'dispatch, risk="voltage"': OIDLayer(feeder, risk="voltage", on_failure="mask"),
        "envelopes": EnvelopeLayer(feeder, on_failure="mask"),
    }
    rows = {}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # of plans that no one will use
        for name, layer in layers.items():
            there, here = (_timed(layer, steps, place) for place in (device, torch.device("cpu")))
            rows[name] = _compare(there, here, float(feeder.rating.mean()))
    table = pd.DataFrame.from_dict(rows, orient="index")
    return DeviceStudy(device=device, feeder=feeder, batch=batch, scenarios=scenarios, table=table)


def _sunny_steps(feeder: Feeder, batch: int, count: int, seed: int) -> dict[str, Tensor]:
    """65 to 90% of each rating, and 20 to 60% of the feeder's loads."""
    generator, homes = torch.Generator().manual_seed(seed), len(feeder.rating)

    def uniform(low: float, high: float, *shape: int) -> Tensor:
        return low + (high - low) * torch.rand(shape, generator=generator, dtype=torch.float64)

    forecast = feeder.rating * uniform(0.7, 0.9, batch, 1) * uniform(0.93, 1, batch, homes)
    clouds = uniform(0.85, 1.1, batch, count, 1) * uniform(0.95, 1.05, batch, count, homes)
    share = uniform(0.2, 0.6, batch, len(internals(feeder).load_p))
    return {
        "forecast": forecast,
        "scenarios": forecast[:, None] * clouds,
        "load_p": share * internals(feeder).load_p,
        "load_q": share * internals(feeder).load_q,
        "beta": uniform(0.8, 0.95, batch),
    }


def _timed(
    layer: OIDLayer | EnvelopeLayer, steps: dict[str, Tensor], device: torch.device
) -> _Pass:
    """The first pass prepares the feeder and compiles, so only the later ones are timed."""
    steps = {name: value.to(device) for name, value in steps.items()}
    first = _run(layer, steps)
    first.seconds = statistics.median(_run(layer, steps).seconds for _ in range(_TIMINGS))
    return first


def _run(layer: OIDLayer | EnvelopeLayer, steps: dict[str, Tensor]) -> _Pass:
    leaves = {name: value.detach().requires_grad_() for name, value in steps.items()}
    start, answer = time.perf_counter(), layer(**leaves)
    if isinstance(layer, OIDLayer):
        setpoints, acts = (
            torch.cat([answer.curtailment, answer.reactive], 1),
            answer.selected.any(1),
        )
    else:
        setpoints, acts = answer.export_limit, answer.solves > 0
    loss = setpoints.square().sum() + answer.objective.sum()
    gradients = torch.autograd.grad(loss, list(leaves.values()), materialize_grads=True)
    gradients[0].sum().item()  # a GPU is done only once a value is read
    seconds = time.perf_counter() - start
    gradient = torch.cat([each.reshape(len(acts), -1) for each in gradients], 1)
    parts = setpoints, gradient, answer.objective, answer.solved, acts & answer.solved
    setpoints, gradient, cost, solved, acts = (part.detach().cpu() for part in parts)
    return _Pass(setpoints, gradient, cost, solved, acts, seconds)


def _compare(there: _Pass, here: _Pass, rating: float) -> dict[str, float]:
    apart = (there.setpoints - here.setpoints).abs().amax(1)
    turned = (there.gradient - here.gradient).norm(dim=1) / (here.gradient.norm(dim=1) + 1e-6)
    same = (apart <= SETPOINT_TOLERANCE * rating) & (turned <= GRADIENT_TOLERANCE)
    as_good = (there.cost - here.cost).abs() <= COST_TOLERANCE * (here.cost.abs() + 1e-3 * rating)
    sound = as_good & (there.solved == here.solved) & turned.isfinite()
    differ = int((~(same & sound)).sum())
    return {
        "controlled": int(here.acts.sum()),
        "differ": differ,
        "setpoints_kw": float(apart.max()),
        "gradients": float(turned.max()),
        "device_seconds": there.seconds,
        "cpu_seconds": here.seconds,
        "passed": bool(sound.all()) and differ <= OTHER_OPTIMA * len(same),
    }
