"""The smoothed [x]+, and the one-dimensional minimisation (8) over α that is built on it.

The hinge is [x]+ averaged over a parabolic bump of half-width `width`. It is twice
differentiable, exactly 0 left of -width and exactly x right of width.
"""

import numpy as np
import torch
from torch import Tensor

from diffoid._compiled import arrays, compiles
from diffoid.risk import kernels

_NEWTON_STEPS = 4  # between two looks at the error, each of which waits for the device
_MAX_LOOKS = 20


def unit_hinge(position: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The hinge that is rounded from 0 to 1: its value, its slope, and a sixth of its curvature."""
    inside = position.clamp(0, 1)
    square = inside * inside
    bump = inside - square
    slope = torch.addcmul(square, inside, bump, value=2)
    return (slope * (position - 0.5)).addcmul_(bump, bump, value=1.5), slope, bump


def rounded_excess(values: Tensor, level: Tensor, width: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """`unit_hinge` of `values - level`. Its value is in units of twice the positive `width`."""
    return unit_hinge((values - (level - width)) * (0.5 / width))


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
    places = torch.cat([mass.ceil() - 1, mass.floor()], 1).long().clamp(0, ordered.shape[1] - 1)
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
    repeats = values.new_ones(values.shape[1], 1)
    if rest:
        values = torch.nn.functional.pad(values, (0, 1))
        repeats = torch.nn.functional.pad(repeats, (0, 0, 0, 1), value=rest)
    last_in, first_out = threshold_neighbours(values.sort(descending=True).values, mass)
    # In units of the hinge's full width, and centred where the exact threshold is.
    centre = (last_in + first_out) / 2
    scale = 0.5 / width
    shifted = (values - centre) * scale + 0.5
    high = 0.5 - (last_in - centre) * scale
    high = high.clamp(min=0)
    low, offset = -high, torch.zeros_like(centre)
    tolerance = 1e-12 * mass
    for _ in range(_MAX_LOOKS):
        for _ in range(_NEWTON_STEPS):
            _, slope, bump = unit_hinge(shifted - offset)
            excess = slope @ repeats - mass
            rising = excess > 0
            low, high = torch.where(rising, offset, low), torch.where(rising, high, offset)
            newton = torch.addcdiv(offset, excess, bump @ repeats + 1e-300, value=1 / 6)
            offset = torch.where(newton.clamp(low, high) == newton, newton, (low + high) / 2)
        # Newton's last step squares the error that was seen before it.
        if not (excess.square() > tolerance).any():
            break
    return centre + offset / scale
