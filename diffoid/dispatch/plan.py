"""The result of a dispatch."""

from dataclasses import dataclass
from typing import Any

from torch import Tensor

from diffoid._record import Record


@dataclass(frozen=True, eq=False, kw_only=True)
class Plan(Record):
    """A batch (...) of dispatches. Powers are in kW and kvar, and voltages in pu.

    An element that failed procures no control, and carries no gradient. The exception is an
    inexact relaxation, which keeps its values so that its gap and bound can be read.
    `plan[index]` indexes the batch of every field.

    Attributes:
        presumed: (..., H) the available power d that the plan presumes.
        curtailment: (..., H) p_c. The planned output is `presumed - curtailment`.
        reactive: (..., H) q_c; negative is absorbed.
        selected: (..., H) bool, the inverters that are called on.
        presumed_load_p, presumed_load_q: (..., L) the loads that the plan presumes. They
            differ from the forecast only where load scenarios were given.
        voltage: (..., N) magnitudes at the presumed powers.
        phasor: (..., N) the same as complex numbers.
        losses: (...) at the presumed powers.
        var, cvar: (...) of the plan's surplus in kW; 0 without scenarios. The CVaR is exact. With
            smoothing, the VaR is averaged over nearby scenarios, so that it has a slope in β.
        objective: (...) the exact value of (13a) at the plan. From a relaxation, a lower bound on
            the AC plan's, up to the bias of the smoothing.
        v_max_price, v_min_price: (..., N) by how much the objective would fall for each pu by
            which that bus's limit were eased. No graph.
        solved: (...) bool.
        status: nested lists (...) of strings, or one string. Each is "solved", or starts with
            "infeasible", "not converged", "voltage collapse" or "inexact" and gives the cause.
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

    @property
    def _batch(self) -> Tensor:
        return self.solved
