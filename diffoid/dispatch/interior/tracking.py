"""The power flow and its adjoint, which follow the iterate by a few sweeps in each iteration."""

from dataclasses import dataclass

import torch
from torch import Tensor

from diffoid._batch import Batched
from diffoid.dispatch.problem import Problem
from diffoid.grid.flow import OperatingPoint, largest, sweep

_GAIN, _MOST_SWEEPS = 0.02, 40
_SETTLED = 1e-13


@dataclass
class TrackedFlow(Batched):
    port_voltage: Tensor  # (B, P)
    feedback: Tensor  # (B, P), the adjoint power flow less its seed
    price: Tensor  # (B, P), see `OperatingPoint.price`


@dataclass
class FlowTerms:
    """What the network adds to the optimality conditions at one x."""

    current: Tensor  # (B, P)
    magnitudes: Tensor  # (B, M)
    gradient: Tensor  # (B, n), of the linear costs, the losses and the limits at their prices
    extremes: Tensor  # (3, B, 1): the last change of a voltage and of the adjoint, the top price


def follow(
    problem: Problem, flow: TrackedFlow, x: Tensor, row_price: Tensor, sweeps: int
) -> FlowTerms:
    """Move `flow` towards x (B, n), where the magnitudes have the prices `row_price` (B, M)."""
    network, injection, before = problem.system.row_network, problem.injection(x), flow.port_voltage
    current, flow.port_voltage, change = sweep(network, injection, before, sweeps)
    if problem.system.sparse_kkt or not network.is_dense:
        # A long feeder contracts slowly, and sweeps cost little beside its other work.
        goal, each = (_GAIN * largest(flow.port_voltage - before)).clamp(min=_SETTLED), sweeps
        while sweeps < _MOST_SWEEPS and (change > goal / each).any():
            current, flow.port_voltage, change = sweep(network, injection, flow.port_voltage, each)
            sweeps += each
    point = OperatingPoint(network, injection, current)
    seed = point.seed(problem.c_L, row_price)
    adjoint = seed + flow.feedback
    for _ in range(sweeps):
        before, adjoint = adjoint, point.adjoint_step(adjoint, seed)
    flow.feedback, flow.price = adjoint - seed, point.adjoint_price(adjoint)
    gradient = problem.gradient(point, flow.price)
    sizes = largest(torch.stack([adjoint - before, flow.price]))
    return FlowTerms(current, point.voltage, gradient, torch.cat([change[None], sizes])[..., None])
