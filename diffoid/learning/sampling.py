"""Few scenarios that go a long way, and that do not depend on how steps are batched."""

import torch
from torch import Tensor

from diffoid.risk.scenarios import _correlation_factor, truncated_gaussian


def even_noise(count: int, inverters: int, seed: int, device: torch.device) -> Tensor:
    """(count, inverters) standard normal draws from a scrambled Sobol sequence."""
    with torch.device("cpu"):
        engine = torch.quasirandom.SobolEngine(inverters, scramble=True, seed=seed)
        uniform = engine.draw(count, dtype=torch.float64)
    return torch.special.ndtri(uniform.clamp(1e-9, 1 - 1e-9)).to(device)


def capped_scenarios(
    mean: Tensor, sigma: Tensor, correlation: Tensor | None, noise: Tensor, rating: Tensor
) -> tuple[Tensor, Tensor]:
    """The forecast (B, H) and the scenarios (B, S, H) of `sample_scenarios`, from given noise.

    Both stop at the rating: power that an inverter cannot deliver is not available.
    """
    if correlation is not None:
        noise = noise @ _correlation_factor(correlation).mT
    mean = mean.minimum(rating)
    return mean, truncated_gaussian(mean, sigma, noise).minimum(rating)
