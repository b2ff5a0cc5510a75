"""Export limits that need no forecast: they hold for any exports between zero and the limits.

On three phases a home that exports less can raise its neighbour's voltage. So the worst case for a
row is a *corner*, with each home at its limit or with no output at all, by the sign of its slope.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from diffoid import _checks as checks
from diffoid._batch import indices
from diffoid._checks import TensorLike
from diffoid._implicit import eager
from diffoid.dispatch.envelopes.layer import EnvelopeLayer
from diffoid.dispatch.envelopes.market import DenseMarket
from diffoid.dispatch.envelopes.prices import clear
from diffoid.dispatch.envelopes.sharing import bracket
from diffoid.dispatch.envelopes.slopes import Slopes
from diffoid.dispatch.margins.limit_set import LimitSet
from diffoid.dispatch.response import ExportLimit, home_load
from diffoid.grid.feeder import Feeder
from diffoid.grid.flow import COLLAPSE

_SAFETY = 1e-5  # pu; a slope near zero can change its sign between two corners
_NEAR = 0.7  # of the room at a row: from here on its own worst corner is sought
_HALVINGS, _CORNER_ROUNDS, _SHARING_ROUNDS = 20, 6, 4
_AT_ONCE = 128  # corners


@eager
@torch.no_grad()
def firm_limits(
    feeder: Feeder,
    load_p: TensorLike,
    load_q: TensorLike,
    *,
    sharing: str = "equal",
    max_loading: float | None = 1.0,
    on_failure: str = "raise",
) -> Tensor:
    """(..., H) export limits in kW that keep the upper voltage limits and the ratings, always.

    They hold at these loads whatever each inverter puts out, from nothing up to its limit. For a
    fallback, give the lightest loads that can occur. They have no graph.

    Args:
        load_p, load_q: (..., L) in kW and kvar.
        sharing, max_loading: as for `EnvelopeLayer`. "efficient" is the largest sum of limits.
        on_failure: where a voltage is too high with no export at all, "raise" a `SolveError`, or
            "mask" it with limits of zero.
    """
    layer = EnvelopeLayer(feeder, sharing=sharing, max_loading=max_loading, on_failure=on_failure)
    call = layer._call(forecast=0.0, load_p=load_p, load_q=load_q, beta=0.5, min_export=0.0)
    rows, slopes = layer._network(call.blank())
    found, reasons = [slopes.rating.new_zeros(0, len(slopes.rating))], []
    for request in call.chunks(1) if all(call.batch) else ():
        corners = _Corners(rows, slopes, request.load_p, request.load_q, _phases(rows))
        reasons.append(corners.start())
        found.append(0 * slopes.rating[None] if reasons[-1] else corners.limits(sharing)[None])
    if any(reasons) and on_failure == "raise":
        failed = torch.tensor([bool(reason) for reason in reasons]).reshape(call.batch)
        raise checks.batch_error("the firm limits", failed, [each for each in reasons if each])
    return torch.cat(found).reshape(*call.batch, len(slopes.rating)).to(call.dtype)


@dataclass
class _Corners:
    """The search for one instance. It collects the corners that are the worst for some row."""

    rows: LimitSet
    slopes: Slopes
    load_p: Tensor  # (1, L)
    load_q: Tensor
    exporting: Tensor  # (C, H) bool

    def start(self) -> str:
        """Set the bounds, or say why no limits can keep them."""
        rows, none = self.rows, torch.zeros_like(self.slopes.rating)
        flow = rows.feeder.power_flow(0.0, 0.0, self.load_p, self.load_q, on_failure="mask")
        if not (flow.converged | flow.hunting).all():
            return COLLAPSE
        self._base = self._values(none, self.exporting).amax(0)
        # Between two corners a live regulator may be one step short of moving.
        step = rows.inner.settler.largest_step if rows.inner.live else 0.0
        bounds = rows.upper - _SAFETY - step * ~rows.is_rating
        self._bounds = bounds.maximum(
            self._base + 1e-9
        )  # a branch that the loads overload gets no worse
        if ((self._base > rows.upper) & ~rows.is_rating).any():
            values = self._base.masked_fill(rows.is_rating, 0)
            remedy = "; no home exports, so check the source and the loads, or ease the limit"
            return f"infeasible: {rows.explain(values, rows.upper, remedy)}"
        return ""

    def limits(self, sharing: str) -> Tensor:
        rating = self.slopes.rating
        shape = rating if sharing == "proportional" else rating.max().expand_as(rating)
        limit = self._scaled(shape)
        for _ in range(_SHARING_ROUNDS if sharing == "efficient" else 0):
            better = self._scaled(self._largest_sum(limit))
            limit = better if better.sum() > limit.sum() else limit
        return limit

    def _scaled(self, shape: Tensor) -> Tensor:
        """(H,): the largest share of `shape` that holds in every corner, within the ratings."""

        def limit_at(share: Tensor) -> Tensor:
            return (share * shape).minimum(self.slopes.rating)

        def holds(share: Tensor) -> Tensor:
            return (self._values(limit_at(share), self.exporting) <= self._bounds).all()

        share = shape.new_ones(())
        for _ in range(_CORNER_ROUNDS):
            share = share if holds(share) else bracket(holds, share, _HALVINGS)[0]
            if not self._add_worst_corners(limit_at(share)):
                return limit_at(share)
        return limit_at(bracket(holds, share, _HALVINGS)[0])

    def _add_worst_corners(self, limit: Tensor) -> bool:
        """Follow the slopes from each row's worst corner. Returns whether that passes a bound."""
        for _ in range(_CORNER_ROUNDS):
            highest, corner = self._values(limit, self.exporting).max(0)
            near = indices(self.slopes.worst_of_each_group(self._nearness(highest)[None])[0])
            found = [
                self._uphill(limit, rows, corner[rows])
                for rows in near.split(_AT_ONCE)
                if len(rows)
            ]
            if not found:
                break
            values = self._values(limit, new := torch.cat(found).unique(dim=0))
            worse = (values > highest + _SAFETY / 100)[:, near].any(1) | (
                values > self._bounds
            ).any(1)
            self.exporting = torch.cat([self.exporting, new[worse]])
            if (values > self._bounds).any():
                return True
            if not worse.any():
                break
        return False

    def _nearness(self, highest: Tensor) -> Tensor:
        return highest - self._base - _NEAR * (self._bounds - self._base)

    def _uphill(self, limit: Tensor, rows: Tensor, corners: Tensor) -> Tensor:
        """(K, H) bool: the homes whose output raises each of `rows`, at its corner."""
        most = (limit + home_load(self.rows.inner, self.load_p)).relu().minimum(self.slopes.rating)
        with torch.inference_mode(False), torch.enable_grad():
            # Just inside the corner, so that no cap hides a slope.
            pv = (most * (1e-6 + (1 - 2e-6) * self.exporting[corners].double())).requires_grad_()
            values = self._flows(torch.full_like(limit, torch.inf), pv)
            return torch.autograd.grad(values.gather(1, rows[:, None].clone()).sum(), pv)[0] >= 0

    def _largest_sum(self, limit: Tensor) -> Tensor:
        """(H,) on the linear network around `limit`, counting only what raises each row."""
        slopes, rating = self.slopes, self.slopes.rating
        passed = self._values(rating, self.exporting).amax(0) - self._bounds
        highest = self._values(limit, self.exporting).amax(0)
        watched = slopes.worst_of_each_group(torch.stack([passed, self._nearness(highest)]))
        if not len(rows := indices(watched.any(0))):
            return rating
        own = (slopes.at(rows[None])[0] / slopes.scale[rows, None]).relu()
        need = (highest - self._bounds)[rows] / slopes.scale[rows] + own @ (rating - limit)
        size, one = rating.mean(), torch.ones_like(rating)[None, None]
        market = DenseMarket(rating * one / size, one, one / 20, need / size, own)
        return rating - size * market.relief(market.taken(clear(market, 0 * need)[0]))[0]

    def _values(self, limit: Tensor, exporting: Tensor) -> Tensor:
        """(C, N) in the corners `exporting` (C, H)."""
        parts = exporting.split(_AT_ONCE)
        return torch.cat([self._flows(limit, part * self.slopes.rating) for part in parts])

    def _flows(self, limit: Tensor, pv: Tensor) -> Tensor:
        loads = (load.clone().expand(1, len(pv), -1) for load in (self.load_p, self.load_q))
        curves, count = self.rows.inner.circuit.curves, len(self.rows.upper)
        return self.rows.values(ExportLimit(limit[None]), curves, pv[None], *loads)[0, :count].T


def _phases(rows: LimitSet) -> Tensor:
    """(C, H), the corners to start from: nobody, all, each phase alone, and all but that phase."""
    network = rows.network
    doubled = torch.view_as_real(network.port_open.square()).T @ network.inverter_share.mH
    angle = torch.atan2(doubled[1], doubled[0])
    phase = (angle * (3 / torch.pi)).round() % 6  # the two legs of a centre tap are one phase
    alone = phase.unique()[:, None] == phase
    return torch.cat([alone, ~alone, alone[:1] | True, alone[:1] & False]).unique(dim=0)
