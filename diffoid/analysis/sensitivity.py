"""Jacobians of a batch of plans, from one solve and one factorisation of each instance."""

import inspect
import itertools
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd
import torch
from torch import Tensor

from diffoid import _checks as checks
from diffoid._checks import TensorLike
from diffoid._defaults import FURTHER_INPUTS, FURTHER_OUTPUTS, INPUTS, OUTPUTS
from diffoid.analysis.arguments import Arguments
from diffoid.analysis.law import Law
from diffoid.dispatch.layer import OIDLayer
from diffoid.dispatch.plan import Plan
from diffoid.evaluation.policies import Controls, Planned
from diffoid.evaluation.prices import Prices, all_prices
from diffoid.evaluation.scores import evaluate
from diffoid.evaluation.steps import steps_of
from diffoid.grid.distances import SparseCorrelation
from diffoid.grid.feeder import Feeder
from diffoid.risk.scenarios import draw_noise

_CHUNK_VALUES = 4_000_000
_NEUTRAL = {"c_F": 0.0, "surplus_weights": 1.0, "group_weights": 1.0}


@dataclass(frozen=True, eq=False, kw_only=True)
class Sensitivities:
    """The derivatives of a batch (...) of plans. Nothing here has a graph.

    Attributes:
        jacobian: `jacobian[output][input]` has the batch's shape, then the output's, then the
            input's. So `jacobian["voltage"]["forecast"]` is (..., N, H) in pu/kW. It is NaN for
            an element that was not solved.
        plan: the plans themselves.
        cost: (...) the mean simulated cost, if it was among the outputs.
    """

    jacobian: dict[str, dict[str, Tensor]]
    plan: Plan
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


def labels(feeder: Feeder, name: str) -> Sequence[str]:
    """What each entry of an output or an input belongs to."""
    if name == "voltage":
        return feeder.bus_names
    if name == "loading":
        return feeder.branch_names
    if name.startswith("load_"):
        return feeder.load_names
    by_inverter = name in (*OUTPUTS[:3], "sigma", "forecast") or name.endswith("_weights")
    return feeder.inverter_names if by_inverter else ("",)


def sensitivities(
    layer: OIDLayer,
    forecast: TensorLike,
    sigma: TensorLike,
    load_p: TensorLike,
    load_q: TensorLike,
    *,
    outputs: Iterable[str] = OUTPUTS,
    inputs: Iterable[str] = INPUTS,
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

    Scenarios are drawn as by `sample_scenarios`, and move with the forecast and with σ.

    Args:
        sigma: (..., H) in kW. It stays put when the forecast moves.
        outputs: of presumed, curtailment, reactive, voltage, loading, losses, cvar and objective,
            as in `Plan`, and cost, the mean simulated cost.
        inputs: of c_R, beta, c_L, c_P, c_z, c_F, surplus_weights, group_weights, sigma, forecast,
            load_p and load_q.
        count, correlation, generator: as for `sample_scenarios`.
        draws: how many outcomes to draw for the cost. They too move with the forecast and with σ.
        pv: (..., M, H) fixed outcomes to use instead.
        prices: keywords of `Outcome.cost`.
        capped: stop the forecast and every draw at the inverter's rating, as the commands do.
        scenarios: (..., S, H) to use in place of Gaussian draws, such as an ensemble's members.
            They shift with the forecast and stretch about it with σ, as any scenarios of the loads
            shift with the loads. They are the outcomes for the cost too, unless `pv` is given.
        arguments: further keywords of the layer, such as `c_R=2.0`.
    """
    outputs = _names("outputs", outputs, OUTPUTS + FURTHER_OUTPUTS)
    inputs = _names("inputs", inputs, INPUTS + FURTHER_INPUTS)
    prices = all_prices(prices, layer.max_loading)
    known = {"forecast": forecast, "load_p": load_p, "load_q": load_q} | arguments
    defaults = inspect.signature(layer.forward).bind(scenarios=None, **known)
    defaults.apply_defaults()
    values = {name: defaults.arguments[name] for name in inputs if name != "sigma"}
    known |= {name: _NEUTRAL[name] if value is None else value for name, value in values.items()}
    given = Arguments(layer, known)
    with torch.no_grad():
        mean = given.tensors["forecast"].double()
        if scenarios is None:
            _, spread, noise = draw_noise(mean, sigma, count, correlation, generator)
        else:
            _, spread, _ = draw_noise(mean, sigma, 1, None, torch.Generator(given.device))
            spread = torch.where(spread > 0, spread, 1)
            given.add("scenarios", scenarios)
            noise = (given.tensors.pop("scenarios") - mean[..., None, :]) / spread[..., None, :]
        given.add("sigma", spread)
        given.add("noise", noise)
        if "cost" in outputs and pv is not None:
            given.add("pv", pv)
        elif "cost" in outputs and scenarios is None:
            checks.require_count("draws", draws)
            given.add("later_noise", draw_noise(mean, sigma, draws, correlation, generator)[2])
    cap = layer.feeder.rating.to(given.device) * (1 if capped else torch.inf)
    law = Law(scenarios is None, cap)

    with torch.inference_mode(False), torch.enable_grad():
        chunks = given.rows(_CHUNK_VALUES // _values_held(layer.feeder, noise.shape[-2]))
        parts = [_analyse(given, rows, law, outputs, inputs, prices) for rows in chunks]

    def join(pieces: Iterable[Tensor]) -> Tensor:
        whole = torch.cat(list(pieces)).to(given.dtype)
        return whole.reshape(given.batch + whole.shape[1:])

    plan = given.join([part.plan for part in parts], given.batch)
    jacobian: dict[str, dict[str, Tensor]] = {output: {} for output in outputs}
    for output, name in itertools.product(outputs, inputs):
        jacobian[output][name] = join(part.blocks[output, name] for part in parts)
    cost = join(part.cost for part in parts) if "cost" in outputs else None
    return Sensitivities(jacobian=jacobian, plan=plan, cost=cost, feeder=layer.feeder)


def _values_held(feeder: Feeder, scenarios: int) -> int:
    """Roughly, by one instance's graph: its scenarios, and the factors of its KKT system."""
    inverters, buses = len(feeder.inverter_names), len(feeder.bus_names)
    return inverters * scenarios + min(10 * inverters, 400) * (4 * inverters + buses)


@dataclass
class _Part:
    plan: Plan
    cost: Tensor
    blocks: dict[tuple[str, str], Tensor]


def _analyse(
    arguments: Arguments,
    rows: Tensor,
    law: Law,
    outputs: Sequence[str],
    inputs: Sequence[str],
    prices: Prices,
) -> _Part:
    """Instances do not touch, so one backward pass gives one row of every instance's Jacobian."""
    given, feeder = arguments.take(rows), arguments.layer.feeder
    given |= {name: given[name].clone().requires_grad_() for name in inputs}
    leaves, noise, pv = [given[name] for name in inputs], given.pop("noise"), given.pop("pv", None)
    moments, later = (given["forecast"], given.pop("sigma")), given.pop("later_noise", noise)
    given["forecast"] = given["forecast"].clamp(max=law.cap)
    given["scenarios"] = law.linearised(*moments, noise)
    loads = [given["load_p"], given["load_q"]]
    for at, name in enumerate(("load_p_scenarios", "load_q_scenarios")):
        if name in given and not law.gaussian:
            given[name] = given[name] + (loads[at] - loads[at].detach())[:, None]
            loads[at] = loads[at] if pv is not None else given[name]

    plan = arguments.solve(given)
    values = vars(plan) | {"cost": torch.zeros_like(plan.objective)}
    if "cost" in outputs:
        sun = law(*moments, later) if pv is None else pv
        scores = evaluate(Planned(feeder, Controls.of(plan)), steps_of(sun, *loads), prices)
        values["cost"] = torch.where(scores.collapsed.any(1), torch.nan, scores.cost.mean(1))

    blocks = {}
    for output in outputs:
        value = values[output]
        valid = plan.solved & value.reshape(len(value), -1).isfinite().all(1)
        found = [_row(column, leaves) for column in value.reshape(len(value), -1).unbind(1)]
        for name, leaf, parts in zip(inputs, leaves, zip(*found, strict=True), strict=True):
            block = torch.stack(parts, 1)
            block[~valid] = torch.nan
            blocks[output, name] = block.reshape(value.shape + leaf.shape[1:])
    return _Part(plan.detach(), values["cost"].detach(), blocks)


def _row(column: Tensor, leaves: list[Tensor]) -> Sequence[Tensor]:
    if not column.requires_grad:
        return [torch.zeros_like(leaf) for leaf in leaves]
    return torch.autograd.grad(column.sum(), leaves, retain_graph=True, materialize_grads=True)


def _names(argument: str, names: Iterable[str], choices: Sequence[str]) -> list[str]:
    chosen = [names] if isinstance(names, str) else list(dict.fromkeys(names))
    if not chosen:
        raise ValueError(f"{argument} is empty; choose from {', '.join(choices)}")
    for name in chosen:
        checks.require_choice(f"an entry of {argument}", name, choices)
    return chosen
