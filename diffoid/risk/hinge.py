"""The smoothed [x]+, and the one-dimensional minimisation (8) over α that is built on it.

The hinge is [x]+ averaged over a parabolic bump of half-width `width`. It is twice
differentiable, exactly 0 left of -width and exactly x right of width.
"""

import numpy as np
import torch
from torch import Tensor

from diffoid._batch import constant
from diffoid._compiled import arrays, compiles
from diffoid.risk import kernels


def unit_hinge(position: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The hinge that is rounded from 0 to 1: its value, its slope, and a sixth of its curvature."""
    inside = position.clamp(0, 1)
    bump = torch.addcmul(inside, inside, inside, value=-1)
    slope = inside * inside.add(bump, alpha=2)
    return (slope * (position - 0.5)).addcmul_(bump, bump, value=1.5), slope, bump


def rounded_excess(values: Tensor, level: Tensor, width: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """`unit_hinge` of `values - level`. Its value is in units of twice the positive `width`."""
    return unit_hinge(torch.addcdiv(constant(0.5, values), values - level, width, value=0.5))


def hinge(x: Tensor, width: Tensor) -> Tensor:
    """The smoothed [x]+; exact where the width is zero."""
    span = 2 * torch.where(width > 0, width, 1)
    return torch.where(x > width, x, 2 * width * unit_hinge(x / span + 0.5)[0])


def tail_mass(beta: Tensor, count: int) -> Tensor:
    """S(1 - β), with rounding removed so that 1000 × (1 - 0.95) counts 50 scenarios."""
    mass = count * (1 - beta)
    whole = mass.detach().round()
    error = mass.detach() - whole
    return mass - torch.where((error.abs() < 1e-12 * count) & (whole > 0), error, 0)


def threshold_neighbours(ordered: Tensor, mass: Tensor) -> tuple[Tensor, Tensor]:
    """Of descending values (B, K), the last that the tail touches and the first it leaves open."""
    places = (mass * constant((1 - 2**-52, 1), mass)).long().clamp(max=ordered.shape[1] - 1)
    last_in, first_out = ordered.gather(1, places).split_with_sizes([1, 1], 1)
    return last_in, first_out


def smooth_threshold(values: Tensor, mass: Tensor, width: Tensor, rest: int = 0) -> Tensor:
    """The α (B, 1) at which the hinge slopes of `values - α` (B, K) add up to `mass` (B, 1).

    `rest` more values are zero; if there are any, none is negative. `width` (B, 1) is positive.
    The result has no graph.
    """
    if compiles(values):
        alpha = np.empty(mass.shape)
        kernels.threshold(len(alpha), *arrays(values), float(rest), *arrays(mass, width), alpha)
        return torch.from_numpy(alpha)
    repeats = values.new_ones(values.shape[1] + bool(rest))
    if rest:
        values, repeats[-1] = torch.nn.functional.pad(values, (0, 1)), rest
    return repeated_threshold(values, repeats, mass, width)


def repeated_threshold(values: Tensor, repeats: Tensor, mass: Tensor, width: Tensor) -> Tensor:
    """`smooth_threshold` of values that count `repeats` (K,) times: once, but for the least.

    Between the places where α enters or leaves a value's hinge, the slopes add up to a cubic in α.
    Each has a root in closed form, so nothing iterates, and nothing waits for the device.
    """
    last_in, first_out = threshold_neighbours(values.sort(descending=True).values, mass)
    # α is measured from the exact threshold, in the hinge's full widths. It stays within `reach`.
    centre, span = last_in.lerp(first_out, 0.5), 2 * width
    place = ((values - centre) / span).clamp_(-1, 1)[:, None, None]
    reach = torch.addcdiv(constant(0.5, span), centre - last_in, span).clamp_(min=0)
    edges, order = (place + constant(((-0.5,), (0.5,)), place)).flatten(1).sort()
    # Running sums: of the powers of the places inside the hinge, and of half a share at each edge.
    signs = constant((*[((1,), (-1,))] * 4, ((0.5,), (0.5,))), place) * repeats
    terms = (
        place ** constant(tuple(((power,),) for power in (0, 1, 2, 3, 0)), place) * signs
    ).flatten(2)
    sums = terms.gather(2, order[:, None, :-1].expand(-1, 5, -1)).cumsum_(2)
    sums[:, 4].add_(mass - repeats.sum())
    mean, square, cube, missing = (sums[:, 1:] / sums[:, :1].clamp(min=1)).unbind(1)
    variance = torch.addcmul(square, mean, mean, value=-1)
    skew = torch.addcmul(cube, mean, square.add(variance, alpha=2), value=-1)
    # With y = mean - α the cubic is 6 r² y - 2 y³ = missing + 2 skew. So y = 2 r sin θ, where:
    radius = (0.25 - variance).clamp_(min=1e-100).sqrt_()
    sine = missing.add(skew, alpha=2).div_(radius**3).div_(4).clamp_(-1, 1)  # sin 3θ
    root = torch.addcmul(mean, radius, sine.asin_().div_(3).sin_(), value=-2)
    # The root of one piece lies inside it. Those before it are passed whole, and those after not.
    passed = (root.clamp_(edges[:, :-1], edges[:, 1:]) - edges[:, :-1]).sum(1, keepdim=True)
    return torch.addcmul(centre, span, passed.add_(edges[:, :1]).clamp_(-reach, reach))
