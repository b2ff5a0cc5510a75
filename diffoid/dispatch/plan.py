"""The result of a dispatch."""

from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from diffoid._record import Record
from diffoid.dispatch.response import Procurement


def _left_out() -> Tensor:
    return torch.zeros(0, dtype=torch.float64)


@dataclass(frozen=True, eq=False, kw_only=True)
class Plan(Record):
    """A batch (...) of dispatches. Powers are in kW and kvar, and voltages in pu.

    An element that failed procures no control, and carries no gradient. The exception is an
    inexact relaxation, which keeps its values so that its gap and bound can be read.
    `plan[index]` indexes the batch of every field.

    Attributes:
        presumed: (..., H) the available power d that the plan presumes.
        curtailment: (..., H) p_c. The planned output is `presumed - curtailment`.
        reactive: (..., H) q_c; negative is absorbed. It is 0 for an inverter whose file fixes its
            kvar or power factor, which keeps giving those.
        selected: (..., H) bool, the inverters from which control is procured.
        presumed_load_p, presumed_load_q: (..., L) the loads that the plan presumes. They
            differ from the forecast only where load scenarios were given.
        voltage: (..., N) magnitudes at the presumed powers.
        phasor: (..., N) the same as complex numbers.
        voltage_cvar: (..., N) with risk="voltage", the CVaR of each voltage over the scenarios, or
            `voltage` if that is higher. Otherwise `voltage`.
        loading: (..., B) of each of `feeder.branch_names` at the presumed powers; 1 is its rating.
        losses: (...) at the presumed powers.
        var, cvar: (...) of the plan's surplus in kW; 0 without scenarios or with risk="voltage".
            The CVaR is exact. With smoothing, the VaR is averaged over nearby scenarios, so that
            it has a slope in β.
        objective: (...) the exact value of (13a) at the plan. From a relaxation, a lower bound on
            the AC plan's, up to the bias of the smoothing.
        v_max_price, v_min_price: (..., N) by how much the objective would fall for each pu by
            which that bus's limit were eased. No graph.
        loading_price: (..., B) the same for each whole rating more that a branch could carry.
        max_loading: (...) the share of the ratings that the plan keeps to; 0 if it ignores them.
        taps: (..., R) the positions of `feeder.regulator_names`. Live ones settle there with the
            plan in place, and gradients hold them fixed.
        solved: (...) bool.
        status: nested lists (...) of strings, or one string. Each is "solved", or starts with
            "infeasible", "not converged", "voltage collapse", "hunting" or "inexact" and gives the
            cause.
        optimal: (...) bool. False also where a solved plan is safe, but comes from a fallback or
            from margins that still moved. It then costs more than it must, and its prices and
            gradients may mislead.
        solves: (...) how many times the solver ran for it.
        residual: (...) the relative error left in the optimality conditions.
        relaxation_gap: (...) the losses in kW that a relaxation invented; 0 on the AC network.
        rank_gap: (...) the SDP's second eigenvalue of V over its first; otherwise 0.
    """

    presumed: Tensor
    curtailment: Tensor
    reactive: Tensor
    selected: Tensor
    presumed_load_p: Tensor
    presumed_load_q: Tensor
    voltage: Tensor
    phasor: Tensor
    losses: Tensor
    var: Tensor
    cvar: Tensor
    objective: Tensor
    v_max_price: Tensor
    v_min_price: Tensor
    solved: Tensor
    status: Any
    residual: Tensor
    relaxation_gap: Tensor
    rank_gap: Tensor
    voltage_cvar: Tensor = field(default_factory=_left_out)
    loading: Tensor = field(default_factory=_left_out)
    loading_price: Tensor = field(default_factory=_left_out)
    max_loading: Tensor = field(default_factory=_left_out)
    taps: Tensor = field(default_factory=_left_out)
    optimal: Tensor = field(default_factory=_left_out)
    solves: Tensor = field(default_factory=_left_out)

    @property
    def _batch(self) -> Tensor:
        return self.solved

    @property
    def _response(self) -> Procurement:
        return Procurement(self.presumed, self.curtailment, self.reactive)
