"""The surplus function, value-at-risk and conditional value-at-risk of section III-A."""

import torch
from torch import Tensor

from diffoid import _checks as checks
from diffoid._checks import TensorLike
from diffoid._implicit import attach, eager
from diffoid.risk.hinge import (
    hinge,
    rounded_excess,
    smooth_threshold,
    tail_mass,
    threshold_neighbours,
)


def surplus(
    presumed: TensorLike,
    scenarios: TensorLike,
    *,
    weights: TensorLike = 1.0,
    network_wide: bool = False,
    width: TensorLike = 0.0,
) -> Tensor:
    """The surplus (..., S) in kW of each scenario: Σ_h weights_h [scenario_h - presumed_h]+.

    Args:
        presumed: (..., H) the powers d in kW.
        scenarios: (..., S, H) in kW.
        weights: (..., H), how much each house's surplus counts.
        network_wide: take one hinge of the sum, as in footnote 2.
        width: (..., H), or (..., 1) if `network_wide`. Each hinge is rounded off over this many
            kW to either side; 0 is exact.
    """
    device, dtype = checks.placement(presumed, scenarios, weights, width)
    powers = checks.as_tensor("scenarios", scenarios, device)
    if powers.ndim < 2:
        raise ValueError(f"scenarios has shape {tuple(powers.shape)}, not (..., S, H)")
    size = (powers.shape[-1], "inverter")
    level = checks.as_tensor("presumed", presumed, device, size=size)
    weight = checks.as_tensor("weights", weights, device, size=size, minimum=0.0)
    hinges = (1, "hinge") if network_wide else size
    rounding = checks.as_tensor("width", width, device, size=hinges, minimum=0.0)
    checks.batch_shape(
        {"scenarios": powers.shape[:-2], "presumed": level.shape[:-1]}
        | {"weights": weight.shape[:-1], "width": rounding.shape[:-1]}
    )
    excess, weight = powers - level.unsqueeze(-2), weight.unsqueeze(-2)
    if network_wide:
        return hinge((weight * excess).sum(-1), rounding).to(dtype)
    return (weight * hinge(excess, rounding.unsqueeze(-2))).sum(-1).to(dtype)


def value_at_risk(values: TensorLike, beta: TensorLike, *, width: TensorLike = 0.0) -> Tensor:
    """The VaR (5) of equally likely `values` (..., S), with shape (...).

    `beta` and `width` are numbers or (...). A positive `width`, in the unit of `values`, rounds
    off the hinge in (10); the result is then the α that minimises it.
    """
    return _measures(values, beta, width)[0]


def cvar(values: TensorLike, beta: TensorLike, *, width: TensorLike = 0.0) -> Tensor:
    """The CVaR (8) of equally likely `values` (..., S): the least value of (10) over α.

    The arguments are those of `value_at_risk`. Smoothing never lowers the result.
    """
    return _measures(values, beta, width)[1]


@eager
def _measures(values: TensorLike, beta: TensorLike, width: TensorLike) -> tuple[Tensor, Tensor]:
    device, dtype = checks.placement(values, beta, width)
    outcomes = checks.as_tensor("values", values, device)
    if not outcomes.ndim or not outcomes.shape[-1]:
        raise ValueError(f"values has shape {tuple(outcomes.shape)}, not (..., S) with S >= 1")
    level = checks.as_probability("beta", beta, device)
    rounding = checks.as_tensor("width", width, device, minimum=0.0)
    batch = checks.batch_shape(
        {"values": outcomes.shape[:-1], "beta": level.shape, "width": rounding.shape}
    )
    outcomes = checks.flatten_batch(outcomes, batch, 1)
    mass = checks.flatten_batch(tail_mass(level, outcomes.shape[-1]), batch, 0)[:, None]
    rounding = checks.flatten_batch(rounding, batch, 0)[:, None]
    ordered = outcomes.sort(descending=True).values
    var, conditional = (
        torch.where(rounding > 0, smooth, exact).reshape(batch).to(dtype)
        for smooth, exact in zip(
            smooth_measures(ordered, mass, rounding), exact_measures(ordered, mass), strict=True
        )
    )
    return var, conditional


def exact_measures(ordered: Tensor, mass: Tensor) -> tuple[Tensor, Tensor]:
    """The VaR and CVaR (B, 1) from the largest values (B, K), descending, and S(1 - β) (B, 1)."""
    last_in, first_out = threshold_neighbours(ordered, mass.detach())
    # Unlike the hinge form, this average has the right gradient at ties. Where the mass is a whole
    # number, the slope in β is the mean of those to either side.
    share = (mass.detach() - torch.arange(ordered.shape[1], device=ordered.device)).clamp(0, 1)
    total = (share * ordered).sum(1, keepdim=True)
    return first_out, (total + (mass - mass.detach()) * (last_in + first_out) / 2) / mass


def smooth_measures(ordered: Tensor, mass: Tensor, width: Tensor) -> tuple[Tensor, Tensor]:
    """The same with a hinge of `width` (B, 1). Rows with no width are finite but meaningless."""
    width = torch.where(width > 0, width, 1)
    with torch.no_grad():
        alpha = smooth_threshold(ordered, mass, width)
    above, share, bump = (
        part.sum(1, keepdim=True) for part in rounded_excess(ordered, alpha, width)
    )
    conditional, excess = alpha + 2 * width * above / mass, share - mass
    density = (3 * bump / width).detach()
    # In a gap between scenarios any α will do, and the one that is found is the gap's middle.
    last_in, first_out = threshold_neighbours(ordered, mass.detach())
    in_gap = density * width < 1e-9
    root = attach(alpha, excess, lambda by: torch.where(in_gap, 0, by / density), vectorises=True)
    return torch.where(in_gap, (last_in + first_out) / 2, root), conditional
