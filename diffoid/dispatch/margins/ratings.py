"""Overloads that no control need answer for: those that the loads alone cause."""

import torch
from torch import Tensor

from diffoid.dispatch.limits import NO_LIMIT
from diffoid.dispatch.problem import Problem
from diffoid.grid.flow import magnitude, solve_currents

BY_VOLTAGE = 1.2  # the most by which a load's current grows just because PV moves its voltage
_ROOM = 1.001  # above the loads' own current, so that a solver has an inside to work in


def eased_for_loads(
    upper: Tensor, suspects: Tensor, dark: Tensor, untouched: Tensor, room: float = _ROOM
) -> Tensor:
    """The limits `upper` (B, N), without those `suspects` that are passed in the `dark`.

    Only where the PV makes such a branch worse, as the values with no control show, is it still
    held: to `room` times what the loads alone cause.
    """
    held = torch.where(untouched > BY_VOLTAGE * dark, room * dark, NO_LIMIT)
    return torch.where(suspects & (dark > upper), held, upper)


def without_pv(problem: Problem) -> Tensor:
    """x (B, n) in the dark."""
    rest = problem.system.split(problem.rest)
    return rest._replace(presumed=torch.zeros_like(rest.presumed)).join()


@torch.no_grad()
def beyond_relief(problem: Problem, x: Tensor, excess: Tensor) -> Tensor:
    """(B, N) bool: the limits that x passes by an `excess` which all inverters cannot remove.

    This first-order estimate spares the solver the plain cases, which it is slow to give up on.
    """
    system, network = problem.system, problem.system.limit_network
    start, (along, across) = system.split(x), system.power_factor_cone
    room = system.rating.minimum(start.presumed * along / across)
    room = torch.where(across > 0, room, system.rating) * system.split(problem.free).reactive
    trials = x, without_pv(problem), start._replace(reactive=room).join()
    current, flowing = solve_currents(network, torch.cat([*map(problem.injection, trials)]), 1e-8)
    phasor, dark, supplied = network.bus_phasor(current).tensor_split(3)
    unit = phasor.conj() / magnitude(phasor)
    relief = ((phasor - dark) * unit).real.clamp(min=0) + ((supplied - phasor) * unit).real.abs()
    return (excess > BY_VOLTAGE * relief) & flowing.view(3, -1).all(0)[:, None]
