"""A forecaster and the layer's weights as one module, and the scenarios that it plans on."""

from typing import Any

import torch
from torch import Tensor, nn

from diffoid import _checks as checks
from diffoid.grid.feeder import Feeder
from diffoid.learning.examples import Examples
from diffoid.learning.hours import Hours, Weights
from diffoid.learning.sampling import capped_scenarios, even_noise
from diffoid.learning.tuning import RiskWeights

LEARNABLE = ("c_R", "beta", "surplus_weights")
Law = tuple[Tensor, Tensor, Tensor | None]  # mean, sigma and correlation


class Policy(nn.Module):
    """Gives the forecaster's output and the weights, in one call as data parallelism needs."""

    def __init__(
        self,
        forecaster: nn.Module,
        weights: Weights,
        learn: tuple[str, ...],
        inverters: int,
        device: torch.device,
    ) -> None:
        super().__init__()
        for name in learn:
            checks.require_choice("an entry of learn", name, LEARNABLE)
        self.forecaster, self.given, self.learn = forecaster, dict(weights), learn
        self.risk = RiskWeights(weights if "c_R" in learn else {**weights, "c_R": 1.0}, device)
        shares = torch.zeros(inverters, dtype=torch.float64, device=device)
        self.surplus = nn.Parameter(shares)

    def weights(self) -> dict[str, Any]:
        # The factors on the surplus weights average 1, since c_R already sets their level.
        factors = len(self.surplus) * self.surplus.softmax(0)
        start = torch.as_tensor(self.given.get("surplus_weights", 1.0), device=factors.device)
        learned = self.risk() | {"surplus_weights": start * factors}
        return self.given | {name: learned[name] for name in self.learn}

    def forward(self, features: Tensor) -> tuple[Any, dict[str, Any]]:
        return self.forecaster(features), self.weights()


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


class Sampler:
    """Turns a forecaster's output into what the layer takes, with one set of noise."""

    def __init__(self, feeder: Feeder, count: int, seed: int, device: torch.device) -> None:
        checks.require_count("scenarios", count)
        self._rating = feeder.rating.to(device)
        self._noise = even_noise(count, len(self._rating), seed, device)

    def __call__(self, law: Law) -> tuple[Tensor, Tensor]:
        return capped_scenarios(*law, self._noise, self._rating)

    def hours(self, forecaster: nn.Module, examples: Examples) -> Hours:
        """The steps of `examples` as a fixed forecaster sees them."""

        @torch.no_grad()
        def predict(rows: Tensor) -> tuple[Tensor, Tensor]:
            return self(as_law(forecaster(examples.features[rows]), examples.pv[rows]))

        return examples._hours(predict)
