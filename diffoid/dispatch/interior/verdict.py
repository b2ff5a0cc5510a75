"""The status of an iterate, from its own residuals."""

import torch
from torch import Tensor

from diffoid.dispatch.interior.newton import NewtonSystem
from diffoid.dispatch.problem import Status
from diffoid.dispatch.system import LIMIT_TOLERANCE

_STALLED_TOLERANCE = 1e-6  # accepted once rounding keeps the residual from falling


def judge(
    newton: NewtonSystem,
    prices: Tensor,
    dual_error: Tensor,
    flow_error: Tensor,
    before: Tensor,
    tolerance: float,
) -> tuple[Tensor, Tensor]:
    """The status and the residual (B,). `before` is the residual of the last iterate.

    The residual is the largest error relative to `prices` (B,), the mean rating, or 0.01 pu.
    """
    system, count, elastic = newton.problem.system, newton.count, newton.elastic
    size, per_unit = system.size, system.row_scale.repeat(2)
    local, voltage = newton.misfit.abs().split_with_sizes([count - elastic, elastic], 1)
    voltage_error = torch.cat([voltage / per_unit, flow_error[:, None]], 1).amax(1)
    turns = [
        (norm.misfit * norm.y * (norm.weight / prices[:, None, None]).clamp_(max=1)).flatten(1)
        for norm in newton.norms
    ]
    gap = newton.gaps.amax(1) / (0.3 * size * prices)
    errors = [
        torch.cat([local, *turns], 1).abs_().amax(1) / size,
        voltage_error * 100,
        dual_error / prices,
        gap,
    ]
    if newton.hinges is not None:
        errors.append(newton.hinges.error(size) / 100)
    residual = torch.stack(errors).amax(0).nan_to_num_(1.0, 1.0)
    # The largest gap may pause on its way down, and that is not rounding.
    stalled = (residual > 0.9 * before) & (3 * gap < residual)
    converged = residual <= torch.where(stalled, _STALLED_TOLERANCE, tolerance)

    # Once the gap is small beside the price of the stretch, no plan can remove the stretch.
    stretch = newton.iterate.slack[:, count:]
    penalty = (stretch * newton.row_dual[:, count - elastic :]).sum(1)
    worst = torch.nn.functional.pad(stretch / per_unit, (0, 1)).amax(1)
    doubt = newton.mu * newton.gaps.shape[1] + dual_error * (size * system.inverters)
    hopeless = (doubt < penalty / 100) & (voltage_error < worst / 100)
    infeasible = (hopeless | converged) & (worst > LIMIT_TOLERANCE / 2)
    status = torch.where(converged, Status.SOLVED, Status.NOT_CONVERGED)
    return torch.where(infeasible, Status.INFEASIBLE, status), residual
