"""A starting point: inside every inverter's region, where the power flow has a solution."""

import torch
from torch import Tensor

from diffoid._batch import indices
from diffoid.dispatch.constraints import Constraints, LinearisedConstraints
from diffoid.dispatch.interior.newton import Iterate, norm_arguments, norm_weights
from diffoid.dispatch.interior.terms.hinges import Hinges, centred_hinges
from diffoid.dispatch.interior.terms.norms import centred
from diffoid.dispatch.problem import Problem
from diffoid.grid.flow import OperatingPoint, solve_currents

_ELASTIC_PRICE = 1e6  # of the price scale
_FIRST_GAP = 0.06  # of the price scale times the mean rating
_OUTPUT_SHARES = (0.7, 0.25, 0.08, 0.01, 0.99)
_WARM_GAP = 0.05  # of the first gap without a warm start
_WARM_SLACK = 0.3  # of the mean rating, at a limit that had no price
_WARM_BLEND = 0.05  # how far a warm start moves towards the middle, to get off its bounds
_FAR_BEYOND = 0.04  # pu
_ROUGHLY = 1e-5  # pu


def starting_point(
    problem: Problem, constraints: Constraints, hinges: Hinges | None, wide_open: bool
) -> tuple[Iterate, OperatingPoint, Tensor]:
    """The iterate, the network there, and whether any trial had a power flow (B,).

    A `wide_open` start has large elastic slacks, so that it is feasible whatever the
    problem. That is slower, but it cannot stall on the way to a limit that is out of reach.
    """
    system, scale = problem.system, problem.price_scale()
    x, current, flowing, warm = _first_point(problem)
    point = OperatingPoint(system.row_network, problem.injection(x), current)

    size, price = system.size, _ELASTIC_PRICE * (scale + problem.c_R[:, None])
    values = LinearisedConstraints(constraints, x, point.voltage).values
    bounds, regions, limits = (part.flatten(1) for part in constraints.split(values))
    if wide_open:
        mu = size * price
        mean = size + (size**2 + limits.square() / 4).sqrt()
        slack = torch.cat([bounds, regions, mean + limits / 2, mean - limits / 2], 1)
    else:
        # With nothing to decide, as at night, the start is the answer if it keeps the limits.
        idle = ~(problem.free.any(1, keepdim=True) | (limits <= 0).any(1, keepdim=True))
        mu = size * torch.where(
            idle, 1e-12 * scale, _FIRST_GAP * (scale + problem.c_R[:, None] / 4)
        )
        least = torch.full_like(limits, size)
        if problem.start is not None:
            mu = torch.where(warm, _WARM_GAP * mu, mu)
            # The slack that gives each limit the multiplier that it had.
            had = problem.start.price[:, None, system.rows] / -constraints.limits.slope
            least = torch.where(warm, _WARM_SLACK * least, least)
            own = (mu / had.flatten(1).clamp(min=1e-300)).minimum(limits.abs().maximum(least))
            limits, least = torch.where(warm & ~idle, own, limits), least * ~warm
        limits = torch.where(idle, limits, limits.abs().maximum(least))
        slack = torch.cat([bounds, regions, limits, mu / (price - mu / limits)], 1)
    arguments, weights = (
        norm_arguments(problem, x),
        norm_weights(problem, scale).split(system.inverters, 2),
    )
    norms = [centred(y, weight, mu) for y, weight in zip(arguments, weights, strict=True)]
    fairness = norms[1] if len(norms) > 1 else None
    shares = None if hinges is None else centred_hinges(hinges, problem.level(x), mu)
    return Iterate(x, slack, mu / slack, norms[0], fairness, shares), point, flowing


def _first_point(problem: Problem) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """x, its currents, whether it has a power flow (B,), and whether it is the warm start (B, 1).

    Where the first choice passes a limit by far, it is the first of some others that does not,
    or else the best of all.
    """
    x, warm = _inside(problem, _OUTPUT_SHARES[0]), torch.zeros_like(problem.free[:, :1])
    if problem.start is not None:
        warm = problem.start.usable[:, None]
        x = torch.where(warm, _nearest(problem, problem.start.x).lerp(x, _WARM_BLEND), x)
    current, excess = _try(problem, x)
    if len(rows := indices(excess > _FAR_BEYOND)):
        shares = x.new_tensor(_OUTPUT_SHARES[problem.start is None :])
        part = problem.take(rows.repeat(len(shares)))
        trials = _inside(part, shares.repeat_interleave(len(rows))[:, None])
        first = x[rows], current[rows], excess[rows]
        found = [torch.cat(pair) for pair in zip(first, (trials, *_try(part, trials)), strict=True)]
        best = found[2].view(-1, len(rows)).clamp(min=_FAR_BEYOND).argmin(0)
        chosen = best * len(rows) + torch.arange(len(rows), device=x.device)
        x[rows], current[rows], excess[rows] = (values[chosen] for values in found)
        warm = warm.index_copy(0, rows, warm[rows] & (best == 0)[:, None])
    return x, current, excess.isfinite(), warm


def _nearest(problem: Problem, x: Tensor) -> Tensor:
    """A point of D and of the inverters' regions near x, at which idle inverters stay idle."""
    system = problem.system
    old, new = system.split(x), system.split(problem.pin(x.clamp(problem.lower, problem.upper)))
    presumed, kept, (along, across) = new.presumed, problem.kept_output(), system.power_factor_cone
    output = torch.where(old.curtailment > system.idle, old.presumed - old.curtailment, presumed)
    output = output.maximum(kept).minimum(presumed).minimum(system.rating)
    output = torch.where(system.split(problem.free).curtailment, output, presumed)
    reach = (system.rating.square() - output.square()).clamp(min=0).sqrt()
    reach = reach.fmin(along * (output - kept) / across)
    reactive = old.reactive.clamp(-reach, reach)
    return problem.pin(new._replace(curtailment=presumed - output, reactive=reactive).join())


def _try(problem: Problem, x: Tensor) -> tuple[Tensor, Tensor]:
    """The currents at x, and how far (B,) it passes the limits: infinitely, if it collapses."""
    current, flowing = solve_currents(problem.system.row_network, problem.injection(x), _ROUGHLY)
    excess = problem.row_excess(current)
    return current, torch.where(flowing, torch.nn.functional.pad(excess, (0, 1)).amax(1), torch.inf)


def _inside(problem: Problem, share: float | Tensor) -> Tensor:
    """The middle of D, with each inverter's output at `share` of what it could be."""
    system = problem.system
    middle = system.split(problem.pin((problem.lower + problem.upper) / 2))
    presumed, kept = middle.presumed, problem.kept_output()
    curtailment = presumed - kept - share * (presumed.minimum(system.rating) - kept)
    return problem.pin(middle._replace(curtailment=curtailment).join())
