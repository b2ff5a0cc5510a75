"""What SQP works on, and where each instance stands between two iterations."""

from dataclasses import dataclass

import torch
from torch import Tensor

from diffoid._batch import Batched
from diffoid.dispatch.cone.conic import ConicPoint, Ending
from diffoid.dispatch.problem import Problem, Risk, Status
from diffoid.grid.flow import solve_currents

_FAR = 0.25  # pu from the voltages with nothing connected


class Parameters(Batched):
    """The values (B, ...) of the user's parameters, as attributes."""

    def __init__(self, values: dict[str, Tensor]) -> None:
        vars(self).update(values)


@dataclass
class Instances(Batched):
    problem: Problem
    risk: Risk | None
    parameters: Parameters


@dataclass
class State(Batched):
    x: Tensor  # (B, n)
    current: Tensor  # (B, P) of the AC flow at x; a relaxation does not keep it up
    cost: Tensor  # (B,), no less than the program's own "cost" at x; inf at first
    slack: Tensor  # (B,) kW, the largest excess over a limit that the program allows at x
    residual: Tensor  # (B,)
    status: Tensor  # (B,)
    damping: Tensor  # (B,)
    iterations: Tensor  # (B,) so far

    # Of the last program:
    multipliers: Tensor  # (B, 2M)
    watched: Tensor  # (B, 2M) bool, the limits that it held
    penalty: Tensor  # (B,)
    expected: Tensor  # (B, n), the Lagrangian's smooth gradient at its answer, as it foresaw it
    error: Tensor  # (B,) of its solve
    arrived: Tensor  # (B,) bool, whether x is its answer and not short of it
    reusable: Tensor  # (B,) bool, whether the next solve may start from its answer


@dataclass
class Progress:
    """The state of each instance, with its last cone program's own answer."""

    state: State
    points: list[ConicPoint | None]
    endings: list[Ending]  # Clarabel's last

    @classmethod
    def start(cls, problem: Problem) -> "Progress":
        x, current, flowing = _starting_point(problem)
        limits = x.new_zeros(len(x), 2 * len(problem.system.rows))
        zero = torch.zeros_like(problem.c_L)
        state = State(
            x=x,
            current=current,
            cost=zero + torch.inf,
            slack=zero,
            residual=zero + 1,
            status=torch.where(flowing, Status.NOT_CONVERGED, Status.COLLAPSE),
            damping=zero + 1,
            iterations=zero,
            multipliers=limits,
            watched=limits > 0,
            penalty=zero,
            expected=torch.zeros_like(x),
            error=zero + 1,
            arrived=zero > 0,
            reusable=zero > 0,
        )
        return cls(state, [None] * len(x), [Ending.FOUND] * len(x))

    def unsettled(self) -> Tensor:
        """(B,) bool, the instances for which more iterations could find an answer."""
        hopeful = [ending in (Ending.FOUND, Ending.STALLED) for ending in self.endings]
        return (self.state.status == Status.NOT_CONVERGED) & self.state.arrived.new_tensor(hopeful)


def _starting_point(problem: Problem) -> tuple[Tensor, Tensor, Tensor]:
    """x inside the inverters' regions, its currents, and whether there is an AC flow at all."""
    system, network = problem.system, problem.system.network
    x = problem.pin((problem.lower + problem.upper) / 2)
    middle, can_curtail = system.split(x), system.split(problem.free).curtailment
    current = torch.zeros_like(problem.load_injection[:, 0])
    flowing = content = torch.zeros_like(can_curtail[:, 0])
    # Far above the limits a weak feeder is past its nose, where more power lowers the voltage.
    for share in (1.0, 0.3, 0.1, 0.0):
        output = problem.kept_output().lerp(middle.presumed.minimum(system.rating), share)
        trial = middle._replace(curtailment=(middle.presumed - output) * can_curtail).join()
        found, converged = solve_currents(network, problem.injection(trial))
        better = (converged & ~content)[:, None]
        x, current = torch.where(better, trial, x), torch.where(better, found, current)
        flowing = flowing | converged
        content = content | (converged & ((found @ network.bus_impedance).abs().amax(1) < _FAR))
        if content.all():
            break
    return x, current, flowing
