"""One SQP subproblem as a `CvxpyLayer`: the inverters exactly, the rest to second order.

Its variable is the step from a centre. Powers are in units of the mean rating, and prices in
units of `Problem.price_scale`, so that its numbers are near 1 on any feeder.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import TypeAlias

import cvxpy as cp
import torch
from cvxpylayers.torch import CvxpyLayer
from torch import Tensor

from diffoid._batch import Batched
from diffoid.dispatch.cone.extension import Extension, PlanVariables
from diffoid.dispatch.cone.solver import ABSENT, ClarabelSolver, Job, refusing_nan
from diffoid.dispatch.constraints import Constraints
from diffoid.dispatch.problem import Problem
from diffoid.dispatch.request import PARAMETER
from diffoid.dispatch.system import System

_WEIGHTLESS = 1e-9  # of the price scale


class Draft:
    """A program while it is written. A network model adds its own part."""

    def __init__(self, system: System) -> None:
        variables = system.variables
        self.unit = float(system.rating.mean())
        self.parameters: dict[str, cp.Parameter] = {}
        self.constraints: list[cp.Constraint] = []
        self.step = cp.Variable(variables)
        self.outputs = {"step": self.step}
        move = cp.multiply(self.parameter("free", variables), self.step)
        self.x = self.parameter("centre", variables) + move
        self.presumed, self.curtailment, self.reactive, loads = system.blocks(self.x)
        self.powers = cp.hstack(
            [self.presumed - self.curtailment, self.reactive, *[loads] * bool(loads.size)]
        )
        self.costs: list[cp.Expression] = []  # that only the program can evaluate, over its scale
        self.objective: cp.Expression = self.parameter("gradient", variables) @ self.step

    def parameter(self, name: str, *shape: int) -> cp.Parameter:
        self.parameters[name] = cp.Parameter(shape)
        return self.parameters[name]

    def output(self, name: str, *shape: int) -> cp.Variable:
        self.outputs[name] = cp.Variable(shape)
        return self.outputs[name]


Declare: TypeAlias = Callable[[Draft], cp.Expression | None]
"""Adds a network to a draft, and returns by how much each of its limits is exceeded."""


@dataclass
class Quadratic(Batched):
    """The smooth part of the objective about a centre, in kW."""

    centre: Tensor  # (B, n)
    gradient: Tensor  # (B, n)
    hessian: Tensor  # (B, n, n)
    penalty: Tensor  # (B,), the price of the largest excess over a limit


class Subproblem:
    """The compiled layer for one structure of problem."""

    def __init__(
        self,
        system: System,
        fair: bool,
        network: Declare,
        extension: Extension | None,
    ) -> None:
        draft = Draft(system)
        self.unit = draft.unit
        _add_regions(draft, system)
        _add_norms(draft, system, fair)
        _add_limits(draft, network(draft))
        if extension is not None:
            _add_extension(draft, system.inverters, extension)
        self.has_cost = bool(draft.costs)
        cost = draft.output("cost")
        draft.constraints.append(cost == sum(draft.costs))
        draft.objective += cost
        self._parameters, self._outputs = list(draft.parameters), list(draft.outputs)
        with torch.device("cpu"), torch.inference_mode(False):
            self._layer = CvxpyLayer(
                cp.Problem(cp.Minimize(draft.objective), draft.constraints),
                list(draft.parameters.values()),
                list(draft.outputs.values()),
                solver=ClarabelSolver(),
            )

    def solve(
        self, problem: Problem, model: Quadratic, others: Mapping[str, Tensor], jobs: list[Job]
    ) -> dict[str, Tensor]:
        """The outputs by name, in the program's units, and zero where a job found nothing.

        `others` holds the values of the extension's parameters and the network's, and the
        "jacobian" of a linearised network.
        """
        values = self._values(problem, model) | dict(others)
        arguments: dict[str, object] = {"jobs": jobs}
        for name in "hessian", "jacobian":
            arguments[name] = values[name].detach().cpu().numpy() if name in values else None
        parameters = (refusing_nan(name, values[name].cpu()) for name in self._parameters)
        outputs = self._layer(*parameters, solver_args=arguments)
        device = model.centre.device
        return {name: value.to(device) for name, value in zip(self._outputs, outputs, strict=True)}

    def _values(self, problem: Problem, model: Quadratic) -> dict[str, Tensor]:
        system, scale, unit = problem.system, problem.price_scale(), self.unit
        free, centre = problem.free, model.centre
        mask = free.to(centre.dtype)
        constraints = Constraints.of(problem)
        bounds, regions = constraints.bounds, constraints.regions
        room = bounds.named(torch.where(bounds.applies, bounds.at(centre) / unit, ABSENT))
        absent = regions.named((~regions.applies).to(centre.dtype))
        cone = regions.named(torch.where(regions.applies, regions.offset / unit, ABSENT))
        hessian = model.hessian * (mask * unit / scale)[:, :, None] * mask[:, None]
        values = {
            "free": mask,
            "centre": centre / unit,
            "hessian": hessian + torch.diag_embed(1 - mask),
            "penalty": model.penalty / scale[:, 0],
            "floor": -room["floor"],
            "ceiling": room["ceiling"],
            "cone_room": torch.stack([cone["injecting"], cone["absorbing"]], 1),
            "radius": system.rating / unit * (1 + absent["rating"]),
            "cost_weight": 1 / scale[:, 0],
        }

        # A norm with no weight would leave its bound adrift. Its cone is switched off, and its
        # slope joins the gradient, which keeps the derivative in the weight.
        effort, movable = system.setpoints(centre), system.setpoints(free)
        on = problem.group > _WEIGHTLESS * scale
        values["group_weight"] = torch.where(on, problem.group / scale, 1)
        values["group_centre"] = effort * on[:, None] / unit
        values["group_free"] = (movable & on[:, None]).to(centre.dtype)
        by_p, by_q = (_direction(effort) * (problem.group * ~on)[:, None]).unbind(1)
        if problem.c_F is not None:
            weight, curtailment = problem.c_F[:, None], system.split(centre).curtailment
            on = weight > _WEIGHTLESS * scale
            values["fair_weight"] = torch.where(on, weight / scale, 1)[:, 0]
            values["fair_centre"] = curtailment * on / unit
            values["fair_free"] = (system.split(free).curtailment & on).to(centre.dtype)
            by_p = by_p + weight * ~on * _direction(curtailment - curtailment.mean(1, True))
        slopes = system.from_setpoints(torch.stack([by_p, by_q], 1))
        values["gradient"] = (model.gradient + slopes) * mask / scale
        return values


def _direction(vectors: Tensor) -> Tensor:
    return torch.nn.functional.normalize(vectors.detach(), dim=1, eps=1e-6)


def _add_regions(draft: Draft, system: System) -> None:
    """(14c) to (14f), and (14i)."""
    size, variables = system.inverters, draft.step.size
    along, across = system.power_factor_cone.cpu().numpy()
    output = draft.presumed - draft.curtailment
    opening, lean = cp.multiply(along, output), cp.multiply(across, draft.reactive)
    draft.constraints += [
        draft.step >= draft.parameter("floor", variables),
        draft.step <= draft.parameter("ceiling", variables),
        cp.vstack([lean - opening, -lean - opening]) <= draft.parameter("cone_room", 2, size),
        cp.SOC(draft.parameter("radius", size), cp.vstack([output, draft.reactive])),
    ]


def _add_norms(draft: Draft, system: System, fair: bool) -> None:
    """The group norm (2) and the fairness term."""
    size, (_, step_p, step_q, _) = system.inverters, system.blocks(draft.step)
    moved = cp.multiply(draft.parameter("group_free", 2, size), cp.vstack([step_p, step_q]))
    effort = cp.Variable(size)
    draft.constraints.append(cp.SOC(effort, draft.parameter("group_centre", 2, size) + moved))
    draft.objective += draft.parameter("group_weight", size) @ effort
    if fair:
        moved = cp.multiply(draft.parameter("fair_free", size), step_p)
        curtailment = draft.parameter("fair_centre", size) + moved
        unfairness, mean = cp.Variable(), cp.Variable()
        draft.constraints += [
            mean == cp.sum(curtailment) / size,
            cp.SOC(unfairness, curtailment - mean),
        ]
        draft.objective += draft.parameter("fair_weight") * unfairness


def _add_limits(draft: Draft, excess: cp.Expression | None) -> None:
    """(13e), made elastic: a program with limits that cannot be met still has an answer."""
    slack = draft.output("slack")
    draft.constraints.append(slack >= 0)
    draft.objective += draft.parameter("penalty") * slack
    if excess is not None:
        limits = excess <= slack
        draft.constraints.append(limits)
        draft.outputs["multipliers"] = limits.dual_variables[0]


def _add_extension(draft: Draft, size: int, extension: Extension) -> None:
    # Variables of their own, since a user's parameter may not multiply the centre.
    plan, own = (
        cp.Variable((3, size)),
        cp.vstack([draft.presumed, draft.curtailment, draft.reactive]),
    )
    terms = extension._apply(PlanVariables(*(draft.unit * plan[part] for part in range(3))))
    draft.constraints += [plan == own, *terms.constraints]
    draft.parameters |= {PARAMETER + name: value for name, value in terms.parameters.items()}
    if terms.costs:
        cost = draft.output("own_cost")
        draft.constraints.append(sum(terms.costs) / draft.unit <= cost)
        draft.costs.append(draft.parameter("cost_weight") * cost)
