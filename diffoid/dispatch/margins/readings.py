"""What a plan does to the limits, beside what the solver sees of it."""

from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from diffoid._batch import Batched
from diffoid.dispatch.limits import bounded_values
from diffoid.dispatch.margins.scenarios import JointScenarios
from diffoid.dispatch.plan import respond
from diffoid.dispatch.problem import Problem
from diffoid.dispatch.system import LIMIT_TOLERANCE
from diffoid.grid.flow import magnitude, solve_currents

STRICT = LIMIT_TOLERANCE / 5  # pu; a solver's own error comes on top
# A CVaR of K scenarios has a standard error of about 0.35 / √K of its margin. Correcting a margin
# to much less than that would cost passes and gain nothing.
_SHARE_OF_MARGIN = 0.1
_FINEST, _COARSEST = 1e-4, 5e-4  # pu
_TRACE = 1e-7  # of a rating, a solver's error


@dataclass
class Reading(Batched):
    """The values (B, N) of `System.limits` under one plan."""

    x: Tensor  # (B, n), the plan as the user gets it
    flowing: Tensor  # (B,) bool, whether the forecast has a power flow
    seen: Tensor  # the magnitudes that the solver bounds
    presumed: Tensor  # at the plan's presumed powers: within the upper limits
    tail: Tensor  # the CVaR, or `presumed` if that is more: within them up to `tolerance`
    forecast: Tensor  # or `presumed` if that is less: within the lower limits
    tolerance: Tensor

    def excess(self, problem: Problem) -> Tensor:
        """(B,), the most by which the plan passes a limit of `problem`."""
        above, below = self.tail - problem.limit_upper, problem.limit_lower - self.forecast
        return above.maximum(below).amax(1)


@dataclass
class Gauge(Batched):
    """Reads a plan at its presumed powers. Only a rating in kVA differs from what a solver sees."""

    def read(self, problem: Problem, x: Tensor) -> Reading:
        network = problem.system.limit_network
        current, flowing = solve_currents(network, problem.injection(x))
        seen = magnitude(network.bus_phasor(current))
        values = bounded_values(problem.system.limits, seen)
        return Reading(x, flowing, seen, values, values, seen, torch.full_like(seen, STRICT))

    def in_the_dark(self) -> Self:
        return self

    def word(self, row: int, violation: str) -> str:
        """The cause of a failure, from that of an upper limit of the instance `row`."""
        return violation


@dataclass
class TailGauge(Gauge):
    """Reads a plan over the scenarios, while the solver works on a typical one of their tail."""

    scenarios: JointScenarios
    forecast: Tensor  # (B, H)
    load_injection: Tensor  # (B, Z, P), as forecast
    least_presumed: Tensor  # (B, H)

    def read(self, problem: Problem, x: Tensor) -> Reading:
        system, network = problem.system, problem.system.limit_network
        _, curtailment, reactive, _ = system.split(x)
        # An inverter curtails all of p_c only from d on, so the least d that fits is the best.
        along, across = system.wedge
        needed = curtailment + reactive.abs() * (across / along)
        presumed = torch.where(
            needed > self.least_presumed + _TRACE * system.rating, needed, self.least_presumed
        )
        plan = torch.cat([presumed, curtailment, reactive], 1)
        _, output, delivered = respond(system.feeder, self.forecast, *system.split(plan)[:3])
        injections = (
            problem.injection(x),
            network.add_output(self.load_injection, presumed - curtailment, reactive),
            network.add_output(self.load_injection, output, delivered),
        )
        current, flowing = solve_currents(network, torch.cat(injections))
        seen, planned, forecast = magnitude(network.bus_phasor(current)).tensor_split(3)
        forecast = torch.where(forecast < planned - 1e-12, forecast, planned)
        planned = bounded_values(system.limits, planned)
        tail = self.scenarios.cvar(system, plan, network.port_voltage(current[: len(x)]))
        tail = torch.where(tail >= planned - 1e-12, tail, planned)
        tolerance = (tail - forecast) * (_SHARE_OF_MARGIN * self.scenarios.mass.rsqrt())
        tolerance = tolerance.clamp(_FINEST, _COARSEST)
        return Reading(plan, flowing[2 * len(x) :], seen, planned, tail, forecast, tolerance)

    def in_the_dark(self) -> Self:
        zeros = torch.zeros_like(self.forecast)
        scenarios = replace(self.scenarios, pv=zeros[:, None].expand_as(self.scenarios.pv))
        return replace(self, scenarios=scenarios, forecast=zeros, least_presumed=zeros)

    def word(self, row: int, violation: str) -> str:
        beta = 1 - float(self.scenarios.mass.detach()[row]) / self.scenarios.pv.shape[1]
        return f"a margin cannot be met: in CVaR at beta = {beta:.4g}, {violation}, or lower beta"


def uncontrolled(problem: Problem) -> Tensor:
    """x (B, n) with no control but the clipping at each inverter's rating."""
    presumed, _, reactive, loads = problem.system.split(problem.rest)
    return torch.cat([presumed, (presumed - problem.system.rating).relu(), reactive, loads], 1)
