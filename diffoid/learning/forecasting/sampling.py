"""Few scenarios that go a long way, and that do not depend on how steps are batched."""

from typing import Any

import torch
from torch import Tensor, nn

from diffoid import _checks as checks
from diffoid.evaluation.policies import Predict, Prediction
from diffoid.grid.feeder import Feeder
from diffoid.risk.scenarios import _correlation_factor, truncated_gaussian

Law = tuple[Tensor, Tensor, Tensor | None]  # mean, sigma and correlation


class Sampler:
    """The scenarios of `sample_scenarios`, from one set of scrambled Sobol points."""

    def __init__(self, feeder: Feeder, count: int, seed: int, device: torch.device) -> None:
        checks.require_count("scenarios", count)
        self._rating = feeder.rating.to(device)
        with torch.device("cpu"):
            engine = torch.quasirandom.SobolEngine(len(self._rating), scramble=True, seed=seed)
            uniform = engine.draw(count, dtype=torch.float64)
        self._noise = torch.special.ndtri(uniform.clamp(1e-9, 1 - 1e-9)).to(device)

    def __call__(self, law: Law) -> Prediction:
        """Both stop at the rating: power that an inverter cannot deliver is not available."""
        (mean, sigma, correlation), noise = law, self._noise
        if correlation is not None:
            noise = noise @ _correlation_factor(correlation).mT
        mean = mean.minimum(self._rating)
        scenarios = truncated_gaussian(mean, sigma, noise).minimum(self._rating)
        return {"forecast": mean, "scenarios": scenarios}

    def following(self, forecaster: nn.Module) -> Predict:
        """The prediction of a forecaster that stays fixed."""
        return torch.no_grad()(lambda steps: self(as_law(forecaster(steps.features), steps.pv)))


def as_law(output: Any, pv: Tensor) -> Law:
    """A forecaster's output for the steps of `pv` (B, H), checked and in float64."""
    if not isinstance(output, tuple | list) or len(output) not in (2, 3):
        raise ValueError(
            f"the forecaster returns a {type(output).__name__}, but must return (mean, sigma) or "
            "(mean, sigma, correlation)"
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
    if correlation is not None:
        size = (pv.shape[1], "inverter")
        correlation = checks.as_tensor("the correlation", correlation, pv.device, size=size)
    return law[0], law[1], correlation
