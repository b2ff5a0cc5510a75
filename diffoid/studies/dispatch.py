"""`diffoid dispatch`: a plan for each step of a forecast, and how it fares on fresh draws."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor
from tqdm import tqdm

from diffoid._batch import indices
from diffoid._defaults import DRAWS, PAPER_LENGTH, PAPER_SCENARIOS
from diffoid.data.history import History
from diffoid.dispatch.layer import OIDLayer
from diffoid.evaluation.policies import Controls, Dispatch, NoControl, Planned, Weights, look_up
from diffoid.evaluation.prices import all_prices
from diffoid.evaluation.scorecard import time_labels
from diffoid.evaluation.scores import Scores, evaluate
from diffoid.evaluation.steps import Steps, row_numbers, steps_of
from diffoid.grid.feeder import Feeder
from diffoid.learning.planning import Planning
from diffoid.learning.weights import all_weights
from diffoid.studies.arguments import Device, check_samples, usable_device
from diffoid.studies.outlook import Outlook, SpreadOutlook, outlook_of

_BLOCK_VALUES = 2_000_000  # of the samples that are held at one time
_OTHER_STREAM = 0x9E3779B9  # so that the plans are judged on draws that they have not seen
_FIRST_COLUMNS = [
    "overvoltage_risk",
    "undervoltage_risk",
    "highest_voltage_pu",
    "lowest_voltage_pu",
]


@dataclass(frozen=True, eq=False, kw_only=True)
class DispatchStudy:
    """The result of `run_dispatch`. A step that has no plan is simulated without control.

    Attributes:
        setpoints: the rows of `dispatch.csv`, one for each step and inverter.
        steps: the rows of `steps.csv`, one for each step.
        profile: each bus's voltage in the `hardest` step, `at_forecast` and in the `highest_draw`.
            Both come without control too, in columns that end in `_no_control`.
        hardest: the number of the step that most needs its plan.
        time, step_hours: of the steps, as in `History`.
        settings: the `weights`, `risk`, `max_loading`, `forecast_error`, `scenarios`, `draws` and
            `seed`; and the number of `members`, if an ensemble gives all the samples.
    """

    setpoints: pd.DataFrame
    steps: pd.DataFrame
    profile: pd.DataFrame
    hardest: int
    feeder: Feeder
    time: pd.DatetimeIndex
    step_hours: float
    settings: dict[str, Any]


def run_dispatch(
    feeder: Feeder,
    forecast: History,
    *,
    weights: Weights | None = None,
    risk: str = "surplus",
    max_loading: float | None = None,
    sigma: float | None = None,
    correlation_length: float = PAPER_LENGTH,
    scenarios: int = PAPER_SCENARIOS,
    draws: int = DRAWS,
    seed: int = 0,
    device: Device = "cpu",
    progress: bool = False,
) -> DispatchStudy:
    """Plan each step of a forecast, and simulate the risk that remains, as `diffoid dispatch` does.

    Args:
        forecast: from `read_history`; its `pv` is the forecast, and any ensemble or quantiles in
            it give the scenarios.
        weights: the layer's, as from `load_weights`. By default the paper's.
        risk, max_loading: as for `OIDLayer`.
        sigma: the forecast's error as a share of it. By default the file's spread, or 0.1.
        correlation_length: in metres; see `Feeder.correlation`.
        scenarios, draws: the samples that plan each step, and the others that test each plan.
    """
    layer = Planning.of(feeder, risk=risk, max_loading=max_loading).layer(feeder)
    device = usable_device(device)
    outlook = outlook_of(feeder, forecast, sigma, correlation_length, device)
    return plan_and_test(layer, forecast, outlook, weights, scenarios, draws, seed, progress)


@torch.no_grad()
def plan_and_test(
    layer: OIDLayer,
    forecast: History,
    outlook: Outlook,
    weights: Weights | None,
    scenarios: int,
    draws: int,
    seed: int,
    progress: bool,
) -> DispatchStudy:
    """`forecast` gives the steps' times, and the power that the setpoints' table quotes."""
    feeder, weights = layer.feeder, all_weights(layer, weights)
    check_samples(len(feeder.inverter_names), scenarios=scenarios, draws=draws)
    controls = _plan(layer, outlook, weights, scenarios, seed, progress)
    before, after = _simulate(layer, controls, outlook, draws, seed, progress)
    controls, labels = controls.to("cpu"), time_labels(forecast.time)
    hardest = _hardest_step(feeder, controls, before)
    profile = {
        name + suffix: result[name][hardest]
        for suffix, result in (("", after), ("_no_control", before))
        for name in ("at_forecast", "highest_draw")
    }
    members = None
    if isinstance(outlook, SpreadOutlook):
        members, scenarios, draws = outlook.members, outlook.count(scenarios), outlook.count(draws)
    settings = {
        "members": members,
        "weights": weights,
        "forecast_error": outlook.description,
        "risk": layer.risk,
        "max_loading": layer.max_loading,
    }
    return DispatchStudy(
        setpoints=_setpoints(feeder, labels, controls, forecast.pv),
        steps=_steps(labels, controls, before, after),
        profile=pd.DataFrame(profile, pd.Index(feeder.bus_names, name="bus")),
        hardest=hardest,
        feeder=feeder,
        time=forecast.time,
        step_hours=forecast.step_hours,
        settings=settings | {"scenarios": scenarios, "draws": draws, "seed": seed},
    )


def _blocks(rows: Tensor, values_each: int, label: str, progress: bool) -> Iterator[Tensor]:
    with tqdm(desc=label, total=len(rows), leave=False, disable=None if progress else True) as bar:
        for block in rows.split(max(1, _BLOCK_VALUES // values_each)) if len(rows) else ():
            yield block
            bar.update(len(block))


def _plan(
    layer: OIDLayer, outlook: Outlook, weights: Weights, scenarios: int, seed: int, progress: bool
) -> Controls:
    feeder, steps = layer.feeder, outlook.steps
    generator = torch.Generator(steps.pv.device).manual_seed(seed)
    size = scenarios * len(feeder.inverter_names) + 8 * len(feeder.bus_names)
    controls = NoControl(feeder)(steps)
    for rows in _blocks(row_numbers(steps), size, "planning", progress):
        # Every step is solved, since an inverter that is not called on has an output cap too.
        policy = Dispatch(layer, look_up(outlook.draw(rows, scenarios, generator)), weights, False)
        block = steps_of(steps.pv[rows], steps.load_p[rows], steps.load_q[rows])
        controls = controls.put(rows, policy(block))
    return controls


def _simulate(
    layer: OIDLayer, controls: Controls, outlook: Outlook, draws: int, seed: int, progress: bool
) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray]]:
    """The measures of each step, without and with control, on the same draws."""
    feeder, steps, prices = layer.feeder, outlook.steps, all_prices(None, layer.max_loading)
    generator = torch.Generator(steps.pv.device).manual_seed(seed ^ _OTHER_STREAM)
    before, after = results = tuple(
        _at_forecast(evaluate(policy, steps, prices))
        for policy in (NoControl(feeder), Planned(feeder, controls))
    )
    size = draws * (len(feeder.inverter_names) + len(feeder.load_names))
    for rows in _blocks(indices(outlook.uncertain), size, "simulating", progress):
        drawn, acting = _draw(outlook, rows, draws, generator), controls[rows].selected.any(1)
        idle = _over_draws(evaluate(NoControl(feeder), drawn, prices))
        policy = Planned(feeder, controls[rows[acting]])
        planned = _over_draws(evaluate(policy, drawn[acting], prices))
        for name, values in idle.items():
            before[name][rows.cpu().numpy()] = after[name][rows.cpu().numpy()] = values
            after[name][rows[acting].cpu().numpy()] = planned[name]
    for result in results:
        result["highest_draw"] = np.fmax(result["highest_draw"], result["at_forecast"])
        result["highest_drawn_voltage_pu"] = np.fmax.reduce(result["highest_draw"], 1)
    return before, after


def _draw(outlook: Outlook, rows: Tensor, draws: int, generator: torch.Generator) -> Steps:
    """Step by step, so that the draws do not depend on the size of a block."""
    each = [outlook.draw(row, draws, generator) for row in rows.split(1)]
    drawn = {name: torch.cat([part[name] for part in each]) for name in each[0]}
    loads = (
        drawn.get(f"{name}_scenarios", getattr(outlook.steps, name)[rows])
        for name in ("load_p", "load_q")
    )
    return steps_of(drawn["scenarios"], *loads)


def _over_draws(scores: Scores) -> dict[str, np.ndarray]:
    means = {
        "overvoltage_risk": scores.over_limit,
        "undervoltage_risk": scores.under_limit,
        "collapse_risk": scores.collapsed,
        "overload_risk": scores.overloaded,
        "hunting_risk": scores.hunting,
        "curtailed_kw": scores.curtailed,
        "losses_kw": scores.losses,
        "cost": scores.cost,
    }
    # A bus with no supply reads 0, as does a collapse; neither is a voltage to report.
    peak = torch.where(scores.peak > 0, scores.peak, torch.nan)
    measures = {name: value.double().mean(1) for name, value in means.items()}
    measures |= {"highest_draw": peak, "highest_drawn_loading": scores.loading.nan_to_num().amax(1)}
    return {name: x.cpu().numpy() for name, x in measures.items()}


def _at_forecast(scores: Scores) -> dict[str, np.ndarray]:
    measures = _over_draws(scores)
    return measures | {
        "highest_voltage_pu": scores.highest[:, 0].cpu().numpy(),
        "lowest_voltage_pu": scores.lowest[:, 0].cpu().numpy(),
        "highest_loading": scores.loading[:, 0].cpu().numpy(),
        "at_forecast": measures["highest_draw"].copy(),
    }


def _hardest_step(feeder: Feeder, controls: Controls, before: dict[str, np.ndarray]) -> int:
    """Of the steps with control, if any, the one that is furthest out of its limits without."""
    stress = np.fmax.reduce(before["highest_draw"] - feeder.v_max.numpy(), 1, initial=-np.inf)
    sag = np.fmax.reduce(feeder.v_min.numpy() - before["at_forecast"], 1, initial=0)
    acting = controls.selected.any(1).numpy()
    hardness = np.where(np.greater(sag, 0), np.maximum(stress, sag), stress)
    return int(np.lexsort([np.negative(hardness), ~acting])[0])


def _setpoints(feeder: Feeder, labels: list[str], controls: Controls, pv: Tensor) -> pd.DataFrame:
    """A step with no plan has empty cells, so that nobody sends its zeros to an inverter."""
    powers = {
        "curtailment_kw": controls.curtailment,
        "reactive_kvar": controls.reactive,
        "output_cap_kw": (controls.presumed - controls.curtailment).clamp(min=0),
    }
    solved = torch.tensor([status == "solved" for status in controls.status])[:, None]
    columns = {
        "selected": controls.selected.long(),
        **{name: torch.where(solved, power, torch.nan) for name, power in powers.items()},
        "forecast_kw": pv.cpu(),
    }
    names = feeder.inverter_names
    index = pd.MultiIndex.from_product([labels, names], names=["timestamp", "inverter"])
    table = pd.DataFrame({name: value.flatten().numpy() for name, value in columns.items()}, index)
    status = np.array(controls.status, dtype=object).repeat(len(names))
    return table.reset_index().assign(status=status)


def _steps(
    labels: list[str],
    controls: Controls,
    before: dict[str, np.ndarray],
    after: dict[str, np.ndarray],
) -> pd.DataFrame:
    def both(names: list[str]) -> dict[str, np.ndarray]:
        return {n: after[n] for n in names} | {f"{n}_no_control": before[n] for n in names}

    later = [name for name, x in after.items() if x.ndim == 1 and name not in _FIRST_COLUMNS]
    return pd.DataFrame(
        {
            "timestamp": labels,
            "inverters_selected": controls.selected.sum(1).numpy(),
            "curtailment_kw": controls.curtailment.sum(1).numpy(),
            "reactive_kvar": controls.reactive.abs().sum(1).numpy(),
            **both(_FIRST_COLUMNS),
            "status": controls.status,
            **both(later),
        }
    )
