"""Scores as tables: a row for each method, a row for each day, and the steps that went wrong."""

import math
from collections.abc import Mapping, Sequence

import pandas as pd
from torch import Tensor

from diffoid.evaluation.scores import Scores
from diffoid.evaluation.steps import Steps, daily_sum
from diffoid.grid.control.steady_state import UNSETTLED


def scorecard(methods: Mapping[str, Scores], steps: Steps, step_hours: float) -> pd.DataFrame:
    """For each method, its means over the steps and outcomes."""
    rows = {}
    for name, scores in methods.items():
        hours_per_day = step_hours * scores.cost.numel() / len(steps.day.unique())
        measures = {
            "cost": scores.cost,
            **scores.parts,
            "overvoltage_share": scores.over_limit,
            "curtailed_kwh_per_day": hours_per_day * scores.curtailed,
            "inverter_hours_per_day": hours_per_day * scores.controls.selected.double().sum(1),
            "collapse_share": scores.collapsed,
            "overload_share": scores.overloaded,
        }
        rows[name] = {measure: value.double().mean().item() for measure, value in measures.items()}
    return pd.DataFrame.from_dict(rows, orient="index")


def controlled_rates(methods: Mapping[str, Scores], betas: Mapping[str, float]) -> pd.DataFrame:
    """Whether β keeps its promise: how often the steps with control end beyond a limit.

    Where β bounds the CVaR of the limits, and the scenarios are true to life, the rates of the
    worst bus and of the worst branch are at most 1 - β. The rate for any bus has no such bound.
    """
    rows = {}
    for name, scores in methods.items():
        acts = scores.controls.acts
        collapsed, count = scores.collapsed[acts], scores.collapsed[acts].numel() or math.nan
        rows[name] = {
            "controlled_overvoltage_share": int(scores.unsafe[acts].sum()) / count,
            "worst_bus_share": _most(scores.over_limit_each[acts], collapsed) / count,
            "worst_branch_share": _most(scores.overloaded_each[acts], collapsed) / count,
            "one_minus_beta": 1 - betas.get(name, math.nan),
            "plans": int(acts.sum()),
            "plans_not_optimal": scores.not_optimal,
        }
    return pd.DataFrame.from_dict(rows, orient="index")


def _most(misses: Tensor, collapsed: Tensor) -> int:
    """Of any one place in (T, places). A collapse is a miss everywhere."""
    return max(misses.sum(0).tolist(), default=0) + int(collapsed.sum())


def daily_cost(methods: Mapping[str, Scores], steps: Steps, step_hours: float) -> pd.DataFrame:
    """A column for each method."""
    return pd.DataFrame({k: step_hours * daily_sum(steps, v.cost) for k, v in methods.items()})


def list_failures(scores: Scores, labels: Sequence[str]) -> pd.DataFrame:
    """The `time` and `status` of each step with no plan, a collapse, an undervoltage or hunting."""
    collapsed, under = (mask.any(1).tolist() for mask in (scores.collapsed, scores.under_limit))
    unsettled, failures = scores.unsettled.any(1).tolist(), []
    for step, status in enumerate(scores.controls.status):
        if status == "solved" and unsettled[step]:
            status = UNSETTLED
        elif status == "solved" and collapsed[step]:
            status = "voltage collapse: the power flow has no solution at the power that came"
        elif status == "solved" and under[step]:
            status = "undervoltage: the plan did not keep the lower limit at the power that came"
        elif status == "solved" and scores.hunting[step].any():
            status = "hunting: the regulators do not settle at the power that came"
        if status != "solved":
            failures.append((labels[step], status))
    return pd.DataFrame(failures, columns=["time", "status"])


def time_labels(time: pd.DatetimeIndex) -> list[str]:
    return [stamp.isoformat(" ", "minutes") for stamp in time]
