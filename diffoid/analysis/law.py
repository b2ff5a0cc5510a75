"""Scenarios that move with the forecast and with σ."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from diffoid._batch import cached_rows
from diffoid.risk.scenarios import truncated_gaussian


@dataclass(frozen=True)
class Law:
    """The available power (..., S, H), from the forecast and σ (..., H) and noise (..., S, H).

    Attributes:
        gaussian: the law of `sample_scenarios`. Otherwise the noise is the error in units of σ.
        cap: (H,) the kW at which the forecast and the scenarios stop.
    """

    gaussian: bool
    cap: Tensor

    def __call__(self, forecast: Tensor, sigma: Tensor, noise: Tensor) -> Tensor:
        mean = forecast.clamp(max=self.cap)
        if self.gaussian:
            return truncated_gaussian(mean, sigma, noise).clamp(max=self.cap)
        power = torch.addcmul(mean.unsqueeze(-2), sigma.unsqueeze(-2), noise)
        return power.clamp(min=0).clamp(max=self.cap)

    def linearised(self, forecast: Tensor, sigma: Tensor, noise: Tensor) -> Tensor:
        """The same for a flat batch, with a backward pass that is cheap to run many times."""
        if not (forecast.requires_grad or sigma.requires_grad):
            return self(forecast, sigma, noise)
        return _Linearised.apply(forecast, sigma, noise, self)


class _Linearised(torch.autograd.Function):
    """Each scenario's slopes are found once. Both passes work in blocks that stay in the cache."""

    @staticmethod
    def forward(ctx: Any, forecast: Tensor, sigma: Tensor, noise: Tensor, law: Law) -> Tensor:
        ctx.rows, ctx.slopes, values = cached_rows(noise), [], []
        blocks = (tensor.detach().split(ctx.rows) for tensor in (forecast, sigma, noise))
        for *moments, block in zip(*blocks, strict=True):
            with torch.enable_grad():
                mean, spread = (x[:, None].expand_as(block).requires_grad_() for x in moments)
                value = law(mean, spread, block[:, :, None])[:, :, 0]
                ctx.slopes.append(torch.stack(torch.autograd.grad(value.sum(), (mean, spread))))
            values.append(value.detach())
        return torch.cat(values)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        pairs = zip(gradient.split(ctx.rows), ctx.slopes, strict=True)
        return *torch.cat([(block * slopes).sum(2) for block, slopes in pairs], 1), None, None
