"""Jacobians of a batch of plans, from one solve and one factorisation of each instance."""

import inspect
import itertools
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd
import torch
from torch import Tensor

from diffoid import _checks as checks
from diffoid._checks import TensorLike
from diffoid._defaults import FURTHER_INPUTS, FURTHER_OUTPUTS, INPUTS, OUTPUTS
from diffoid.analysis.sensitivity_ensemble import Law, LinearisedEnsemble
from diffoid.dispatch.layer import OIDLayer
from diffoid.dispatch.plan import Plan
from diffoid.evaluation.policies import Controls, Planned
from diffoid.evaluation.prices import Prices, all_prices
from diffoid.evaluation.scores import evaluate
from diffoid.evaluation.steps import steps_of
from diffoid.grid.distances import SparseCorrelation
from diffoid.grid.feeder import Feeder
from diffoid.risk.ensemble import Ensemble
from diffoid.risk.scenarios import draw_noise, truncated_gaussian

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
    call = inspect.signature(layer.forward).bind(forecast, None, load_p, load_q, **arguments)
    call.apply_defaults()
    given = call.arguments
    given |= {name: _NEUTRAL[name] for name in inputs if name in _NEUTRAL and given[name] is None}
    parameters, _ = given.pop("parameters"), given.pop("warm_start")  # a start changes no result
    checked = layer._inputs(given, parameters)
    mean = checked.tensors["forecast"]
    with torch.no_grad():
        _, spread, noise = draw_noise(mean, sigma, count, correlation, generator)
        if scenarios is not None:
            spread = torch.where(spread > 0, spread, 1)
            errors = (
                checked_outcomes(scenarios, layer.feeder, mean.device, "scenarios")
                - mean[..., None, :]
            )
            noise, count = errors / spread[..., None, :], errors.shape[-2]
        cap = layer.feeder.rating.to(mean.device) * (1 if capped else torch.inf)
        extra = {"sigma": (spread, 1), "noise": (noise, 2), "cap": (cap, 1)}
        if "cost" in outputs and pv is None and scenarios is None:
            checks.require_count("draws", draws)
            later = draw_noise(mean, sigma, draws, correlation, generator)[2]
            extra["later_noise"] = (later, 2)
        elif "cost" in outputs and pv is not None:
            extra["pv"] = (checked_outcomes(pv, layer.feeder, noise.device), 2)
    checked.include(extra, scenario_count=count)
    if not math.prod(checked.batch):
        raise ValueError(f"the batch has the shape {checked.batch}, so there is nothing to analyse")

    law = truncated_gaussian if scenarios is None else _shifted
    with torch.inference_mode(False), torch.enable_grad():
        chunks = checked.chunks(layer._chunk_size(checked))
        parts = [_analyse(layer, chunk, law, outputs, inputs, prices) for chunk in chunks]
    plan = layer._plan(checked, [part.solution for part in parts])

    def join(pieces: Iterable[Tensor]) -> Tensor:
        whole = torch.cat(list(pieces)).to(checked.dtype)
        return whole.reshape(checked.batch + whole.shape[1:])

    jacobian: dict[str, dict[str, Tensor]] = {output: {} for output in outputs}
    for output, name in itertools.product(outputs, inputs):
        jacobian[output][name] = join(part.blocks[output, name] for part in parts)
    cost = join(part.cost for part in parts) if "cost" in outputs else None
    return Sensitivities(jacobian=jacobian, plan=plan, cost=cost, feeder=layer.feeder)


@dataclass
class _Part:
    solution: tuple[dict[str, Tensor], list[str]]
    cost: Tensor
    blocks: dict[tuple[str, str], Tensor]


def _analyse(
    layer: OIDLayer,
    chunk: dict[str, Tensor],
    law: Law,
    outputs: Sequence[str],
    inputs: Sequence[str],
    prices: Prices,
) -> _Part:
    """Instances do not touch, so one backward pass gives one row of every instance's Jacobian."""
    given = {name: value.detach() for name, value in chunk.items()}
    given |= {name: given[name].clone().requires_grad_() for name in inputs}
    leaves, cap = [given[name] for name in inputs], given["cap"][:, None]
    given["forecast"] = given["forecast"].clamp(max=given["cap"])
    moments, loads = (given["forecast"], given["sigma"]), [given["load_p"], given["load_q"]]
    given["scenarios"] = law(*moments, given["noise"]).clamp(max=cap)
    for at, name in enumerate(("load_p_scenarios", "load_q_scenarios")):
        if name in given and law is _shifted:
            given[name] = given[name] + (loads[at] - loads[at].detach())[:, None]
            loads[at] = loads[at] if "pv" in given else given[name]

    def summarise(terms: Tensor, weight: Tensor, mass: Tensor) -> Ensemble:
        ensemble = Ensemble.of(terms, weight, mass)
        if terms is not given["scenarios"]:
            return ensemble
        return LinearisedEnsemble.around(ensemble, law, *moments, given["noise"], cap)

    fields, statuses = layer._solve(given, summarise)
    values = fields | {"cost": torch.zeros_like(fields["objective"])}
    if "cost" in outputs:
        pv = given.get("pv")
        if pv is None:
            pv = law(*moments, given.get("later_noise", given["noise"])).clamp(max=cap)
        policy = Planned(layer.feeder, Controls.of(Plan(status=statuses, **fields)))
        scores = evaluate(policy, steps_of(pv, *loads), prices)
        values["cost"] = torch.where(scores.collapsed.any(1), torch.nan, scores.cost.mean(1))

    blocks = {}
    for output in outputs:
        value = values[output]
        valid = fields["solved"] & value.reshape(len(value), -1).isfinite().all(1)
        rows = [_row(column, leaves) for column in value.reshape(len(value), -1).unbind(1)]
        for name, leaf, parts in zip(inputs, leaves, zip(*rows, strict=True), strict=True):
            block = torch.stack(parts, 1)
            block[~valid] = torch.nan
            blocks[output, name] = block.reshape(value.shape + leaf.shape[1:])
    detached = {name: value.detach() for name, value in fields.items()}
    return _Part((detached, statuses), values["cost"].detach(), blocks)


def _shifted(mean: Tensor, spread: Tensor, noise: Tensor) -> Tensor:
    return torch.addcmul(mean.unsqueeze(-2), spread.unsqueeze(-2), noise).clamp(min=0)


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


def checked_outcomes(
    pv: TensorLike, feeder: Feeder, device: torch.device, name: str = "pv"
) -> Tensor:
    size, least = len(feeder.inverter_names), 0.0 if name == "pv" else None
    outcomes = checks.as_tensor(name, pv, device, size=(size, "inverter"), minimum=least)
    if outcomes.ndim < 2:
        raise ValueError(f"{name} has shape {tuple(outcomes.shape)}, not (..., M, {size})")
    return outcomes
