"""`diffoid dispatch`: a plan for each step of a forecast, and how it fares on fresh draws."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from diffoid._batch import indices
from diffoid._defaults import DRAWS, PAPER_LENGTH, PAPER_SCENARIOS
from diffoid._progress import Bar, require_memory
from diffoid.data.history import History
from diffoid.dispatch.base import Layer
from diffoid.evaluation.binding import Binding
from diffoid.evaluation.policies import Controls, Dispatch, NoControl, Planned, Weights, look_up
from diffoid.evaluation.prices import all_prices
from diffoid.evaluation.scorecard import time_labels
from diffoid.evaluation.scores import Scores, evaluate
from diffoid.evaluation.steps import Steps, outcomes, row_numbers, steps_of
from diffoid.grid.feeder import Feeder, internals
from diffoid.learning.planning import Planning
from diffoid.learning.weights import all_weights
from diffoid.studies.arguments import Device, check_samples, usable_device
from diffoid.studies.outlook import Outlook, SpreadOutlook, outlook_of

_BLOCK_VALUES = 2_000_000  # of the samples that are held at one time
_BYTES_A_ROW, _BYTES_A_BUS = 250, 40  # for each step: of the setpoints' table, and of the profiles
_OTHER_STREAM = 0x9E3779B9  # so that the plans are judged on draws that they have not seen
_NO_LOSS = 1e-6  # kW
_FIRST_COLUMNS = [
    "overvoltage_risk",
    "undervoltage_risk",
    "highest_voltage_pu",
    "lowest_voltage_pu",
]


@dataclass(frozen=True, eq=False, kw_only=True)
class DispatchStudy:
    """The result of `run_dispatch`.

    A step that has no plan is simulated without control, and one with no envelope at the fallback.

    Attributes:
        setpoints: the rows of `dispatch.csv` or `envelopes.csv`, one for each step and inverter.
        steps: the rows of `steps.csv`, one for each step.
        profile: each bus's voltage in the `hardest` step, `at_forecast` and in the `highest_draw`.
            Both come without control too, in columns that end in `_no_control`.
        hardest: the number of the step that most needs its plan.
        curtailed_share, curtailed_share_no_control: for each inverter, the share of its energy
            that it can expect to lose.
        binding: the `kind`, `number` and `name` of each bus or branch whose limit binds, and in
            how many `steps`.
        time, step_hours, estimated_pv: as in `History`.
        settings: the `control`, `sharing`, `weights`, `risk`, `max_loading`, `forecast_error`,
            `scenarios`, `draws` and `seed`; and the number of `members`, if an ensemble gives all
            the samples.
    """

    setpoints: pd.DataFrame
    steps: pd.DataFrame
    profile: pd.DataFrame
    hardest: int
    curtailed_share: pd.Series = field(default_factory=pd.Series)
    curtailed_share_no_control: pd.Series = field(default_factory=pd.Series)
    binding: pd.DataFrame = field(default_factory=pd.DataFrame)
    feeder: Feeder
    time: pd.DatetimeIndex
    step_hours: float
    estimated_pv: tuple[str, ...] = ()
    settings: dict[str, Any]


def run_dispatch(
    feeder: Feeder,
    forecast: History,
    *,
    weights: Weights | None = None,
    risk: str | None = None,
    max_loading: float | None = None,
    control: str = "dispatch",
    sharing: str | None = None,
    min_export: float | None = None,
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
        weights: the layer's, as from `load_weights`. By default the paper's, or β = 0.9 for
            envelopes.
        risk, max_loading: as for `OIDLayer`. Envelopes keep the ratings unless it is infinite.
        control, sharing, min_export: as for `run_train`. The fallback of envelopes is their
            `firm_limits` at the forecast's lightest loads.
        sigma: the forecast's error as a share of it. By default the file's spread, or 0.1.
        correlation_length: in metres; see `Feeder.correlation`.
        scenarios, draws: the samples that plan each step, and the others that test each plan.
    """
    planning = Planning.of(
        feeder,
        risk=risk,
        max_loading=max_loading,
        control=control,
        sharing=sharing,
        min_export=min_export,
    )
    outlook = outlook_of(feeder, forecast, sigma, correlation_length, usable_device(device))
    layer, fallback = planning.layer(feeder), None
    weights = all_weights(layer, weights)
    if control == "envelopes":
        weights |= {} if min_export is None else {"min_export": planning.min_export}
        fallback = planning.fallback(feeder, forecast.load_p, forecast.load_q)
    policy = Dispatch(layer, look_up({}), weights, fallback=fallback)
    return plan_and_test(policy, forecast, outlook, scenarios, draws, seed, progress)


@torch.no_grad()
def plan_and_test(
    policy: Dispatch,
    forecast: History,
    outlook: Outlook,
    scenarios: int,
    draws: int,
    seed: int,
    progress: bool,
) -> DispatchStudy:
    """The `policy` plans on the outlook's draws. `forecast` gives the times, and the power that
    the setpoints' table quotes."""
    layer, feeder, count = policy.layer, policy.feeder, len(forecast.time)
    check_samples(len(feeder.inverter_names), scenarios=scenarios, draws=draws)
    require_memory(
        count * (_BYTES_A_ROW * len(feeder.inverter_names) + _BYTES_A_BUS * len(feeder.bus_names)),
        f"planning {count:,} steps of {len(feeder.inverter_names):,} inverters",
        "split the forecast, and plan each part on its own",
    )
    with layer.register_forward_hook(binding := Binding(feeder)):
        controls = _plan(policy, outlook, scenarios, seed, progress)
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
        "control": layer.control,
        "sharing": getattr(layer, "sharing", None),
        "weights": dict(policy.weights),
        "forecast_error": outlook.description,
        "risk": layer.risk,
        "max_loading": layer.max_loading,
    }
    if layer.control == "dispatch":
        setpoints, totals = _setpoints(feeder, labels, controls, forecast.pv)
    else:
        assert policy.fallback is not None
        setpoints, totals = _envelopes(feeder, labels, controls, policy.fallback, after)
    return DispatchStudy(
        setpoints=setpoints,
        steps=_steps({"timestamp": labels, **totals}, controls, before, after),
        profile=pd.DataFrame(profile, pd.Index(feeder.bus_names, name="bus")),
        hardest=hardest,
        curtailed_share=_lost_share(feeder, after),
        curtailed_share_no_control=_lost_share(feeder, before),
        binding=binding.table(),
        feeder=feeder,
        time=forecast.time,
        step_hours=forecast.step_hours,
        estimated_pv=forecast.estimated_pv,
        settings=settings | {"scenarios": scenarios, "draws": draws, "seed": seed},
    )


def _blocks(rows: Tensor, values_each: int, label: str, progress: bool) -> Iterator[Tensor]:
    with Bar(label if progress else None, len(rows)) as bar:
        for block in rows.split(max(1, _BLOCK_VALUES // values_each)) if len(rows) else ():
            yield block
            bar.advance(len(block))


def _plan(
    policy: Dispatch, outlook: Outlook, scenarios: int, seed: int, progress: bool
) -> Controls:
    feeder, steps = policy.feeder, outlook.steps
    generator = torch.Generator(steps.pv.device).manual_seed(seed)
    size = scenarios * len(feeder.inverter_names) + 8 * len(feeder.bus_names)
    controls = NoControl(feeder)(steps)
    for rows in _blocks(row_numbers(steps), size, "planning", progress):
        # Every step is solved, since an inverter that is not selected has an output cap too.
        drawn = look_up(outlook.draw(rows, scenarios, generator))
        block = steps_of(steps.pv[rows], steps.load_p[rows], steps.load_q[rows])
        controls = controls.put(rows, replace(policy, predict=drawn, screen=False)(block))
    return controls


def _simulate(
    layer: Layer, controls: Controls, outlook: Outlook, draws: int, seed: int, progress: bool
) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray]]:
    """The measures of each step, without and with control, on the same draws."""
    feeder, steps, prices = layer.feeder, outlook.steps, all_prices(None, layer.max_loading)
    generator = torch.Generator(steps.pv.device).manual_seed(seed ^ _OTHER_STREAM)
    before, after = results = tuple(
        _at_forecast(evaluate(policy, steps, prices), steps)
        for policy in (NoControl(feeder), Planned(feeder, controls))
    )
    size = draws * (len(feeder.inverter_names) + len(internals(feeder).load_names))
    for rows in _blocks(indices(outlook.uncertain), size, "simulating", progress):
        drawn, own = _draw(outlook, rows, draws, generator), controls[rows]
        # A limit that its own scenarios never reached may still cut a draw.
        acting = own.acts | (drawn.pv.amax(1) > own.export_limit).any(1)
        idle = _over_draws(evaluate(NoControl(feeder), drawn, prices), drawn)
        some = drawn[acting]
        planned = _over_draws(evaluate(Planned(feeder, own[acting]), some, prices), some)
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


def _over_draws(scores: Scores, steps: Steps) -> dict[str, np.ndarray]:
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
    measures["available"] = outcomes(steps)[0].mean(1)
    measures["curtailed_each"] = scores.curtailed_each / scores.cost.shape[1]
    return {name: x.cpu().numpy() for name, x in measures.items()}


def _at_forecast(scores: Scores, steps: Steps) -> dict[str, np.ndarray]:
    measures = _over_draws(scores, steps)
    return measures | {
        "highest_voltage_pu": scores.highest[:, 0].cpu().numpy(),
        "lowest_voltage_pu": scores.lowest[:, 0].cpu().numpy(),
        "highest_loading": scores.loading[:, 0].cpu().numpy(),
        "at_forecast": measures["highest_draw"].copy(),
    }


def _lost_share(feeder: Feeder, measures: dict[str, np.ndarray]) -> pd.Series:
    lost, available = (measures[name].sum(0) for name in ("curtailed_each", "available"))
    inverters = pd.Index(feeder.inverter_names, name="inverter")
    return pd.Series(lost / available.clip(min=1e-300), inverters)


def _hardest_step(feeder: Feeder, controls: Controls, before: dict[str, np.ndarray]) -> int:
    """Of the steps with control, if any, the one that is furthest out of its limits without."""
    stress = np.fmax.reduce(before["highest_draw"] - feeder.v_max.numpy(), 1, initial=-np.inf)
    sag = np.fmax.reduce(feeder.v_min.numpy() - before["at_forecast"], 1, initial=0)
    acting = controls.acts.numpy()
    hardness = np.where(np.greater(sag, 0), np.maximum(stress, sag), stress)
    return int(np.lexsort([np.negative(hardness), ~acting])[0])


def _setpoints(
    feeder: Feeder, labels: list[str], controls: Controls, pv: Tensor
) -> tuple[pd.DataFrame, dict[str, np.ndarray]]:
    """The rows of dispatch.csv, and their totals for each step.

    A step with no plan has empty setpoints, so that nobody sends its zeros to an inverter.
    """
    cap = (controls.presumed - controls.curtailment).clamp(min=0)
    powers = {
        "curtailment_kw": controls.curtailment,
        "reactive_kvar": controls.reactive,
        "output_cap_kw": cap,
    }
    solved = torch.tensor([status == "solved" for status in controls.status])[:, None]
    columns = {
        "selected": controls.selected.long(),
        **{name: torch.where(solved, power, torch.nan) for name, power in powers.items()},
        "forecast_kw": pv.cpu(),
    }
    safe = torch.where(controls.curtailment > 0, cap, feeder.rating)
    totals = {
        "inverters_selected": controls.selected.sum(1).numpy(),
        "curtailment_kw": controls.curtailment.sum(1).numpy(),
        "reactive_kvar": controls.reactive.abs().sum(1).numpy(),
    }
    table = _by_inverter(feeder, labels, columns, controls.status)
    return table.assign(safe_cap_kw=safe.flatten().numpy()), totals


def _envelopes(
    feeder: Feeder,
    labels: list[str],
    controls: Controls,
    fallback: Tensor,
    after: dict[str, np.ndarray],
) -> tuple[pd.DataFrame, dict[str, np.ndarray]]:
    """The rows of envelopes.csv, and their totals for each step."""
    limit = controls.export_limit
    columns = {"export_limit_kw": limit, "fallback_kw": fallback.cpu().expand_as(limit)}
    totals = {
        "homes_limited": (after["curtailed_each"] > _NO_LOSS).sum(1),
        "export_limit_kw": limit.sum(1).numpy(),
        "lowest_export_limit_kw": limit.amin(1).numpy(),
    }
    return _by_inverter(feeder, labels, columns, controls.status), totals


def _by_inverter(
    feeder: Feeder, labels: list[str], columns: dict[str, Tensor], status: list[str]
) -> pd.DataFrame:
    names = feeder.inverter_names
    index = pd.MultiIndex.from_product([labels, names], names=["timestamp", "inverter"])
    table = pd.DataFrame({name: value.flatten().numpy() for name, value in columns.items()}, index)
    return table.reset_index().assign(status=np.array(status, dtype=object).repeat(len(names)))


def _steps(
    first: dict[str, Any],
    controls: Controls,
    before: dict[str, np.ndarray],
    after: dict[str, np.ndarray],
) -> pd.DataFrame:
    def both(names: list[str]) -> dict[str, np.ndarray]:
        return {n: after[n] for n in names} | {f"{n}_no_control": before[n] for n in names}

    later = [name for name, x in after.items() if x.ndim == 1 and name not in _FIRST_COLUMNS]
    columns = first | both(_FIRST_COLUMNS) | {"status": controls.status} | both(later)
    return pd.DataFrame(columns | {"optimal": controls.optimal.long().numpy()})
