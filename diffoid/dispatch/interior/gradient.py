"""The implicit gradient of a solution, from one factorisation of the exact Newton matrix."""

import functools

import torch
from torch import Tensor

from diffoid._implicit import attach
from diffoid._threads import sparing_threads
from diffoid.dispatch.constraints import Constraints, LinearisedConstraints
from diffoid.dispatch.interior.kkt import Solve
from diffoid.dispatch.interior.method import Termination, is_tiny, kkt_solver
from diffoid.dispatch.interior.newton import Linearisation, add_norm_gradient, norm_weights
from diffoid.dispatch.problem import NARROWEST_HINGE, Problem, Status
from diffoid.grid.flow import OperatingPoint, solve_currents
from diffoid.risk.tail import Tail, Widths

# A binding row may be stiffer, but then its rounding error would swamp the losses' curvature.
_STIFFEST = 1e5
_KINK_MARGIN = 30


def attach_gradient(
    problem: Problem, tail: Tail | None, widths: Widths | None, result: Termination
) -> Tensor:
    """The solution x (B, n), with a graph to everything that `problem` and `tail` came from.

    The gradient of the Lagrangian and the constraints are built once more, now with their graph
    and with the multipliers held. The backward pass solves the Newton system for both.
    """
    iterate, solved = result.iterate, result.status == Status.SOLVED
    records = [record for record in (problem, tail) if record is not None]
    tensors = [v for record in records for v in vars(record).values() if isinstance(v, Tensor)]
    if not (torch.is_grad_enabled() and any(tensor.requires_grad for tensor in tensors)):
        return iterate.x

    system, fixed, scale = problem.system, problem.detach(), problem.price_scale()
    network = system.row_network
    # If every variable is free, x needs no graph, and then much else needs none.
    pinned = not problem.free.all()
    x = problem.pin(iterate.x) if pinned else iterate.x
    injection = torch.where(solved[:, None, None], problem.injection(x), 0)
    voltage = torch.where(solved[:, None], result.flow.port_voltage, network.port_open)
    current, _ = solve_currents(network, injection, start=voltage)
    point = OperatingPoint(network, injection, current)
    constraints, weights = Constraints.of(problem), norm_weights(problem, scale)
    rows = LinearisedConstraints(constraints, x, point.voltage)
    newton = Linearisation(fixed, rows.detach(), weights.detach(), iterate)
    stiffest = _STIFFEST * newton.row_dual.maximum(scale) / system.size
    left_out = (1 - stiffest / newton.row_weight).relu_()  # the share of each row's stiffness
    newton.row_weight = newton.row_weight.minimum(stiffest)
    duals = torch.where(solved[:, None], newton.row_dual, 0)
    by_row = rows.row_pull(duals)
    price = point.price(problem.c_L, by_row, torch.where(solved[:, None], result.flow.price, 0))
    pulls = [
        w * norm.dual
        for w, norm in zip(weights.split(system.inverters, 2), newton.norms, strict=True)
    ]
    gradient = add_norm_gradient(
        problem, rows.add_pull(problem.gradient(point, price), duals), pulls
    )
    if system.sharing is not None:
        gradient = gradient + scale * (x @ system.sharing)
    if tail is not None and widths is not None:
        error = newton.gaps.mean(1, keepdim=True) * tail.mass / (scale + problem.c_R[:, None])
        widths = _catch_kinks(widths, error, system.size)
        risk = problem.c_R[:, None] * tail.gradient(problem.level(x), widths)
        gradient = gradient + problem.level_gradient(risk)

    # The closure below must not hold this graph: it is part of it, and a cycle would leak.
    exact = OperatingPoint(network, injection.detach(), current.detach())
    multipliers = price.detach(), by_row.detach()
    risk_terms = None if tail is None or widths is None else (tail.detach(), widths.detach())

    @functools.cache
    def solver() -> Solve:
        hessian = None
        if risk_terms is not None:
            hessian = risk_terms[0].model(fixed.level(iterate.x), risk_terms[1]).hessian
        kkt = kkt_solver(system).at(fixed, exact, multipliers)
        return kkt.factorise(fixed, newton.curvature(hessian), solved)

    def respond(by_x: Tensor, by_row: Tensor) -> tuple[Tensor, Tensor]:
        # A binding row has a huge weight, so its change must come from the Jacobian that K has.
        step, rise = solver()(by_x, by_row)
        change = newton.rows.change(step, rise)
        return step, torch.where(solved[:, None], newton.row_weight * change, 0)

    @sparing_threads(len(scale), is_tiny(problem))
    def pull_back(by_x: Tensor) -> Tensor:
        # One step of the method of multipliers restores the stiffness that K leaves out.
        force = respond(by_x, torch.zeros_like(multipliers[1]))[1]
        force = torch.where(solved[:, None], left_out * force, 0)
        step, more = respond(newton.rows.add_pull(by_x, -force), newton.rows.row_pull(-force))
        return torch.cat([step, force + more], 1)

    x = attach(iterate.x, torch.cat([gradient, rows.values], 1), pull_back)
    return problem.pin(x) if pinned else x


def _catch_kinks(widths: Widths, error: Tensor, size: float) -> Widths:
    """Hinges wide enough to hold each level that sits on a kink, or it would seem free to move.

    A scenario with a small share ends at the very edge of the narrowest hinge, give or take the
    solve's `error` (B, 1). Widening the inner hinges moves the surplus, so the outer grows more.
    """
    least = (_KINK_MARGIN * error.detach()).clamp(min=NARROWEST_HINGE * size)
    return widths.map(
        lambda width, floor: torch.where(width < floor, floor, width), Widths(3 * least, 40 * least)
    )
