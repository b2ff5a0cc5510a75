"""Scenarios whose backward pass touches the tail alone, for when it has to run many times."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import torch
from torch import Tensor

from diffoid.risk.ensemble import Ensemble, gather_scenarios
from diffoid.risk.tail import Widths

Law: TypeAlias = Callable[[Tensor, Tensor, Tensor], Tensor]
"""From the forecast, σ and noise to scenarios, as `truncated_gaussian` is."""


@dataclass
class LinearisedEnsemble(Ensemble):
    """The statistics are differentiated once, and the tail is drawn again from its noise."""

    law: Law
    forecast: Tensor  # (B, H)
    sigma: Tensor  # (B, H)
    noise: Tensor  # (B, S, H)
    cap: Tensor  # (B, 1, H)

    @classmethod
    def around(
        cls,
        ensemble: Ensemble,
        law: Law,
        forecast: Tensor,
        sigma: Tensor,
        noise: Tensor,
        cap: Tensor,
    ) -> "LinearisedEnsemble":
        """`ensemble` holds the capped `law` of the others, with its graph."""
        causes = [cause for cause in (forecast, sigma, ensemble.weight) if cause.requires_grad]
        inner, outer, top = (
            _linearise(statistic, causes)
            for statistic in (ensemble.spread.inner, ensemble.spread.outer, ensemble.top)
        )
        return cls(
            scenarios=ensemble.scenarios.detach(),
            weight=ensemble.weight,
            mass=ensemble.mass,
            spread=Widths(inner, outer),
            top=top,
            total=ensemble.total,
            anchor=top,
            law=law,
            forecast=forecast,
            sigma=sigma,
            noise=noise,
            cap=cap,
        )

    def pick(self, rows: Tensor) -> Tensor:
        if not (self.forecast.requires_grad or self.sigma.requires_grad):
            return super().pick(rows)
        noise = gather_scenarios(self.noise, rows).mT
        drawn = self.law(self.forecast, self.sigma, noise)
        return drawn.clamp(max=self.cap).mT.contiguous()


def _linearise(statistic: Tensor, causes: Sequence[Tensor]) -> Tensor:
    """`statistic` is (B, 1), or (B, H) with each column a function of that house's causes."""
    result = statistic.detach()
    if statistic.requires_grad:
        slopes = torch.autograd.grad(
            statistic.sum(), causes, retain_graph=True, materialize_grads=True
        )
        for slope, cause in zip(slopes, causes, strict=True):
            result = result + (slope * (cause - cause.detach())).sum_to_size(result.shape)
    return result
