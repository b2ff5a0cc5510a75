"""Operating envelopes as a torch module."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from diffoid import _checks as checks
from diffoid._batch import indices
from diffoid._checks import TensorLike
from diffoid._implicit import eager
from diffoid.dispatch.base import Layer
from diffoid.dispatch.envelopes.envelope import Envelope
from diffoid.dispatch.envelopes.program import Homes, detail
from diffoid.dispatch.envelopes.sharing import SHARINGS
from diffoid.dispatch.envelopes.slopes import Slopes
from diffoid.dispatch.envelopes.supply import Exports
from diffoid.dispatch.margins.limit_set import LimitSet
from diffoid.dispatch.margins.loop import STILL_MOVING, Trial, keep_limits
from diffoid.dispatch.margins.ratings import eased_for_loads
from diffoid.dispatch.margins.scenarios import JointScenarios
from diffoid.dispatch.problem import Status
from diffoid.dispatch.request import Call, EnvelopeRequest
from diffoid.dispatch.response import ExportLimit, home_load, unordered
from diffoid.dispatch.system import LIMIT_TOLERANCE
from diffoid.grid.feeder import Feeder
from diffoid.grid.flow import COLLAPSE, solve_currents

# A CVaR ends up to four times this share of the largest excess with no envelope below its limit,
# and so the energy lost is right to about as much. The bounds on that tolerance are in pu.
_SHARE_OF_EXCESS, _FINEST, _COARSEST = 1.5e-3, 2.5e-6, 2.5e-5
_STEPS = 4  # from a home's largest export to its least; more cost more on days that were not seen
_LEAST_WEIGHT = 1e-6  # of the mean: a home that counts for nothing still sheds no more than helps


class EnvelopeLayer(Layer[EnvelopeRequest, Envelope]):
    """Export limits for each home that keep the CVaR of each voltage and loading within its limit.

    It solves a batch on the device of its inputs, and is differentiable in every tensor that it is
    given. The scenarios run on the AC network, with the feeder's own curves and live regulators.

    Args:
        sharing: "efficient" loses the least energy. "equal" gives all homes one limit in kW, and
            "proportional" one share of their ratings, each within its own floor and ceiling.
        max_loading: the share of each line's and transformer's rating that may be used, in CVaR.
            None ignores the ratings.
        on_failure: "raise" a `SolveError`, or "mask": flag the element in `envelope.solved`, put
            its limits at `min_export`, and give it no gradient.
    """

    control, risk, _subject = "envelopes", "voltage", "the envelope"
    _options = ("sharing", "max_loading", "on_failure")

    def __init__(
        self,
        feeder: Feeder,
        *,
        sharing: str = "efficient",
        max_loading: float | None = 1.0,
        on_failure: str = "raise",
    ) -> None:
        super().__init__(feeder, on_failure, max_loading)
        checks.require_choice("sharing", sharing, SHARINGS)
        self.sharing = sharing

    @property
    def tunable(self) -> tuple[str, ...]:
        """The arguments that move its limits, and that training may learn."""
        return ("beta", "weights") if self.sharing == "efficient" else ("beta",)

    @eager
    def forward(
        self,
        forecast: TensorLike,
        scenarios: TensorLike | None,
        load_p: TensorLike,
        load_q: TensorLike,
        *,
        beta: TensorLike = 0.9,
        load_p_scenarios: TensorLike | None = None,
        load_q_scenarios: TensorLike | None = None,
        min_export: TensorLike = 0.0,
        max_export: TensorLike | None = None,
        weights: TensorLike | None = None,
    ) -> Envelope:
        """The envelopes of a batch (...). Leading dimensions broadcast.

        Args:
            forecast, scenarios: (..., H) and (..., S, H) available power in kW.
            load_p, load_q: (..., L) in kW and kvar.
            beta: a number or (...), the level of the CVaR. Each bus is over its limit in at most
                1 - β of the scenarios.
            load_p_scenarios, load_q_scenarios: (..., S, L). Row s of these and of `scenarios` is
                one joint scenario. A forecast counts only for what has no scenarios.
            min_export, max_export: numbers or (..., H), the floor and the ceiling of each limit in
                kW. The default ceiling is the inverter's rating, or the floor if that is more.
            weights: (..., H), how much each home's lost energy counts; by default 1.
        """
        call = self._call(
            forecast=forecast,
            scenarios=scenarios,
            load_p=load_p,
            load_q=load_q,
            beta=beta,
            load_p_scenarios=load_p_scenarios,
            load_q_scenarios=load_q_scenarios,
            min_export=min_export,
            max_export=max_export,
            weights=weights,
        )
        envelope = self._answer(call)
        self._warn_of_overload(envelope.loading_cvar, envelope.solved)
        return envelope

    def _call(self, **arguments: Any) -> Call[EnvelopeRequest]:
        call = Call(EnvelopeRequest, self.feeder, **arguments)
        call.require_at_most("min_export", "max_export")
        return call

    def _values_held(self, request: EnvelopeRequest) -> int:
        homes, rows = request.forecast.shape[1], len(self._network(request)[0].upper)
        return 16 * homes * max(request.scenario_count, 16) + 64 * rows

    def _may_act(self, request: EnvelopeRequest) -> Tensor:
        homes = self._homes(request)
        return _binds(homes) | (homes.output - homes.load > homes.exports.ceiling[:, None]).any(
            (1, 2)
        )

    def _solve(self, request: EnvelopeRequest) -> Envelope:
        homes = self._homes(request)
        untouched, tolerance = homes.untouched, homes.tolerance
        idle = Trial.unsolved(homes.guard(), untouched, untouched, tolerance, tolerance)
        binds = _binds(homes)
        idle.status, idle.optimal = idle.status.masked_fill(~binds, Status.SOLVED), ~binds
        result = _solved(homes, idle, binds, idle)
        if (failed := result.status != Status.SOLVED).any():
            # PV that relieves a branch of its loads may have to be shed for another limit.
            known = homes.rows, homes.scenarios, homes.exports.ceiling, untouched, homes.limits
            before, homes = homes, replace(homes, limits=_eased(*known, failed[:, None]))
            result = _solved(homes, idle, (homes.limits > before.limits).any(1), result)
        if len(rows := indices(result.status != Status.SOLVED)):
            safe = homes.take(rows).towards_the_floor(result.setpoints[rows])
            result = result.updated(rows, safe, rows >= 0)
        return self._envelope(request, homes, result)

    def _network(self, request: EnvelopeRequest) -> tuple[LimitSet, Slopes]:
        if (device := request.beta.device) not in self._prepared:
            with torch.inference_mode(False), torch.no_grad():  # it outlives this call
                limits = LimitSet.of(self.feeder, device, self.max_loading)
                self._prepared[device] = limits, Slopes(limits)
        return self._prepared[device]

    def _homes(self, request: EnvelopeRequest) -> Homes:
        rows, slopes = self._network(request)
        scenarios, floor = JointScenarios.of(request), request.min_export
        curves, ceiling = rows.inner.circuit.curves, request.max_export
        ceiling = slopes.rating.maximum(floor) if ceiling is None else ceiling
        untouched = scenarios.cvar(rows, ExportLimit(ceiling), curves)
        limits = rows.upper.expand_as(untouched)
        limits = _eased(rows, scenarios, ceiling, untouched, limits, untouched > limits)

        load = home_load(rows.inner, scenarios.load_p)
        output = unordered(rows.inner, scenarios.pv)[0]
        if curves is not None and curves.export_limit is not None:
            output = output.minimum((curves.export_limit.to(load) + load).relu())
        weights = torch.ones_like(floor) if request.weights is None else request.weights
        weights = (weights + 1e-100) / (weights + 1e-100).mean(1, keepdim=True)
        tolerance = _SHARE_OF_EXCESS * (untouched - limits).amax(1, keepdim=True)
        return Homes(
            limits=limits,
            causes=[STILL_MOVING],
            rows=rows,
            slopes=slopes,
            sharing=self.sharing,
            scenarios=scenarios,
            output=output,
            load=load,
            exports=Exports.of(output, load, floor, ceiling, _STEPS + detail(output.shape[1])),
            weights=weights.clamp(min=_LEAST_WEIGHT),
            untouched=untouched,
            tolerance=tolerance.clamp(_FINEST, _COARSEST).expand_as(limits),
        )

    def _envelope(self, request: EnvelopeRequest, homes: Homes, result: Trial) -> Envelope:
        rows, scenarios, inner = homes.rows, homes.scenarios, homes.rows.inner
        status = result.status.masked_fill(_collapses(homes), Status.COLLAPSE)
        solved, limit, cvar = status == Status.SOLVED, result.setpoints, result.real
        messages = ["solved"] * len(solved)
        for row in (failed := indices(~solved).tolist()):
            collapsed = status[row] == Status.COLLAPSE
            messages[row] = COLLAPSE if collapsed else homes.causes[int(result.cause[row])]
        limit = torch.where(solved[:, None], limit, request.min_export)

        response, powers = (
            ExportLimit(limit[:, None]),
            (scenarios.pv, scenarios.load_p, scenarios.load_q),
        )
        delivery = _, output, _ = response.deliver(inner, *powers[:2])
        if (curves := inner.circuit.curves) is not None:
            output = response.under_curves(self.feeder, curves, powers, delivery)[0].p
        curtailed = (unordered(inner, scenarios.pv)[0] - output).mean(1)
        weights = torch.ones_like(limit) if request.weights is None else request.weights
        price = result.price * (weights.detach().mean(1) * solved)[:, None]
        loading = loading_price = limit.new_zeros(len(limit), len(self.feeder.branch_names))
        if rows.rating:
            loading = rows.rating.by_branch(cvar[:, rows.buses :]) / rows.per_unit
            loading_price = loading_price.index_add(
                1, rows.rating.branch, price[:, rows.buses :] * rows.per_unit
            )
        envelope = Envelope(
            export_limit=limit,
            curtailed=curtailed,
            objective=(weights * curtailed).sum(1),
            voltage_cvar=cvar[:, : rows.buses] * rows.network.supplied[: rows.buses],
            loading_cvar=loading,
            v_max_price=price[:, : rows.buses],
            loading_price=loading_price,
            max_loading=torch.full_like(
                request.beta, rows.rating.max_loading if rows.rating else 0.0
            ),
            solved=solved,
            status=messages,
            optimal=solved & result.optimal,
            solves=result.solves,
        )
        if not len(failed):
            return envelope
        return envelope._map(
            lambda value: torch.where(
                solved.view(-1, *[1] * (value.ndim - 1)), value, value.detach()
            )
        )


def _solved(homes: Homes, idle: Trial, chosen: Tensor, result: Trial) -> Trial:
    """`result`, with the CVaR loop's in the `chosen` (B,) instances."""
    if not len(rows := indices(chosen)):
        return result
    if len(rows) < len(chosen):
        homes, idle = homes.take(rows), idle.take(rows)
    return result.updated(rows, keep_limits(*homes.focused(idle)), rows >= 0)


def _eased(
    rows: LimitSet,
    scenarios: JointScenarios,
    ceiling: Tensor,
    untouched: Tensor,
    limits: Tensor,
    suspects: Tensor,
) -> Tensor:
    """`limits` (B, N), without the ratings among `suspects` that the loads alone overload."""
    suspects = suspects & rows.is_rating
    if not (rows.rating and len(some := indices(suspects.any(1)))):
        return limits
    response, curves = ExportLimit(ceiling[some]), rows.inner.circuit.curves
    dark = scenarios.take(some).in_the_dark().cvar(rows, response, curves)
    eased = eased_for_loads(limits[some], suspects[some], dark, untouched.detach()[some])
    return limits.index_copy(0, some, eased)


def _binds(homes: Homes) -> Tensor:
    return (homes.untouched > homes.limits + LIMIT_TOLERANCE).any(1)


@torch.no_grad()
def _collapses(homes: Homes) -> Tensor:
    """(B,): where the mean loads have no power flow, even with the homes' own PV."""
    network, scenarios = homes.rows.network, homes.scenarios
    output = homes.output.mean(1).minimum(homes.load.mean(1).relu())
    loads = scenarios.load_p.mean(1), scenarios.load_q.mean(1)
    return ~solve_currents(network, network.injection(output, 0 * output, *loads), 1e-6)[1]
