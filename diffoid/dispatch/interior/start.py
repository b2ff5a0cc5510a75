"""A starting point: inside every inverter's region, where the power flow has a solution."""

import torch
from torch import Tensor

from diffoid._batch import indices
from diffoid.dispatch.constraints import Constraints, LinearisedConstraints
from diffoid.dispatch.interior.hinges import Hinges, centred_hinges
from diffoid.dispatch.interior.newton import Iterate, norm_arguments, norm_weights
from diffoid.dispatch.interior.norms import centred
from diffoid.dispatch.problem import Problem
from diffoid.grid.flow import OperatingPoint, solve_currents

_STRETCH_PRICE = 1e6  # of the price scale
_FIRST_GAP = 0.06  # of the price scale times the mean rating
_OUTPUT_SHARES = (0.7, 0.25, 0.08, 0.01, 0.99)
_FAR_BEYOND = 0.04  # pu
_ROUGHLY = 1e-5  # pu


def starting_point(
    problem: Problem, constraints: Constraints, hinges: Hinges | None, stretched: bool
) -> tuple[Iterate, OperatingPoint, Tensor]:
    """The iterate, the network there, and whether any trial had a power flow (B,).

    A `stretched` start has the network's limits wide open, so that it is feasible whatever the
    problem. That is slower, but it cannot stall on the way to a limit that is out of reach.
    """
    system, scale = problem.system, problem.price_scale()
    network = system.row_network
    x = _inside(problem, _OUTPUT_SHARES[0])
    current, excess = _try(problem, x)
    for share in _OUTPUT_SHARES[1:]:
        rows = indices(excess > _FAR_BEYOND)
        if not len(rows):
            break
        part = problem.take(rows)
        trial = _inside(part, share)
        its_current, its_excess = _try(part, trial)
        better = its_excess < excess[rows]
        rows = rows[better]
        x[rows], current[rows], excess[rows] = (
            trial[better],
            its_current[better],
            its_excess[better],
        )
    point, flowing = OperatingPoint(network, problem.injection(x), current), excess.isfinite()

    size, price = system.size, _STRETCH_PRICE * (scale + problem.c_R[:, None])
    values = LinearisedConstraints(constraints, x, point.voltage).values
    bounds, regions, limits = (part.flatten(1) for part in constraints.split(values))
    if stretched:
        mu = size * price
        mean = size + (size**2 + limits.square() / 4).sqrt()
        slack = torch.cat([bounds, regions, mean + limits / 2, mean - limits / 2], 1)
    else:
        # With nothing to decide, as at night, the start is the answer if it keeps the limits.
        idle = ~(problem.free.any(1, keepdim=True) | (limits <= 0).any(1, keepdim=True))
        mu = size * torch.where(
            idle, 1e-12 * scale, _FIRST_GAP * (scale + problem.c_R[:, None] / 4)
        )
        limits = torch.where(idle, limits, limits.abs().clamp(min=size))
        slack = torch.cat([bounds, regions, limits, mu / (price - mu / limits)], 1)
    arguments, weights = (
        norm_arguments(problem, x),
        norm_weights(problem, scale).split(system.inverters, 2),
    )
    norms = [centred(y, weight, mu) for y, weight in zip(arguments, weights, strict=True)]
    fairness = norms[1] if len(norms) > 1 else None
    shares = None if hinges is None else centred_hinges(hinges, problem.level(x), mu)
    return Iterate(x, slack, mu / slack, norms[0], fairness, shares), point, flowing


def _try(problem: Problem, x: Tensor) -> tuple[Tensor, Tensor]:
    """The currents at x, and how far (B,) it passes the limits: infinitely, if it collapses."""
    current, flowing = solve_currents(problem.system.row_network, problem.injection(x), _ROUGHLY)
    excess = problem.row_excess(current)
    return current, torch.where(flowing, torch.nn.functional.pad(excess, (0, 1)).amax(1), torch.inf)


def middle(problem: Problem) -> Tensor:
    """x (B, n) in the middle of D, where every solve starts."""
    return problem.pin((problem.lower + problem.upper) / 2)


def _inside(problem: Problem, share: float) -> Tensor:
    """The middle of D, with each inverter's output at `share` of what it could be."""
    system = problem.system
    presumed, _, reactive, loads = system.split(middle(problem))
    curtailment = presumed - share * presumed.minimum(system.rating)
    return problem.pin(torch.cat([presumed, curtailment, reactive, loads], 1))
