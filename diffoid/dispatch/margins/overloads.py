"""Overloads that a plan need not answer for, and the warning about those that it leaves."""

import warnings

import torch
from torch import Tensor

from diffoid._batch import indices
from diffoid.dispatch.limits import NO_LIMIT
from diffoid.dispatch.margins.readings import Gauge, Reading
from diffoid.dispatch.problem import Problem
from diffoid.grid.flow import magnitude, solve_currents

_BY_VOLTAGE = 0.2  # the most by which a load's current grows just because PV moves its voltage
_NOTICED = 1e-4  # of a rating


def eased_for_loads(problem: Problem, gauge: Gauge, suspects: Tensor, untouched: Tensor) -> Tensor:
    """The upper limits (B, N), above the loads' own current at the `suspects` that they overload.

    Such a branch is left overloaded. Only where the PV itself makes it worse, as the values with
    no control, `untouched` (B, N), show, is it held to what the loads alone cause.
    """
    limits = problem.limit_upper
    suspects = suspects.clone()
    problem.system.by_limit(suspects)["voltage"].fill_(False)
    if not len(rows := indices(suspects.any(1))):
        return limits
    part = problem.take(rows)
    alone = gauge.take(rows).in_the_dark().read(part, _without_pv(part)).tail
    overloaded = suspects[rows] & (alone > part.limit_upper)
    eased = torch.where(untouched[rows] > (1 + _BY_VOLTAGE) * alone, 1.001 * alone, NO_LIMIT)
    eased = torch.where(overloaded, eased, part.limit_upper)
    # If even that stands in the way, q_c for other limits adds to the loads' current.
    held = part.limit_upper > torch.cat([limit.upper for limit in problem.system.limits])
    wider = eased.maximum((1 + _BY_VOLTAGE) * alone)
    return limits.index_copy(0, rows, torch.where(suspects[rows] & held, wider, eased))


@torch.no_grad()
def beyond_relief(problem: Problem, x: Tensor, reading: Reading) -> Tensor:
    """(B, N) bool: the limits that stay passed from x on, if all inverters do all they can.

    This first-order estimate spares the solver the plain cases, which it is slow to give up on.
    """
    system, network = problem.system, problem.system.limit_network
    excess = reading.tail - problem.limit_upper
    if not (len(system.limits) > 1 and (system.by_limit(excess)["rating"] > 0).any()):
        return excess > torch.inf
    presumed, curtailment, _, loads = system.split(x)
    along, across = system.wedge
    room = torch.where(across > 0, system.rating.minimum(presumed * along / across), system.rating)
    supplying = torch.cat([presumed, curtailment, room * system.split(problem.free)[2], loads], 1)
    injections = [problem.injection(trial) for trial in (x, _without_pv(problem), supplying)]
    current, flowing = solve_currents(network, torch.cat(injections), 1e-8)
    phasor, dark, supplied = network.bus_phasor(current).tensor_split(3)
    unit = phasor.conj() / magnitude(phasor)
    relief = ((phasor - dark) * unit).real.clamp(min=0) + ((supplied - phasor) * unit).real.abs()
    return (excess > 1.2 * relief) & flowing.view(3, -1).all(0)[:, None]


def _without_pv(problem: Problem) -> Tensor:
    size = problem.system.inverters
    return torch.nn.functional.pad(problem.rest[:, size:], (size, 0))


def warn_of_overload(loading: Tensor, names: tuple[str, ...], max_loading: float | None) -> bool:
    """Warn if any of `loading` (B, branches) is above its limit. Returns whether it is."""
    limit = max_loading or 1.0
    if not loading.numel() or (worst := float(loading.max())) <= limit + _NOTICED:
        return False
    branch = names[int(loading.amax(0).argmax())]
    remedy = (
        "the loads alone cause that, and no inverter can relieve it"
        if max_loading
        else "pass max_loading=1.0 (--max-loading 1) to keep the ratings"
    )
    warnings.warn(
        f"a plan overloads {branch!r}, at {worst:.1%} of its rating; {remedy}. plan.loading has "
        "every branch, and this layer will not warn of an overload again",
        stacklevel=2,
    )
    return True
