"""Scenarios of the available power, drawn so that gradients reach what shaped them."""

import math

import torch
from torch import Tensor

from diffoid import _checks as checks
from diffoid._checks import TensorLike
from diffoid.grid.distances import SparseCorrelation

# The paper truncates errors at the 0.3th and 99.7th percentiles; this is erf at the latter.
_TRUNCATION = 2 * 0.997 - 1
_ROOT_TWO = math.sqrt(2)


def sample_scenarios(
    forecast: TensorLike,
    sigma: TensorLike,
    count: int,
    *,
    correlation: TensorLike | SparseCorrelation | None = None,
    generator: torch.Generator | None = None,
) -> Tensor:
    """Draw (..., count, H) available powers in kW: the truncated Gaussian errors of section IV.

    Each error is truncated at its 0.3th and 99.7th percentiles, and at zero power if that comes
    first. It is truncated and not clipped, so no probability piles up at the ends.

    Args:
        forecast: (..., H) in kW.
        sigma: (..., H) or a number, the standard deviation in kW before truncation. The paper's
            is `0.1 * forecast`.
        correlation: (H, H) or (..., H, H), of the underlying Gaussian, or what
            `feeder.correlation(sparse=True)` returns. None is independence.
        generator: on the inputs' device, for repeatable draws.
    """
    mean, spread, noise = draw_noise(forecast, sigma, count, correlation, generator)
    return truncated_gaussian(mean, spread, noise).to(checks.placement(forecast, sigma)[1])


def draw_noise(
    forecast: TensorLike,
    sigma: TensorLike,
    count: int,
    correlation: TensorLike | SparseCorrelation | None,
    generator: torch.Generator | None,
) -> tuple[Tensor, Tensor, Tensor]:
    """The checked arguments of `truncated_gaussian`, for those of `sample_scenarios`."""
    checks.require_count("count", count)
    device, _ = checks.placement(forecast, sigma)
    mean = _as_forecast(forecast, device)
    size = (mean.shape[-1], "inverter")
    spread = checks.as_tensor("sigma", sigma, device, minimum=0.0)
    if spread.shape[-1:] not in ((), (1,)):
        checks.as_tensor("sigma", spread, device, size=size)
    shapes = {"forecast": mean.shape[:-1], "sigma": spread.shape[:-1]}
    factor, columns = None, size[0]
    if isinstance(correlation, SparseCorrelation):
        if (found := len(correlation._inverters)) != size[0]:
            raise ValueError(
                f"correlation is for {found} inverters, but the forecast has {size[0]}"
            )
        columns = len(correlation._noise)
    elif correlation is not None:
        factor = _correlation_factor(
            checks.as_tensor("correlation", correlation, device, size=size)
        )
        shapes["correlation"] = factor.shape[:-2]
    shape = (*checks.batch_shape(shapes), count, columns)
    # Single-precision draws are several times faster, and the same for every input dtype.
    noise = torch.randn(shape, generator=generator, device=device, dtype=torch.float32).double()
    if factor is not None:
        noise = noise @ factor.mT
    elif isinstance(correlation, SparseCorrelation):
        noise = correlation._mix(noise)
    return mean, spread.expand_as(mean + spread), noise


def truncated_gaussian(mean: Tensor, spread: Tensor, noise: Tensor) -> Tensor:
    """Map standard normal `noise` (..., S, H) to the truncated law, quantile for quantile."""
    mean, spread = mean.unsqueeze(-2), spread.unsqueeze(-2)
    near_zero = mean < 3 * spread
    reach = torch.where(near_zero, mean, 3) / torch.where(near_zero, spread, 1)
    floor = torch.erf(-reach / _ROOT_TWO).clamp(min=-_TRUNCATION)
    level = torch.addcmul(
        (_TRUNCATION + floor) / 2, (_TRUNCATION - floor) / 2, torch.erf(noise / _ROOT_TWO)
    )
    return torch.addcmul(mean, _ROOT_TWO * spread, torch.erfinv(level)).clamp(min=0)


def resample_scenarios(
    forecast: TensorLike,
    errors: TensorLike,
    count: int,
    *,
    scale: TensorLike = 1.0,
    generator: torch.Generator | None = None,
) -> Tensor:
    """Draw (..., count, H) available powers in kW as `forecast + scale * a past error`.

    Whole rows are drawn, with replacement, which keeps the dependence between houses. A draw
    below zero is raised to zero.

    Args:
        forecast: (..., H) in kW.
        errors: (T, H), past outcomes less their forecasts, in kW or in units of `scale`.
        scale: (..., H) or a number.
        generator: on the inputs' device, for repeatable draws.
    """
    checks.require_count("count", count)
    device, dtype = checks.placement(forecast, errors, scale)
    mean = _as_forecast(forecast, device)
    size = (mean.shape[-1], "inverter")
    past = checks.as_tensor("errors", errors, device, size=size)
    if past.ndim != 2 or not len(past):
        raise ValueError(f"errors has shape {tuple(past.shape)}, not (T, {size[0]}) with T >= 1")
    factor = checks.as_tensor("scale", scale, device, size=size, minimum=0.0)
    batch = checks.batch_shape({"forecast": mean.shape[:-1], "scale": factor.shape[:-1]})
    rows = torch.randint(len(past), (*batch, count), generator=generator, device=device)
    return (
        torch.addcmul(mean.unsqueeze(-2), factor.unsqueeze(-2), past[rows]).clamp(min=0).to(dtype)
    )


def _as_forecast(forecast: TensorLike, device: torch.device) -> Tensor:
    mean = checks.as_tensor("forecast", forecast, device, minimum=0.0)
    if not mean.ndim:
        raise ValueError("forecast is a single number; give it the shape (..., H)")
    return mean


def _correlation_factor(correlation: Tensor) -> Tensor:
    size = correlation.shape[-1]
    if correlation.shape[-2:] != (size, size):
        raise ValueError(f"correlation has shape {tuple(correlation.shape)}, not ({size}, {size})")
    diagonal = correlation.diagonal(dim1=-2, dim2=-1)
    checks.require("the diagonal of correlation", diagonal, (diagonal - 1).abs() < 1e-4, "1")
    symmetric = (correlation - correlation.mT).abs() < 1e-4
    checks.require("correlation", correlation, symmetric, "equal to its mirror image")
    identity = torch.eye(size, dtype=correlation.dtype, device=correlation.device)
    # A singular matrix is valid (two inverters on one roof), also after rounding to float32.
    for jitter in 0.0, 1e-10, 1e-5:
        factor, failed = torch.linalg.cholesky_ex(correlation.lerp(identity, jitter))
        if not failed.any():
            return factor
    raise ValueError(
        "correlation is not positive semidefinite; Feeder.correlation gives one that is"
    )
