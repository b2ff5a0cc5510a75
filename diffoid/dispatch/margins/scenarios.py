"""Joint scenarios of PV and load, and the CVaR of what the limits bound under a response."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from diffoid._batch import Batched
from diffoid._implicit import eager, refuse_second_derivative
from diffoid.dispatch.margins.limit_set import LimitSet
from diffoid.dispatch.request import Request
from diffoid.dispatch.response import Response
from diffoid.grid.control.curves import Curves
from diffoid.risk.hinge import tail_mass
from diffoid.risk.measures import exact_measures

_PIECE_VALUES = {"cpu": 200_000, "gpu": 20_000_000}  # what stays in a cache, or fills a device
_LEAST_PIECE = 96  # scenarios
_NEGLIGIBLE = 1e-8  # of the largest gradient: what a limit that does not bind passes back


@dataclass
class JointScenarios(Batched):
    """S equally likely scenarios for each instance, in kW and kvar."""

    pv: Tensor  # (B, S, H)
    load_p: Tensor  # (B, S, L)
    load_q: Tensor  # (B, S, L)
    mass: Tensor  # (B, 1), S(1 - β)

    @classmethod
    def of(cls, request: Request) -> Self:
        """What has no scenarios is at its forecast in each. With none at all, S is 1."""
        count = max(1, request.scenario_count)
        pv, load_p, load_q = (
            forecast[:, None].expand(-1, count, -1) if drawn is None else drawn
            for forecast, drawn in (
                (request.forecast, request.scenarios),
                (request.load_p, request.load_p_scenarios),
                (request.load_q, request.load_q_scenarios),
            )
        )
        return cls(pv, load_p, load_q, tail_mass(request.beta, count)[:, None])

    def in_the_dark(self) -> Self:
        return replace(self, pv=self.pv.new_zeros(()).expand_as(self.pv))

    def typical_tail(self) -> list[Tensor]:
        """The PV (B, H) and loads (B, L) to expect when the net export is at its CVaR.

        It is a linear regression on the net export. A mean over the tail would jump whenever a
        scenario enters it.
        """
        export = self.pv.sum(2) - self.load_p.sum(2)
        export = export - export.mean(1, keepdim=True)
        height = exact_measures(export.topk(self._tail_size()).values, self.mass)[1]
        weights = export * height / (export.square().sum(1, keepdim=True) + 1e-12)
        weights = weights[:, None] + 1 / export.shape[1]
        return [(weights @ power)[:, 0] for power in (self.pv, self.load_p, self.load_q)]

    def cvar(self, limits: LimitSet, response: Response, curves: Curves | None = None) -> Tensor:
        """(B, N): the CVaR (8) of each row of `limits`, under a `response` (B, H)."""

        def values(pv: Tensor, load_p: Tensor, load_q: Tensor, *setpoints: Tensor) -> Tensor:
            return limits.values(type(response)(*setpoints), curves, pv, load_p, load_q)

        device = "cpu" if self.pv.device.type == "cpu" else "gpu"
        room = max(_LEAST_PIECE, _PIECE_VALUES[device] // max(len(limits.upper), self.pv.shape[2]))
        tensors = self.pv, self.load_p, self.load_q, *vars(response).values()
        cvar = self._mean(_Largest.apply(values, self._tail_size(), room, *tensors))
        if not (limits.rating and limits.by_conductor):
            return cvar
        # A branch's loading is that of its worst conductor in each scenario, whose CVaR is higher.
        rating = limits.rating
        buses, rows, branches = cvar.split(
            [limits.buses, len(rating.branch), len(rating.branches)], 1
        )
        rows = rows + (branches - rating.by_branch(rows))[:, rating.branch]
        return torch.cat([buses, rows], 1)

    def cvar_of_pv(self) -> Tensor:
        """(B, H), each home's own."""
        return self._mean(self.pv.mT.topk(self._tail_size()).values)

    def beta(self, row: int) -> float:
        return 1 - float(self.mass.detach()[row]) / self.pv.shape[1]

    def _mean(self, largest: Tensor) -> Tensor:
        """(B, N): the CVaR from the largest values (B, N, K), descending."""
        mass = self.mass.repeat_interleave(largest.shape[1], 0)
        return exact_measures(largest.flatten(0, 1), mass)[1].view(len(largest), -1)

    def _tail_size(self) -> int:
        return min(self.pv.shape[1], math.floor(float(self.mass.detach().max())) + 1)


class _Largest(torch.autograd.Function):
    """The `size` largest `values` (B, N, K), descending, with no graph of all S power flows.

    Only the tails of the few limits that bind have a gradient, and backward replays those alone.
    The tensors are three powers (B, S, ·) and then setpoints; `room` scenarios run at a time.
    """

    @staticmethod
    def forward(ctx: Any, values: Callable[..., Tensor], size: int, room: int, *tensors: Tensor):  # type: ignore[no-untyped-def]
        pieces = zip(*(t.split(max(1, room // tensors[0].shape[1])) for t in tensors), strict=True)
        if tensors[0].is_cpu and tensors[0].shape[1] <= room and not any(ctx.needs_input_grad):
            # numpy sorts with vector instructions, in half the time that topk takes.
            ordered = (np.sort(values(*piece).numpy())[..., : -size - 1 : -1] for piece in pieces)
            return torch.from_numpy(np.concatenate([part.copy() for part in ordered]))
        parts = [_largest(values, size, room, *piece) for piece in pieces]
        largest, ctx.order = (torch.cat(part) for part in zip(*parts, strict=True))
        ctx.values = values
        ctx.save_for_backward(*tensors)
        return largest

    @staticmethod
    @eager
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        refuse_second_derivative(gradient)
        wanted = ctx.needs_input_grad[3:]
        leaves = [t.detach().requires_grad_(w) for t, w in zip(ctx.saved_tensors, wanted)]  # noqa: B905
        order, count = ctx.order, leaves[0].shape[1]
        size = gradient.abs()
        matters = size > _NEGLIGIBLE * size.flatten(1).amax(1)[:, None, None]
        matters[0, 0, 0] = True  # so that the gradients are zeros, and not None
        instance, row, rank = matters.nonzero(as_tuple=True)
        # Each scenario that matters is replayed once, as an instance of its own.
        replayed, place = (instance * count + order[instance, row, rank]).unique(
            return_inverse=True
        )
        seed = gradient.new_zeros(len(replayed), gradient.shape[1])
        seed[place, row] = gradient[instance, row, rank]
        instance, scenario = replayed // count, replayed % count
        with torch.enable_grad():
            powers = (power[instance, scenario, None] for power in leaves[:3])
            values = ctx.values(*powers, *(setpoint[instance] for setpoint in leaves[3:]))
            values.backward(seed[..., None])
        return None, None, None, *(leaf.grad for leaf in leaves)


def _largest(
    function: Callable[..., Tensor], size: int, room: int, *tensors: Tensor
) -> tuple[Tensor, Tensor]:
    """The `size` largest values and their scenarios (B, N, K), from `room` scenarios at a time."""
    values: list[Tensor] = []
    numbers: list[Tensor] = []
    count = tensors[0].shape[1]
    if count <= room:
        return function(*tensors).topk(size)
    for first in range(0, count, room):
        piece = function(*(power[:, first : first + room] for power in tensors[:3]), *tensors[3:])
        values.append(piece)
        numbers.append(first + torch.arange(piece.shape[2], device=piece.device).expand_as(piece))
        if first + room >= count or sum(value.shape[2] for value in values) >= 2 * size:
            largest, places = torch.cat(values, 2).topk(size)
            values, numbers = [largest], [torch.cat(numbers, 2).gather(2, places)]
    return values[0], numbers[0]
