"""The one path from steps to scores."""

from dataclasses import dataclass
from typing import cast

import torch
from torch import Tensor

from diffoid.dispatch.plan import Plan
from diffoid.dispatch.system import LIMIT_TOLERANCE
from diffoid.evaluation.policies import Controls, Policy
from diffoid.evaluation.prices import Prices
from diffoid.evaluation.simulation import simulate
from diffoid.evaluation.steps import Steps, outcomes, row_numbers
from diffoid.grid.feeder import Feeder

_BLOCK_VALUES = 1_000_000  # of the voltages that are held at one time
_LOADING_TOLERANCE = 1e-4
_PART = "cost of "


@dataclass(frozen=True, eq=False, kw_only=True)
class Scores:
    """How a policy did in T steps of M outcomes each. Only the costs have a graph.

    Attributes:
        parts: the parts (T, M) of the cost of an hour, as from `Outcome.cost_parts`.
        hunting: (T, M) bool; live regulators never settle.
        collapsed: (T, M) bool; the power flow has no solution. The next four are NaN there.
        excess: (T, M) the most by which a bus is above its limit in pu; negative if none is.
        highest, lowest: (T, M) of the supplied buses' voltages, in pu.
        loading: (T, M) of the branch that is nearest its rating, or furthest beyond it.
        peak: (T, N) each bus's highest voltage in any outcome; 0 where it never has one.
        over_limit: (T, M) bool.
        under_limit: (T, M) bool; the same for the lower limits. A collapse counts.
        overloaded: (T, M) bool; `loading` is above the prices' `max_loading`, or else above 1.
        losses, curtailed: (T, M) in kW.
        curtailed_each: (T, H) each inverter's curtailed kW, summed over the outcomes.
        over_limit_each, overloaded_each: (T, N) and (T, B), in how many outcomes each bus is over
            its limit, and each branch overloaded.
        unsettled: (T, M) bool; the collapses that are curves with no steady state.
    """

    controls: Controls
    parts: dict[str, Tensor]
    hunting: Tensor
    collapsed: Tensor
    excess: Tensor
    highest: Tensor
    lowest: Tensor
    loading: Tensor
    peak: Tensor
    over_limit: Tensor
    under_limit: Tensor
    overloaded: Tensor
    losses: Tensor
    curtailed: Tensor
    curtailed_each: Tensor
    over_limit_each: Tensor
    overloaded_each: Tensor
    unsettled: Tensor

    @property
    def cost(self) -> Tensor:
        first, *others = self.parts.values()
        return sum(others, first)

    @property
    def spend(self) -> Tensor:
        return self.parts["procurement"] + self.parts["losses"]

    @property
    def not_optimal(self) -> int:
        """How many plans keep the limits, but may cost more than they must."""
        return int((~self.controls.optimal).sum()) - len(self.controls.failures)

    @property
    def unsafe(self) -> Tensor:
        """What a rate of overvoltage counts, so that a collapse cannot lower it."""
        return self.over_limit | self.collapsed


def evaluate(policy: Policy, steps: Steps, prices: Prices = None) -> Scores:
    """Run a policy through every outcome on the AC network, with a graph if gradients are on.

    A step with no plan is simulated without control, and a collapse is charged as `Outcome` says.
    The inverters run the feeder's curves, unless the policy brings its own.
    """
    feeder, controls, powers = policy.feeder, policy(steps), outcomes(steps)
    fitting = max(1, _BLOCK_VALUES // len(feeder.bus_names))
    blocks = []
    for rows in row_numbers(steps).split(max(1, fitting // powers[0].shape[1])):
        pieces = zip(*(power[rows].split(fitting, 1) for power in powers), strict=True)
        some = controls if len(rows) == len(steps) else controls[rows]
        block = _join([_measure(feeder, some, piece, prices) for piece in pieces], 1)
        block |= {k: v.sum(1, dtype=v.dtype) for k, v in block.items() if k.endswith("_each")}
        blocks.append(block | {"peak": block["peak"].amax(1)})
    fields = _join(blocks, 0)
    parts = {k.removeprefix(_PART): fields.pop(k) for k in list(fields) if k.startswith(_PART)}
    return Scores(controls=controls, parts=parts, **fields)


def _measure(
    feeder: Feeder, controls: Controls, powers: tuple[Tensor, ...], prices: Prices
) -> dict[str, Tensor]:
    curves = controls.curves or feeder.curves
    outcome = simulate(feeder, cast(Plan, controls), *powers, curves=curves, on_failure="mask")
    parts = {_PART + name: part for name, part in outcome.cost_parts(**(prices or {})).items()}
    voltage, converged = outcome.voltage.detach(), outcome.converged | outcome.hunting
    v_min, v_max = feeder.v_min.to(voltage.device), feeder.v_max.to(voltage.device)
    extremes = {
        "excess": (voltage - v_max).amax(-1),
        "highest": voltage.amax(-1),
        "lowest": torch.where(voltage > 0, voltage, torch.inf).amin(-1),
        "loading": torch.nn.functional.pad(outcome.loading.detach(), (0, 1)).amax(-1),
    }
    limit = (prices or {}).get("max_loading", 1.0) + _LOADING_TOLERANCE
    beyond = {
        "over_limit": voltage > v_max + LIMIT_TOLERANCE,
        "overloaded": outcome.loading > limit,
    }
    return {
        **parts,
        **{
            f"{name}_each": (mask & converged[..., None]).sum(1, keepdim=True, dtype=torch.int32)
            for name, mask in beyond.items()
        },
        **{name: torch.where(converged, value, torch.nan) for name, value in extremes.items()},
        "collapsed": ~converged,
        "hunting": outcome.hunting,
        "peak": (voltage * converged[..., None]).amax(1, keepdim=True),
        "over_limit": outcome.over_limit & converged,
        "under_limit": (voltage < v_min - LIMIT_TOLERANCE).any(-1) | ~converged,
        "overloaded": (extremes["loading"] > limit) & converged,
        "losses": outcome.losses.detach(),
        "curtailed": outcome.curtailed.detach().sum(-1),
        "curtailed_each": outcome.curtailed.detach().sum(1, keepdim=True),
        "unsettled": outcome.unsettled.to(converged).expand_as(converged),
    }


def _join(blocks: list[dict[str, Tensor]], dim: int) -> dict[str, Tensor]:
    if len(blocks) == 1:
        return blocks[0]
    return {name: torch.cat([block[name] for block in blocks], dim) for name in blocks[0]}
