"""Joint scenarios of PV and load on the AC network, and the CVaR of what the limits bound."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import torch
from torch import Tensor

from diffoid._batch import Batched
from diffoid._implicit import eager, refuse_second_derivative
from diffoid.dispatch.limits import RatingLimit, bounded_values
from diffoid.dispatch.plan import respond
from diffoid.dispatch.system import System
from diffoid.grid.feeder import internals
from diffoid.grid.flow import magnitude, sweep
from diffoid.risk.hinge import tail_mass
from diffoid.risk.measures import exact_measures

_POWERS = {"forecast": "scenarios", "load_p": "load_p_scenarios", "load_q": "load_q_scenarios"}
# From a power flow in the tail, each sweep leaves about a tenth of a scenario's error. A fixed
# number makes the result smooth, and the same in any batch.
_SWEEPS = 3
_ROUGH, _COLLAPSING = 1.5e-3, 0.05  # pu, the change in the last sweep; a rough one gets more
_PIECE_VALUES = {"cpu": 150_000, "gpu": 20_000_000}
_NEGLIGIBLE = 1e-8  # of the largest gradient: what a limit that does not bind passes back


@dataclass
class JointScenarios(Batched):
    """S equally likely scenarios for each instance, in kW and kvar."""

    pv: Tensor  # (B, S, H)
    load_p: Tensor  # (B, S, L)
    load_q: Tensor  # (B, S, L)
    mass: Tensor  # (B, 1), S(1 - β)

    @classmethod
    def of(cls, given: Mapping[str, Tensor]) -> Self | None:
        """From the layer's arguments. What has no scenarios is at its forecast in each."""
        counts = [given[name].shape[1] for name in _POWERS.values() if name in given]
        if not counts:
            return None
        pv, load_p, load_q = (
            given[drawn] if drawn in given else given[name][:, None].expand(-1, counts[0], -1)
            for name, drawn in _POWERS.items()
        )
        return cls(pv, load_p, load_q, tail_mass(given["beta"], counts[0])[:, None])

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

    def cvar(self, system: System, x: Tensor, start: Tensor) -> Tensor:
        """(B, N): the CVaR (8) of each value that `system.limits` bound, under the plan x (B, 3H).

        `start` (B, P) holds the ports' voltages in a typical scenario of the tail.
        """
        powers = self.pv, self.load_p, self.load_q
        cvar = self._mean(_Largest.apply(system, self._tail_size(), x, start, *powers))
        if not (rating := _unbalanced_ratings(system)):
            return cvar
        # A branch's loading is that of its worst conductor in each scenario, whose CVaR is higher.
        sizes = [len(system.limits[0].upper), len(rating.branch), len(rating.branches)]
        buses, rows, branches = cvar.split(sizes, 1)
        rows = rows + (branches - rating.by_branch(rows))[:, rating.branch]
        return torch.cat([buses, rows], 1)

    def cvar_of_pv(self) -> Tensor:
        """(B, H), each house's own."""
        return self._mean(self.pv.mT.topk(self._tail_size()).values)

    def _mean(self, largest: Tensor) -> Tensor:
        """(B, N): the CVaR from the largest values (B, N, K), descending."""
        mass = self.mass.repeat_interleave(largest.shape[1], 0)
        return exact_measures(largest.flatten(0, 1), mass)[1].view(len(largest), -1)

    def _tail_size(self) -> int:
        return min(self.pv.shape[1], math.floor(float(self.mass.detach().max())) + 1)


def _values(system: System, x: Tensor, start: Tensor, *powers: Tensor) -> Tensor:
    """(B, N, S): what the limits bound in each scenario, once the inverters have responded.

    Where a branch has several conductors, the loadings of whole branches follow.
    """
    network, (pv, load_p, load_q) = system.limit_network, powers
    _, output, reactive = respond(system.feeder, pv, *system.split(x[:, None])[:3])
    injection = network.injection(output, reactive, load_p, load_q)
    linear, voltage, _ = sweep(network, injection, start[:, None], 1)
    current, voltage, change = sweep(network, injection, voltage, _SWEEPS - 1)
    if (rough := (change > _ROUGH) & (change < _COLLAPSING)).any():
        closer = sweep(network, injection, voltage, _SWEEPS)[0]
        current = torch.where(rough[..., None], closer, current)
    if not (settled := change < _COLLAPSING).all():  # further sweeps would give any voltage
        current = torch.where(settled[..., None], current, linear)
    values = bounded_values(system.limits, magnitude(network.bus_phasor(current)))
    if rating := _unbalanced_ratings(system):
        values = torch.cat([values, rating.by_branch(values[..., -len(rating.branch) :])], 2)
    return values.mT


def _unbalanced_ratings(system: System) -> RatingLimit | None:
    rating, balanced = system.limits[-1], internals(system.feeder).circuit.single_phase
    return rating if isinstance(rating, RatingLimit) and not balanced else None


class _Largest(torch.autograd.Function):
    """The largest `_values` (B, N, K), descending, with no graph of all S power flows.

    Only the tails of the few limits that bind have a gradient, and backward replays those alone.
    """

    @staticmethod
    def forward(ctx: Any, system: System, size: int, x: Tensor, start: Tensor, *powers: Tensor):  # type: ignore[no-untyped-def]
        count, width = powers[0].shape[1], max(len(system.limit_network.bus_open), start.shape[1])
        room = max(16, _PIECE_VALUES["cpu" if x.device.type == "cpu" else "gpu"] // width)
        parts = [
            _largest(system, size, room, *part)
            for part in zip(*(t.split(max(1, room // count)) for t in (x, start, *powers)))  # noqa: B905
        ]
        largest, ctx.order = (torch.cat(part) for part in zip(*parts, strict=True))
        ctx.system = system
        ctx.save_for_backward(x, start, *powers)
        return largest

    @staticmethod
    @eager
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        refuse_second_derivative(gradient)
        wanted = ctx.needs_input_grad[2:]
        leaves = [t.detach().requires_grad_(w) for t, w in zip(ctx.saved_tensors, wanted)]  # noqa: B905
        x, start, *powers = leaves
        order, count = ctx.order.flatten(1), powers[0].shape[1]
        weight = gradient.new_zeros(len(x), count).scatter_add_(1, order, gradient.abs().flatten(1))
        size = int((weight > _NEGLIGIBLE * weight.amax(1, keepdim=True)).sum(1).max())
        rows = weight.topk(max(1, size)).indices
        # The scenarios that are left out share one more column, which is then dropped.
        columns = torch.arange(rows.shape[1], device=x.device).expand_as(rows)
        column = rows.new_full(weight.shape, rows.shape[1]).scatter_(1, rows, columns)
        seed = gradient.new_zeros(*gradient.shape[:2], rows.shape[1] + 1)
        seed.scatter_(2, column.gather(1, order).view_as(gradient), gradient)
        with torch.enable_grad():
            picked = (power.take_along_dim(rows[..., None], 1) for power in powers)
            _values(ctx.system, x, start, *picked).backward(seed[..., :-1])
        return None, None, *(leaf.grad for leaf in leaves)


def _largest(
    system: System, size: int, room: int, x: Tensor, start: Tensor, *powers: Tensor
) -> tuple[Tensor, Tensor]:
    """The `size` largest values and their scenarios (B, N, K), from `room` scenarios at a time."""
    values: list[Tensor] = []
    numbers: list[Tensor] = []
    count = powers[0].shape[1]
    for first in range(0, count, room):
        piece = _values(system, x, start, *(power[:, first : first + room] for power in powers))
        values.append(piece)
        numbers.append(first + torch.arange(piece.shape[2], device=x.device).expand_as(piece))
        if first + room >= count or sum(value.shape[2] for value in values) >= 2 * size:
            largest, places = torch.cat(values, 2).topk(size)
            values, numbers = [largest], [torch.cat(numbers, 2).gather(2, places)]
    return values[0], numbers[0]
