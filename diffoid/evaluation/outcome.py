"""What came of a plan, and what that costs."""

from dataclasses import dataclass, field

import torch
from torch import Tensor

from diffoid import _checks as checks
from diffoid._checks import TensorLike
from diffoid._defaults import OVERLOAD_PRICE
from diffoid._record import Record
from diffoid.dispatch.envelopes.envelope import Envelope
from diffoid.dispatch.plan import Plan


@dataclass(frozen=True, eq=False, kw_only=True)
class Outcome(Record):
    """M outcomes for each of a batch (...) of plans. `outcome[index]` indexes that batch.

    A voltage collapse must never look cheap, so it counts as the worst that could happen: every
    bus is 1 pu over its upper limit and as far under its lower one as it can be, all the
    apparent power of the loads and inverters is lost, and each branch carries all of it that can
    pass there, at half the voltage.

    Attributes:
        voltage: (..., M, N) in pu.
        overvoltage: (..., M) in pu, the sum over the buses of max(|V| - V_max, 0).
        undervoltage: (..., M) in pu, the sum of max(V_min - |V|, 0).
        over_limit: (..., M) bool; some bus is more than 1e-6 pu above its limit.
        loading: (..., M, B) of each of `feeder.branch_names`; 1 is its rating.
        losses: (..., M) in kW.
        curtailed: (..., M, H) the power in kW that was really curtailed, by plan and curves.
        output, reactive: (..., M, H) what the inverters delivered, in kW and kvar.
        converged: (..., M) False where the voltage collapsed, or where it is `unsettled`.
        plan: the plan or the envelope, or None.
        curve_curtailed, curve_reactive: (..., M, H) the part of `curtailed` and `reactive` that
            is paid for as it is used: that of the curves and of an envelope. 0 with neither.
        unsettled: (..., M) bool; the curves reached no steady state, which counts as a collapse.
        taps: (..., M, R) the positions of `feeder.regulator_names`; live ones settle anew in each.
        hunting: (..., M) bool; they never do. Such an outcome has not `converged`, but is no
            collapse: it is scored at one of the positions that they pass through.
    """

    voltage: Tensor
    overvoltage: Tensor
    undervoltage: Tensor = field(default_factory=lambda: torch.zeros(()))
    over_limit: Tensor
    loading: Tensor = field(default_factory=lambda: torch.zeros(0))
    losses: Tensor
    curtailed: Tensor
    output: Tensor
    reactive: Tensor
    converged: Tensor
    plan: Plan | Envelope | None
    curve_curtailed: Tensor = field(default_factory=lambda: torch.zeros((), device="cpu"))
    curve_reactive: Tensor = field(default_factory=lambda: torch.zeros((), device="cpu"))
    unsettled: Tensor = field(default_factory=lambda: torch.tensor(False))
    taps: Tensor = field(default_factory=lambda: torch.zeros(0))
    hunting: Tensor = field(default_factory=lambda: torch.tensor(False))

    @property
    def _batch(self) -> Tensor:
        return self.converged.any(-1)

    def cost(
        self,
        overvoltage_price: TensorLike = 2000.0,
        *,
        loss_price: TensorLike = 1.0,
        curtailment_price: TensorLike = 0.5,
        selection_price: TensorLike = 0.9,
        undervoltage_price: TensorLike = 0.0,
        overload_price: TensorLike | None = None,
        max_loading: float | None = None,
    ) -> Tensor:
        """(..., M) the cost of one hour: the sum of `cost_parts`."""
        first, *others = self.cost_parts(
            overvoltage_price,
            loss_price=loss_price,
            curtailment_price=curtailment_price,
            selection_price=selection_price,
            undervoltage_price=undervoltage_price,
            overload_price=overload_price,
            max_loading=max_loading,
        ).values()
        return sum(others, first)

    def cost_parts(
        self,
        overvoltage_price: TensorLike = 2000.0,
        *,
        loss_price: TensorLike = 1.0,
        curtailment_price: TensorLike = 0.5,
        selection_price: TensorLike = 0.9,
        undervoltage_price: TensorLike = 0.0,
        overload_price: TensorLike | None = None,
        max_loading: float | None = None,
    ) -> dict[str, Tensor]:
        """The costs "procurement", "losses" and "overvoltage", each (..., M).

        The prices are numbers or (...). They are what the operator pays, and so stay fixed while
        the layer's weights are tuned. Three default to the paper's c_L, c_P and c_z. What curves
        and envelopes curtail or absorb is paid for as it is used, at the same prices as a plan.

        Args:
            overvoltage_price: for each pu of `overvoltage`.
            loss_price: for each kW of losses.
            curtailment_price: for each kW of curtailment that was procured, used or not.
            selection_price: for each kVA of ‖(p_c, q_c)‖ that was procured, as in (2).
            undervoltage_price: for each pu of `undervoltage`. Unless it is the number 0, there is
                a further part, "undervoltage".
            overload_price: for each whole rating by which a branch is above `max_loading`. It is
                2000 where ratings are kept. If they are, or if it is given, there is a further
                part, "overload".
            max_loading: by default that of the plan. With neither, ratings are not kept, and an
                `overload_price` counts from 1.
        """
        plan, losses = self.plan, self.losses

        def price(name: str, value: TensorLike) -> Tensor:
            tensor = checks.as_tensor(name, value, losses.device, minimum=0.0, dtype=losses.dtype)
            checks.batch_shape({name: tensor.shape, "the outcome": losses.shape[:-1]})
            return tensor[..., None]

        each_kw = price("curtailment_price", curtailment_price)
        each_kva = price("selection_price", selection_price)

        def procured(curtailment: Tensor, reactive: Tensor) -> Tensor:
            effort = torch.linalg.vector_norm(
                torch.stack(torch.broadcast_tensors(curtailment, reactive.to(curtailment))), dim=0
            )
            return each_kw * curtailment.sum(-1) + each_kva * effort.sum(-1)

        procurement = procured(self.curve_curtailed, self.curve_reactive)
        if plan is not None and (ahead := plan._response.for_each_scenario().procured):
            procurement = procured(*ahead) + procurement
        parts = {
            "procurement": procurement + torch.zeros_like(losses),
            "losses": price("loss_price", loss_price) * losses,
            "overvoltage": price("overvoltage_price", overvoltage_price) * self.overvoltage,
        }
        if not isinstance(undervoltage_price, int | float) or undervoltage_price:
            each = price("undervoltage_price", undervoltage_price)
            parts["undervoltage"] = each * self.undervoltage
        # `Controls` stand in for a plan in `evaluate`, whose prices name the limit.
        kept = getattr(plan, "max_loading", losses[..., :0])
        if max_loading is None and kept.any():
            max_loading = float(kept.max())
        if overload_price is not None or max_loading is not None:
            limit = price("max_loading", 1.0 if max_loading is None else max_loading)
            each = price(
                "overload_price", OVERLOAD_PRICE if overload_price is None else overload_price
            )
            parts["overload"] = each * (self.loading - limit[..., None]).clamp(min=0).sum(-1)
        return parts
