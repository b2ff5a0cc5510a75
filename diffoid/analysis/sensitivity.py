"""Jacobians of a batch of plans: one solve of each instance, and a backward pass for each row."""

import inspect
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import pandas as pd
import torch
from torch import Tensor

from diffoid import _checks as checks
from diffoid._checks import TensorLike
from diffoid._progress import require_memory
from diffoid.analysis.arguments import Arguments, join_plans, names_of, simulated_steps
from diffoid.analysis.law import Law
from diffoid.analysis.names import TOTAL, count_derivatives, labels
from diffoid.dispatch.base import Layer
from diffoid.dispatch.envelopes.envelope import Envelope
from diffoid.dispatch.plan import Plan
from diffoid.evaluation.policies import Controls, Planned
from diffoid.evaluation.prices import Prices, all_prices
from diffoid.evaluation.scores import evaluate
from diffoid.grid.distances import SparseCorrelation
from diffoid.grid.feeder import Feeder
from diffoid.risk.scenarios import draw_noise

_CHUNK_VALUES = 4_000_000  # of the instances whose graph is held at one time
_BLOCK_VALUES = 500_000  # of the simulated voltages whose graph is held at one time
_NEUTRAL = {"c_F": 0.0, "surplus_weights": 1.0, "group_weights": 1.0, "weights": 1.0}


@dataclass(frozen=True, eq=False, kw_only=True)
class Sensitivities:
    """The derivatives of a batch (...) of plans. Nothing here has a graph.

    Attributes:
        jacobian: `jacobian[output][input]` has the batch's shape, then the output's, then the
            input's. So `jacobian["voltage"]["forecast"]` is (..., N, H) in pu/kW. It is NaN for
            an element that was not solved.
        plan: the plans themselves, or the envelopes.
        cost: (...) the mean simulated cost, if it was among the outputs.
    """

    jacobian: dict[str, dict[str, Tensor]]
    plan: Plan | Envelope
    cost: Tensor | None
    feeder: Feeder

    def to_frame(self) -> pd.DataFrame:
        """One row for each derivative: instance, output, at, input, of, derivative.

        `instance` counts the flattened batch. `at` and `of` name the inverter, bus or load of the
        output and of the input, and are empty for a single number.
        """
        frames, count = [], self.plan.solved.numel()
        for output, row in self.jacobian.items():
            for name, block in row.items():
                at, of = labels(self.feeder, output), labels(self.feeder, name)
                index = pd.MultiIndex.from_product(
                    [range(count), [output], at, [name], of],
                    names=["instance", "output", "at", "input", "of"],
                )
                values = block.double().flatten().cpu().numpy()
                frames.append(pd.DataFrame({"derivative": values}, index).reset_index())
        return pd.concat(frames, ignore_index=True)


def sensitivities(
    layer: Layer,
    forecast: TensorLike,
    sigma: TensorLike,
    load_p: TensorLike,
    load_q: TensorLike,
    *,
    outputs: Iterable[str] | None = None,
    inputs: Iterable[str] | None = None,
    count: int = 1000,
    correlation: TensorLike | SparseCorrelation | None = None,
    generator: torch.Generator | None = None,
    draws: int = 1000,
    pv: TensorLike | None = None,
    prices: Prices = None,
    capped: bool = False,
    scenarios: TensorLike | None = None,
    **arguments: Any,
) -> Sensitivities:
    """For every instance of a batch (...), the Jacobian of `outputs` in `inputs`.

    Scenarios are drawn as by `sample_scenarios`, and move with the forecast and with σ. Each entry
    of an output takes one backward pass, so on a large feeder ask for totals and the cost.

    Args:
        layer: an `OIDLayer` or an `EnvelopeLayer`.
        sigma: (..., H) in kW. It stays put when the forecast moves.
        outputs: fields of the plan, and cost, the mean simulated cost. For a dispatch: presumed,
            curtailment, reactive, voltage and cost by default, and also loading, losses, cvar and
            objective. For envelopes: export_limit, curtailed, voltage_cvar and cost by default, and
            also loading_cvar and objective. A name such as total_curtailment is the sum over the
            inverters.
        inputs: by default beta, sigma, forecast, load_p and load_q, and for a dispatch c_R, c_L,
            c_P and c_z. A dispatch also has c_F, surplus_weights and group_weights, and envelopes
            have weights, min_export and max_export.
        count, correlation, generator: as for `sample_scenarios`.
        draws: how many outcomes to draw for the cost. They too move with the forecast and with σ.
        pv: (..., M, H) fixed outcomes to use instead.
        prices: keywords of `Outcome.cost`.
        capped: stop the forecast and every draw at the inverter's rating, as the commands do.
        scenarios: (..., S, H) to use in place of Gaussian draws, such as an ensemble's members.
            They shift with the forecast and widen about it with σ, as any scenarios of the loads
            shift with the loads. They are the outcomes for the cost too, unless `pv` is given.
        arguments: further keywords of the layer, such as `c_R=2.0`.
    """
    outputs, inputs = names_of(layer).choose(outputs, inputs)
    prices, feeder = all_prices(prices, layer.max_loading), layer.feeder
    known = {"forecast": forecast, "load_p": load_p, "load_q": load_q} | arguments
    call = inspect.signature(layer.forward).bind(scenarios=None, **known)
    given = Arguments(layer, known)
    call.apply_defaults()
    floor = given.tensors.get("min_export", torch.zeros((), device=given.device))
    neutral = _NEUTRAL | {"max_export": feeder.rating.to(given.device).maximum(floor)}
    for name in set(inputs) - {"sigma", *given.tensors}:
        given.add(name, neutral[name] if call.arguments[name] is None else call.arguments[name])

    mean = given.tensors["forecast"].double()
    with torch.no_grad():
        if scenarios is None:
            _, spread, noise = draw_noise(mean, sigma, count, correlation, generator)
        else:
            given.add("sigma", sigma)
            given.add("scenarios", scenarios)
            spread = given.tensors["sigma"].double()
            spread = torch.where(spread > 0, spread, 1)
            noise = (given.tensors.pop("scenarios") - mean[..., None, :]) / spread[..., None, :]
        given.add("sigma", spread)
        given.add("noise", noise)
        if "cost" in outputs and pv is not None:
            given.add("pv", pv)
        elif "cost" in outputs and scenarios is None:
            checks.require_count("draws", draws)
            given.add("later_noise", draw_noise(mean, sigma, draws, correlation, generator)[2])
    derivatives = len(given) * count_derivatives(feeder, outputs, inputs)
    remedy = "choose fewer inputs, or outputs that are totals, such as cost"
    require_memory(2 * 8 * derivatives, f"a Jacobian of {derivatives:,} derivatives", remedy)

    law = Law(scenarios is None, feeder.rating.to(given.device) * (1 if capped else torch.inf))
    chunks = given.rows(_CHUNK_VALUES // _values_held(feeder, noise.shape[-2]))
    with torch.inference_mode(False), torch.enable_grad():
        parts = [_analyse(given, rows, law, outputs, inputs, prices) for rows in chunks]
    result = join_sensitivities(parts, given.batch)
    given.check(result.plan)
    return result


def join_sensitivities(parts: Sequence[Sensitivities], shape: tuple[int, ...]) -> Sensitivities:
    """Flat batches, one after the other, as one batch of `shape`."""

    def join(pieces: Iterable[Any]) -> Tensor:
        whole = torch.cat(list(pieces))
        return whole.reshape(shape + whole.shape[1:])

    first = parts[0]
    return replace(
        first,
        jacobian={
            output: {name: join(part.jacobian[output][name] for part in parts) for name in row}
            for output, row in first.jacobian.items()
        },
        plan=join_plans([part.plan for part in parts], shape),
        cost=None if first.cost is None else join(part.cost for part in parts),
    )


def _values_held(feeder: Feeder, scenarios: int) -> int:
    """Roughly, by one instance's graph: its scenarios, and the factors of its KKT system."""
    inverters, buses = len(feeder.inverter_names), len(feeder.bus_names)
    return inverters * scenarios + min(5 * inverters, 400) * (4 * inverters + buses)


def _analyse(
    arguments: Arguments,
    rows: Tensor,
    law: Law,
    outputs: Sequence[str],
    inputs: Sequence[str],
    prices: Prices,
) -> Sensitivities:
    """Instances do not touch, so one backward pass gives one row of every instance's Jacobian."""
    given, feeder, dtype = arguments.take(rows), arguments.layer.feeder, arguments.dtype
    given |= {name: given[name].clone().requires_grad_() for name in inputs}
    leaves, noise, pv = [given[name] for name in inputs], given.pop("noise"), given.pop("pv", None)
    moments, later = (given["forecast"], given.pop("sigma")), given.pop("later_noise", noise)
    given["forecast"] = given["forecast"].clamp(max=law.cap)
    given["scenarios"] = law.linearised(*moments, noise)
    loads = [given["load_p"][:, None], given["load_q"][:, None]]
    for at, name in enumerate(("load_p_scenarios", "load_q_scenarios")):
        if name in given and not law.gaussian:
            given[name] = given[name] + (loads[at] - loads[at].detach())
            loads[at] = loads[at] if pv is not None else given[name]
    plan = arguments.solve(given)

    def simulated_cost() -> tuple[Tensor, list[Tensor]]:
        """(B,) and its gradients, summed over blocks of the outcomes so that memory is bounded."""
        policy, count = Planned(feeder, Controls.of(plan)), (later if pv is None else pv).shape[1]
        size = max(1, _BLOCK_VALUES // (len(rows) * len(feeder.bus_names)))
        totals: list[Tensor] = []
        for block in (slice(start, start + size) for start in range(0, count, size)):
            sun = law(*moments, later[:, block]) if pv is None else pv[:, block]
            demand = (load if load.shape[1] == 1 else load[:, block] for load in loads)
            scores = evaluate(policy, simulated_steps(sun, *demand), prices)
            cost = torch.where(scores.collapsed.any(1), torch.nan, scores.cost.mean(1))
            cost = cost * (sun.shape[1] / count)
            found = [cost.detach(), *_row(cost, leaves)]
            totals = [a + b for a, b in zip(totals, found, strict=True)] if totals else found
        return totals[0], totals[1:]

    jacobian: dict[str, dict[str, Tensor]] = {}
    cost = None
    for output in outputs:
        if output == "cost":
            value, blocks = simulated_cost()
            cost = value.to(dtype)
        else:
            value = getattr(plan, output.removeprefix(TOTAL))
            value = value.sum(1) if output.startswith(TOTAL) else value
            blocks = _rows(value, leaves)
        valid = plan.solved & value.reshape(len(value), -1).isfinite().all(1)
        jacobian[output] = {
            name: block.masked_fill(~valid.reshape(-1, *[1] * (block.ndim - 1)), torch.nan).to(
                dtype
            )
            for name, block in zip(inputs, blocks, strict=True)
        }
    return Sensitivities(jacobian=jacobian, plan=plan.detach().to(dtype), cost=cost, feeder=feeder)


def _rows(value: Tensor, leaves: list[Tensor]) -> list[Tensor]:
    """The Jacobian of `value`, (B,) or (B, R), in each leaf."""
    if value.ndim == 1:
        return _row(value, leaves)
    blocks = [leaf.new_empty(value.shape + leaf.shape[1:]) for leaf in leaves]
    for at in range(value.shape[1]):
        for block, row in zip(blocks, _row(value[:, at], leaves), strict=True):
            block[:, at] = row
    return blocks


def _row(value: Tensor, leaves: list[Tensor]) -> list[Tensor]:
    """A vector-Jacobian product: the gradients of `value` (B,)."""
    if not value.requires_grad:
        return [torch.zeros_like(leaf) for leaf in leaves]
    return list(torch.autograd.grad(value.sum(), leaves, retain_graph=True, materialize_grads=True))
