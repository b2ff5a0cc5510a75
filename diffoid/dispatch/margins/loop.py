"""The CVaR loop: setpoints whose response keeps each voltage and loading within its limit.

A solver works on a model of the problem, and the scenarios on the AC network tell the truth. The
difference between the two at a limit is its *margin*. The loop solves the model with each limit
moved by its margin, measures the margins again, and repeats until they stay. They hardly depend on
the setpoints, so few solves are needed. Each keeps its graph, so the gradient is that of the
setpoints that are returned.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from diffoid._batch import Batched, indices
from diffoid.dispatch.problem import Status

_FREE_SOLVES = 10  # after these, bounds only tighten, and any setpoints that hold will do
_MOST_SOLVES = 16
_DOUBT = 1.25  # times the real excess: a model that passes its bounds by more is no proof
_UNSETTLED, STILL_MOVING = Status.NOT_CONVERGED, "the margins still move"
_HALVINGS = 6  # of the last resort's share, which so ends within 2% of the least that holds
_BINDING = 1e-5  # pu; an interior-point solver ends nearer than this to a bound that binds


@dataclass
class Trial(Batched):
    """Setpoints for B instances, and what they do at M upper limits, in pu."""

    setpoints: Tensor  # (B, n)
    status: Tensor  # (B,) of Status
    modelled: Tensor  # (B, M) as the solver sees them
    real: Tensor  # (B, M) on the AC network, in CVaR where there are scenarios
    over: Tensor  # (B, M) tolerance: `real` may end twice this far above its limit
    under: Tensor  # (B, M) the same below a limit that binds
    price: Tensor  # (B, M) the fall of the objective for each pu more
    residual: Tensor  # (B,)
    own_cost: Tensor  # (B,) of an extension
    cause: Tensor  # (B,) of a failure: its place in `Program.causes`, or -1
    optimal: Tensor  # (B,) bool, set by the loop
    solves: Tensor  # (B,) likewise

    @classmethod
    def unsolved(cls, setpoints: Tensor, *rows: Tensor) -> "Trial":
        """From `modelled`, `real`, `over` and `under`."""
        modelled, real, over, under = rows
        zero = real.new_zeros(len(real))
        none, price = zero.long(), torch.zeros_like(real)
        status = none + Status.NOT_CONVERGED
        fields = price, zero, zero, none - 1, zero.bool(), none
        return cls(setpoints, status, modelled, real, over, under, *fields)

    def updated(self, rows: Tensor, other: "Trial", better: Tensor) -> "Trial":
        """With `other` at `rows`, for those of its instances that are `better`."""
        solves = self.solves.index_add(0, rows, other.solves)
        if len(chosen := indices(better)) < len(solves):
            other = self.put(rows[chosen], other.take(chosen))
        return replace(other, solves=solves)


@dataclass
class Program(Batched, ABC):
    """One kind of control: a model that can be solved, and the response that checks it."""

    limits: Tensor  # (B, M) in pu
    causes: list[str]  # of failures, shared by all parts of the batch; the first is STILL_MOVING

    @abstractmethod
    def solve(self, bounds: Tensor, last: Trial) -> Trial:
        """The cheapest setpoints that keep `modelled` within `bounds`, or else come nearest."""

    def blame(self, trial: Trial, causes: Mapping[int, str]) -> None:
        """Record the `causes` of the failures of some instances."""
        for row, cause in causes.items():
            trial.cause[row] = len(self.causes)
            self.causes.append(cause)


def keep_limits(program: Program, idle: Trial) -> Trial:
    """The last setpoints that kept the limits, starting from what `idle` inverters do.

    Errors are counted in tolerances. Up to 1 needs no correction, and up to 2 is accepted once one
    has been made. A correction fades in between the two, so that plans do not jump.
    """
    result = trial = idle
    places = torch.arange(len(idle.real), device=idle.real.device)
    held, eased, gain = idle.optimal & False, idle.optimal & False, torch.ones_like(idle.real)
    bounds = idle.modelled + (program.limits - idle.real)
    for number in range(_MOST_SOLVES):
        last, trial = trial, program.solve(bounds, trial)
        solved, miss = trial.status == Status.SOLVED, trial.real - program.limits
        excess, waste = (miss / trial.over).amax(1), _waste(trial, miss, bounds)
        holds = solved & (excess <= 2)
        optimal = solved & (excess <= (2 if number else 1)) & (waste <= 1 + eased)
        apparent = (trial.modelled - bounds).amax(1)
        doubted = (trial.status == Status.INFEASIBLE) & (apparent > miss.amax(1).relu() * _DOUBT)

        found = replace(trial, optimal=optimal, solves=torch.ones_like(trial.status))
        found.status = found.status.masked_fill(moving := (solved & ~holds) | doubted, _UNSETTLED)
        found.cause = found.cause.masked_fill(moving, 0)
        result, patient = result.updated(places, found, holds | ~held), number < _FREE_SOLVES
        if not len(rows := indices(doubted | (solved & ~(optimal if patient else holds)))):
            break

        gain = _secant_gain(last, trial, miss, gain) if patient else 2 * gain.clamp(min=1)
        gain = torch.where(solved[:, None], gain, 1)
        move = trial.modelled - gain * miss - bounds
        # Easing a bound lets others be passed anew. Among many limits that would never end, so
        # it is done only while the room that is left unused matters.
        easing = torch.where(solved, (waste - 1).clamp(0, 1) * patient, 1)
        tightening = torch.where(solved & (number == 0), (excess.maximum(waste) - 1).clamp(0, 1), 1)
        bounds = bounds + torch.where(move > 0, easing[:, None], tightening[:, None]) * move
        held, eased = held | holds, (easing > 0) & (easing < 1)
        if len(rows) < len(places):
            program, trial = program.take(rows), trial.take(rows)
            state = places, held, eased, gain, bounds
            places, held, eased, gain, bounds = (each[rows] for each in state)
    return result


def last_resort(program: Program, measure: Callable[[Tensor], Trial]) -> Trial:
    """The least share (B,) of the most control that keeps the limits, found with no model at all.

    No margin helps where the model has a slope's sign wrong, as for a current that the scenarios
    spread past its rating in both directions. The result is safe, but not optimal.
    """

    def holds(trial: Trial) -> Tensor:
        return (trial.real <= program.limits).all(1) & (trial.status == Status.SOLVED)

    share = torch.ones_like(program.limits[:, 0])
    with torch.no_grad():
        for number in range(_HALVINGS if holds(measure(share)).any() else 0):
            less = share - 0.5 ** (number + 1)
            share = torch.where(holds(measure(less)), less, share)
    trial = measure(share)
    return replace(trial, status=torch.where(holds(trial), Status.SOLVED, Status.INFEASIBLE))


def _waste(trial: Trial, miss: Tensor, bounds: Tensor) -> Tensor:
    """(B,): the mean room, in tolerances, that is left unused at the bounds that bind."""
    slack = bounds - trial.modelled
    binding = slack < _BINDING
    unused = torch.where(binding, (-miss - slack).relu() / trial.under, 0)
    return unused.sum(1) / binding.sum(1).clamp(min=1)


def _secant_gain(last: Trial, trial: Trial, miss: Tensor, gain: Tensor) -> Tensor:
    """(B, M): how far the model must move for each pu that the real value should.

    Curves, taps and scenarios with little to shed make that more than 1. One step shows it only
    roughly, as other limits move too, so it at most doubles.
    """
    moved, followed = trial.modelled - last.modelled, trial.real - last.real
    telling = moved.abs() > miss.abs() / 4 + 1e-12
    slope = torch.where(telling, followed / torch.where(telling, moved, 1), 1)
    return 1 / slope.maximum(0.5 / gain.clamp(min=1))
