"""What a plan does when it meets the PV power that really comes."""

from dataclasses import dataclass, field

import torch
from torch import Tensor

from diffoid import _checks as checks
from diffoid._checks import TensorLike
from diffoid._implicit import eager
from diffoid._record import Record
from diffoid.dispatch.plan import Plan
from diffoid.dispatch.system import LIMIT_TOLERANCE
from diffoid.grid.control.curves import Curves
from diffoid.grid.control.flow import controlled_flow
from diffoid.grid.control.response import headroom
from diffoid.grid.feeder import Feeder


@dataclass(frozen=True, eq=False, kw_only=True)
class Outcome(Record):
    """M outcomes for each of a batch (...) of plans. `outcome[index]` indexes that batch.

    A voltage collapse must never look cheap, so it counts as the worst that could happen: every
    bus is 1 pu over its upper limit and as far under its lower one as it can be, and all the
    apparent power of the loads and inverters is lost.

    Attributes:
        voltage: (..., M, N) in pu.
        overvoltage: (..., M) in pu, the sum over the buses of max(|V| - V_max, 0).
        undervoltage: (..., M) in pu, the sum of max(V_min - |V|, 0).
        over_limit: (..., M) bool; some bus is more than 1e-6 pu above its limit.
        losses: (..., M) in kW.
        curtailed: (..., M, H) the power in kW that was really curtailed, by plan and curves.
        output, reactive: (..., M, H) what the inverters delivered, in kW and kvar.
        converged: (..., M) False where the voltage collapsed, or where it is `unsettled`.
        plan: what was procured, or None.
        curve_curtailed, curve_reactive: (..., M, H) the curves' part of `curtailed` and
            `reactive`; 0 with no curves.
        unsettled: (..., M) bool; the curves reached no steady state, which counts as a collapse.
        taps: (..., M, R) the positions of `feeder.regulator_names`; live ones settle anew in each.
        hunting: (..., M) bool; they never do. Such an outcome has not `converged`, but is no
            collapse: it is scored at one of the positions that they pass through.
    """

    voltage: Tensor
    overvoltage: Tensor
    undervoltage: Tensor = field(default_factory=lambda: torch.zeros(()))
    over_limit: Tensor
    losses: Tensor
    curtailed: Tensor
    output: Tensor
    reactive: Tensor
    converged: Tensor
    plan: Plan | None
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
    ) -> Tensor:
        """(..., M) the cost of one hour: the sum of `cost_parts`."""
        first, *others = self.cost_parts(
            overvoltage_price,
            loss_price=loss_price,
            curtailment_price=curtailment_price,
            selection_price=selection_price,
            undervoltage_price=undervoltage_price,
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
    ) -> dict[str, Tensor]:
        """The costs "procurement", "losses" and "overvoltage", each (..., M).

        The prices are numbers or (...). They are what the operator pays, and so stay fixed while
        the layer's weights are tuned. Three default to the paper's c_L, c_P and c_z. What curves
        curtail or absorb is procured as it is used, at the same prices as a plan.

        Args:
            overvoltage_price: for each pu of `overvoltage`.
            loss_price: for each kW of losses.
            curtailment_price: for each kW of curtailment that was procured, used or not.
            selection_price: for each kVA of ‖(p_c, q_c)‖ that was procured, as in (2).
            undervoltage_price: for each pu of `undervoltage`. Unless it is the number 0, there is
                a further part, "undervoltage".
        """
        plan, losses = self.plan, self.losses

        def price(name: str, value: TensorLike) -> Tensor:
            tensor = checks.as_tensor(name, value, losses.device, minimum=0.0, dtype=losses.dtype)
            checks.batch_shape({name: tensor.shape, "the outcome": losses.shape[:-1]})
            return tensor[..., None]

        each_kw = price("curtailment_price", curtailment_price)
        each_kva = price("selection_price", selection_price)

        def procured(curtailment: Tensor, reactive: Tensor) -> Tensor:
            effort = torch.linalg.vector_norm(torch.stack([curtailment, reactive]), dim=0)
            return each_kw * curtailment.sum(-1) + each_kva * effort.sum(-1)

        procurement = procured(self.curve_curtailed, self.curve_reactive)
        if plan is not None:
            booked = procured(plan.curtailment[..., None, :], plan.reactive[..., None, :])
            procurement = booked + procurement
        parts = {
            "procurement": procurement + torch.zeros_like(losses),
            "losses": price("loss_price", loss_price) * losses,
            "overvoltage": price("overvoltage_price", overvoltage_price) * self.overvoltage,
        }
        if not isinstance(undervoltage_price, int | float) or undervoltage_price:
            each = price("undervoltage_price", undervoltage_price)
            parts["undervoltage"] = each * self.undervoltage
        return parts


@eager
def simulate(
    feeder: Feeder,
    plan: Plan | None,
    pv: TensorLike,
    load_p: TensorLike,
    load_q: TensorLike,
    *,
    curves: Curves | None = None,
    on_failure: str = "raise",
) -> Outcome:
    """Run a batch (...) of plans against M outcomes each, on the AC network, differentiably.

    An inverter curtails what exceeds its planned output, but never more than was procured. Its
    output is capped at its rating, and q_c is clipped to what it can deliver at that output.

    Curves then act on top: volt-watt and the export limit cap that output, and volt-var adds to
    that reactive power. Their steady state is found together with the power flow.

    Args:
        plan: None books nothing.
        pv: (..., M, H) the available power in kW. For one outcome each, pass `pv[..., None, :]`.
        load_p, load_q: (..., L), or (..., M, L) with as many dimensions as `pv` and the plans'
            batch together have, in kW and kvar.
        curves: the inverters' local control, such as `feeder.curves`.
        on_failure: "raise" a `SolveError` on voltage collapse or curves that do not settle, or
            "mask" those outcomes.
    """
    device, dtype = checks.placement(plan and plan.presumed, pv, load_p, load_q)
    inverters, loads = (len(feeder.inverter_names), "inverter"), (len(feeder.load_names), "load")
    presumed, curtailment, reactive = (
        checks.as_tensor(
            f"plan.{name}", 0.0 if plan is None else getattr(plan, name), device, size=inverters
        ).unsqueeze(-2)
        for name in ("presumed", "curtailment", "reactive")
    )
    available = checks.as_tensor("pv", pv, device, size=inverters, minimum=0.0)
    if available.ndim < 2:
        raise ValueError(
            f"pv has shape {tuple(available.shape)}, not (..., M, {inverters[0]}); "
            "for one outcome, pass pv[..., None, :]"
        )
    batch = checks.batch_shape({"plan": presumed.shape[:-2], "pv": available.shape[:-2]})
    demands = []
    for name, value in ("load_p", load_p), ("load_q", load_q):
        demand = checks.as_tensor(name, value, device, size=loads)
        demands.append(demand if demand.ndim > len(batch) + 1 else demand.unsqueeze(-2))

    curtailed = (available - (presumed - curtailment)).clamp(min=0)
    curtailed = torch.where(curtailed < curtailment, curtailed, curtailment)
    rating = feeder.rating.to(device)
    output = (available - curtailed).clamp(max=rating)
    room = _reactive_room(feeder, output, rating)
    delivered = torch.where(reactive.abs() <= room, reactive, reactive.sign() * room)
    of_curves = {}
    if curves is None:
        flow = feeder.power_flow(output, delivered, *demands, on_failure=on_failure)
    else:
        offered = available - curtailed
        state, flow = controlled_flow(
            feeder, curves, offered, delivered, *demands, on_failure=on_failure
        )
        of_curves = {
            "curve_curtailed": (output - state.p).to(dtype),
            "curve_reactive": (state.q - delivered).to(dtype),
            "unsettled": state.unsettled,
        }
        curtailed, output, delivered = curtailed + (output - state.p), state.p, state.q
    v_min, v_max = feeder.v_min.to(device), feeder.v_max.to(device)
    excess, deficit = (flow.voltage - v_max).clamp(min=0), (v_min - flow.voltage).clamp(min=0)
    at_stake = flow.losses + torch.hypot(*demands).detach().sum(-1) + rating.sum()
    each, flowing = (*flow.losses.shape, len(rating)), flow.converged | flow.hunting
    return Outcome(
        voltage=flow.voltage.to(dtype),
        overvoltage=torch.where(flowing, excess.sum(-1), len(v_max)).to(dtype),
        undervoltage=torch.where(flowing, deficit.sum(-1), v_min.sum()).to(dtype),
        over_limit=excess.amax(-1) > LIMIT_TOLERANCE,
        losses=torch.where(flowing, flow.losses, at_stake).to(dtype),
        curtailed=curtailed.to(dtype).expand(each),
        output=output.to(dtype).expand(each),
        reactive=delivered.to(dtype).expand(each),
        converged=flow.converged,
        taps=flow.taps.to(dtype),
        hunting=flow.hunting,
        plan=plan and plan.to(device),
        **of_curves,
    )


def _reactive_room(feeder: Feeder, output: Tensor, rating: Tensor) -> Tensor:
    """The largest |q| at `output`, by the rating and by the minimum power factor."""
    room = headroom(rating, output)
    inverters = feeder._circuit.inverters
    limited = output.new_tensor([i.region == "power_factor" for i in inverters]) > 0
    tangent = output.new_tensor([i.min_power_factor for i in inverters]).acos().tan()
    return torch.where(limited, room.minimum(tangent * output), room)
