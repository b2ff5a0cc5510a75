"""From a forecaster's output to the layer's arguments, whatever the batch that a step is in."""

from collections.abc import Mapping
from functools import lru_cache
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from diffoid import _checks as checks
from diffoid.evaluation.policies import Predict, Prediction
from diffoid.evaluation.steps import Steps, planned_loads
from diffoid.grid.distances import SparseCorrelation
from diffoid.grid.feeder import Feeder
from diffoid.risk.scenarios import _correlation_factor, truncated_gaussian

_SHAPES = {
    "forecast": "BH",
    "scenarios": "BSH",
    "load_p": "BL",
    "load_q": "BL",
    "load_p_scenarios": "BSL",
    "load_q_scenarios": "BSL",
}
_WEIGHTS = {"beta": "B", "weights": "BH"}  # a forecaster may set these for each step


class Loadings(NamedTuple):
    """The correlation of H errors whose covariance is I + U Uᵀ, for a thin U (H, K).

    Its Cholesky factor is applied in time proportional to H. Given the errors before it, error h
    has a mean and a spread that depend on those only through K running sums.
    """

    shared: Tensor

    def dense(self) -> Tensor:
        product, scale = self.shared @ self.shared.T, self._scale
        return (product + torch.diag_embed(torch.ones_like(scale))) / (scale[:, None] * scale)

    def mix(self, noise: Tensor) -> Tensor:
        """Correlated errors (..., H) from independent ones."""
        gain, spread = self._conditional()
        known = (_sum_before((noise / spread)[..., None] * gain) * self.shared).sum(-1)
        return (known + spread * noise) / self._scale

    def unmix(self, errors: Tensor) -> tuple[Tensor, Tensor]:
        """The inverse of `mix`, and the factor's diagonal (H,)."""
        (gain, spread), errors = self._conditional(), errors * self._scale
        known = (_sum_before(errors[..., None] * self.shared) * gain).sum(-1)
        return (errors - known) / spread, spread / self._scale

    def spread_of_sum(self, sigma: Tensor) -> Tensor:
        own = sigma / self._scale
        return torch.linalg.vector_norm(torch.cat([own, own @ self.shared], -1), dim=-1)

    @property
    def _scale(self) -> Tensor:
        return (1 + self.shared.square().sum(1)).sqrt()

    def _conditional(self) -> tuple[Tensor, Tensor]:
        shared = self.shared
        seen = _sum_before(shared.T[:, :, None] * shared).transpose(0, 1)
        gain = torch.linalg.solve(seen + torch.diag(torch.ones_like(shared[0])), shared[..., None])
        return gain[..., 0], (1 + (gain[..., 0] * shared).sum(1)).sqrt()


def _sum_before(values: Tensor) -> Tensor:
    """Over the earlier inverters of (..., H, K)."""
    return pad(values[..., :-1, :].cumsum(-2), (0, 0, 1, 0))


Correlation = Tensor | Loadings | SparseCorrelation | None
Law = tuple[Tensor, Tensor, Correlation]  # mean, sigma and correlation


class Sampler:
    """Completes any forecaster's output to scenarios. A law's come from scrambled Sobol points."""

    def __init__(self, feeder: Feeder, count: int, seed: int, device: torch.device) -> None:
        checks.require_count("scenarios", count)
        self._rating, self._count, self._seed = feeder.rating.to(device), int(count), int(seed)

    def noise(self, correlation: Correlation) -> Tensor:
        """(..., S, H) standard Gaussians."""
        is_sparse = isinstance(correlation, SparseCorrelation)
        size = len(correlation._noise if is_sparse else self._rating)  # type: ignore[union-attr]
        noise = _sobol(size, self._count, self._seed, self._rating.device)
        if isinstance(correlation, Tensor):
            return noise @ _correlation_factor(correlation).mT
        if isinstance(correlation, Loadings):
            return correlation.mix(noise)
        return noise if correlation is None else correlation._mix(noise)

    def around(self, mean: Tensor, sigma: Tensor, noise: Tensor) -> Prediction:
        """Both stop at the rating: power that an inverter cannot deliver is not available."""
        mean = mean.minimum(self._rating)
        scenarios = truncated_gaussian(mean, sigma, noise).minimum(self._rating)
        return {"forecast": mean, "scenarios": scenarios}

    def predict(self, output: Any, steps: Steps) -> Prediction:
        """Where the loads are forecast, what `output` leaves out of them comes from the past."""
        prediction = as_scenarios(output, steps)
        if prediction is None:
            mean, sigma, correlation = as_law(output, steps.pv)
            prediction = self.around(mean, sigma, self.noise(correlation))
        else:
            prediction |= {
                k: prediction[k].minimum(self._rating) for k in ("forecast", "scenarios")
            }
        recent = getattr(steps, "recent", None)
        if recent is None or not recent.archive.has_loads or set(_SHAPES) <= set(prediction):
            return prediction
        load_p = prediction.get("load_p", planned_loads(steps)["load_p"])
        drawn = prediction.get("load_p_scenarios")
        if drawn is None:
            drawn = recent.load_scenarios(load_p, prediction["scenarios"].shape[1])
        return recent.loads(load_p, drawn) | prediction

    def following(self, forecaster: nn.Module) -> Predict:
        """The prediction of a forecaster that stays fixed."""

        @torch.no_grad()
        def predict(steps: Steps) -> Prediction:
            return self.predict(forecaster(*arguments_of(forecaster, steps)), steps)

        return predict


@lru_cache(maxsize=2)
@torch.inference_mode(False)
def _sobol(size: int, count: int, seed: int, device: torch.device) -> Tensor:
    with torch.device("cpu"):
        engine = torch.quasirandom.SobolEngine(size, scramble=True, seed=seed)
        uniform = engine.draw(count, dtype=torch.float64)
    return torch.special.ndtri(uniform.clamp(1e-9, 1 - 1e-9)).to(device)


def arguments_of(model: nn.Module, steps: Steps) -> tuple[Any, ...]:
    """The arguments of a forecaster: the steps' features, or their recent past if it reads that.

    One of diffoid's own that gives a law is asked to leave its correlation as `Loadings`.
    """
    if isinstance(model, nn.parallel.DistributedDataParallel):
        model = model.module
    if any(getattr(module, "reads_recent", False) for module in model.modules()):
        return (getattr(steps, "recent", None),)
    return (steps.features, False) if getattr(model, "_has_loadings", False) else (steps.features,)


def as_scenarios(output: Any, steps: Steps) -> Prediction | None:
    """A forecaster's own scenarios, checked and in float64; None if it gives a law instead."""
    if isinstance(output, tuple | list) and len(output) == 2 and getattr(output[1], "ndim", 0) == 3:
        output = {"forecast": output[0], "scenarios": output[1]}
    if not isinstance(output, Mapping):
        return None
    shapes = _SHAPES | _WEIGHTS
    for name in output:
        checks.require_choice("a key of the forecaster's output", name, shapes)
    if "forecast" not in output or "scenarios" not in output:
        raise ValueError(
            f'the forecaster returns {list(output)}, but needs "forecast" and "scenarios"'
        )
    sizes = {"B": len(steps), "H": steps.pv.shape[-1], "L": steps.load_p.shape[-1]}
    prediction = {}
    for name in (name for name in shapes if name in output):
        shape, least = shapes[name], None if name.startswith("load") else 0.0
        label = f"the forecaster's {name}"
        tensor = checks.as_tensor(label, output[name], steps.pv.device, minimum=least)
        if name == "scenarios" and tensor.ndim == 3:
            sizes["S"] = max(tensor.shape[1], 1)
        if tensor.shape != tuple(sizes.get(letter) for letter in shape):
            wanted = ", ".join(str(sizes.get(letter, letter)) for letter in shape)
            raise ValueError(
                f"{label} has shape {tuple(tensor.shape)}, but must have ({wanted}), which is "
                f"({', '.join(shape)}) for B steps, S scenarios, H inverters and L loads"
            )
        prediction[name] = tensor
    return prediction


def as_law(output: Any, pv: Tensor) -> Law:
    """A forecaster's output for the steps of `pv` (B, H), checked and in float64."""
    if not isinstance(output, tuple | list) or len(output) not in (2, 3):
        raise ValueError(
            f"the forecaster returns a {type(output).__name__}, but must return (mean, sigma), "
            "(mean, sigma, correlation), (forecast, scenarios) or a dict of the layer's keywords"
        )
    mean, sigma, correlation = output[0], output[1], output[2] if len(output) == 3 else None
    law = []
    for name, value in ("mean", mean), ("sigma", sigma):
        tensor = checks.as_tensor(f"the forecaster's {name}", value, pv.device, minimum=0.0)
        if tensor.shape not in (pv.shape, *((pv.shape[1:], ()) if name == "sigma" else ())):
            raise ValueError(
                f"the forecaster's {name} has shape {tuple(tensor.shape)}, but must have "
                f"{tuple(pv.shape)}: one value for each step and inverter"
            )
        law.append(tensor.expand(pv.shape))
    if isinstance(correlation, Loadings):
        correlation = Loadings(correlation.shared.double())
    elif correlation is not None:
        size = (pv.shape[1], "inverter")
        correlation = checks.as_tensor("the correlation", correlation, pv.device, size=size)
    return law[0], law[1], correlation
