"""The plans for every step of a forecast, and how they fare on fresh draws of the sun."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor
from tqdm import tqdm

from diffoid.data.history import History
from diffoid.dispatch.layer import OIDLayer
from diffoid.dispatch.plan import Plan
from diffoid.dispatch.system import LIMIT_TOLERANCE
from diffoid.grid.feeder import Feeder
from diffoid.learning.simulation import simulate
from diffoid.risk.scenarios import sample_scenarios

_BLOCK_VALUES = 2_000_000  # of the scenarios or the voltages that are held at one time
_SETPOINTS = ("presumed", "curtailment", "reactive", "selected")


@dataclass(frozen=True, eq=False, kw_only=True)
class Settings:
    weights: dict[str, Any]
    sigma: Tensor  # (T, H) in kW
    correlation: Tensor
    scenarios: int
    draws: int
    seed: int
    device: torch.device


@dataclass(frozen=True, eq=False)
class Result:
    """What the simulation found, with or without control. Each is (T,)."""

    highest: np.ndarray  # voltage in pu if the forecast comes true; NaN if it collapses
    lowest: np.ndarray
    highest_drawn: np.ndarray  # in any draw
    over: np.ndarray  # the share of draws with a bus over its limit
    under: np.ndarray  # the same under its limit, or collapsed
    curtailed: np.ndarray  # the mean in kW
    losses: np.ndarray
    cost: np.ndarray  # the mean for an hour


@dataclass(frozen=True, eq=False)
class Profile:
    """The voltages (N,) of one step."""

    at_forecast: np.ndarray
    highest_drawn: np.ndarray


@dataclass(frozen=True, eq=False, kw_only=True)
class Schedule:
    """T plans. A step that has none is simulated without control."""

    feeder: Feeder
    history: History
    presumed: np.ndarray  # (T, H), like the next three
    curtailment: np.ndarray
    reactive: np.ndarray
    selected: np.ndarray
    status: list[str]
    uncontrolled: Result
    controlled: Result
    hardest: int  # the step that most needs its plan
    profiles: tuple[Profile, Profile]  # of that step, without and with control

    @property
    def solved(self) -> np.ndarray:
        return np.array([status == "solved" for status in self.status])

    def label(self, step: int) -> str:
        return self.history.time[step].isoformat(" ", "minutes")


def make_schedule(feeder: Feeder, history: History, settings: Settings) -> Schedule:
    setpoints: dict[str, list[np.ndarray]] = defaultdict(list)
    status: list[str] = []
    figures = np.empty((2, len(Result.__dataclass_fields__), len(history.time)))
    v_min, v_max = feeder.v_min.numpy(), feeder.v_max.numpy()
    # A stream of its own, so that the plans are judged on draws that they have not seen.
    generator = torch.Generator(settings.device).manual_seed(settings.seed ^ 0x9E3779B9)
    hardest = None
    steps = enumerate(_plan_steps(feeder, history, settings))
    for step, plan in tqdm(steps, "dispatch", len(history.time), leave=False, disable=None):
        status.append(plan.status)
        for name in _SETPOINTS:
            setpoints[name].append(getattr(plan, name).cpu().numpy())
        figures[..., step], profiles = _try_plan(feeder, plan, history, step, settings, generator)
        stress = np.fmax.reduce(profiles[0].highest_drawn - v_max, initial=-np.inf)
        sag = np.fmax.reduce(v_min - profiles[0].at_forecast, initial=0)
        rank = (bool(plan.selected.any()), max(stress, sag) if sag else stress)
        if hardest is None or rank > hardest[0]:
            hardest = rank, step, profiles
    assert hardest is not None  # a history has a row
    return Schedule(
        feeder=feeder,
        history=history,
        **{name: np.stack(values) for name, values in setpoints.items()},
        status=status,
        uncontrolled=Result(*figures[0]),
        controlled=Result(*figures[1]),
        hardest=hardest[1],
        profiles=hardest[2],
    )


def _plan_steps(feeder: Feeder, history: History, settings: Settings) -> Iterator[Plan]:
    """Each step's plan, solved in blocks that bound the memory."""
    layer = OIDLayer(feeder, on_failure="mask")
    generator = torch.Generator(settings.device).manual_seed(settings.seed)
    size = settings.scenarios * len(feeder.inverter_names) + 8 * len(feeder.bus_names)
    rows = max(1, _BLOCK_VALUES // size)
    for start in range(0, len(history.time), rows):
        block = slice(start, start + rows)
        forecast, sigma, *loads = _inputs(feeder, history, block, settings)
        scenarios = _draw(feeder, forecast, sigma, settings.scenarios, settings, generator)
        plans = layer(forecast, scenarios, *loads, **settings.weights)
        for row in range(len(forecast)):
            yield Plan(**{name: value[row] for name, value in vars(plans).items()})


def _inputs(
    feeder: Feeder, history: History, steps: slice | int, settings: Settings
) -> list[Tensor]:
    forecast = history.pv[steps].minimum(feeder.rating)
    values = forecast, settings.sigma[steps], history.load_p[steps], history.load_q[steps]
    return [value.to(settings.device) for value in values]


def _draw(
    feeder: Feeder,
    forecast: Tensor,
    sigma: Tensor,
    count: int,
    settings: Settings,
    generator: torch.Generator,
) -> Tensor:
    """Power that an inverter cannot deliver is not available, and nobody is paid to shed it."""
    draws = sample_scenarios(
        forecast, sigma, count, correlation=settings.correlation, generator=generator
    )
    return draws.minimum(feeder.rating.to(draws.device))


def _try_plan(
    feeder: Feeder,
    plan: Plan,
    history: History,
    step: int,
    settings: Settings,
    generator: torch.Generator,
) -> tuple[np.ndarray, tuple[Profile, Profile]]:
    """The fields of `Result`, and the profile, without and with control on the same draws."""
    forecast, sigma, *loads = _inputs(feeder, history, step, settings)
    pv = forecast[None]
    if sigma.any():
        pv = _draw(feeder, forecast, sigma, settings.draws, settings, generator)
    nothing = torch.zeros_like(plan.reactive)
    idle = replace(plan, curtailment=nothing, reactive=nothing)
    before = after = _simulate(feeder, idle, forecast, pv, loads)
    if plan.curtailment.any() or plan.reactive.any():
        after = _simulate(feeder, plan, forecast, pv, loads)
    return np.stack([before[0], after[0]]), (before[1], after[1])


def _simulate(
    feeder: Feeder, plan: Plan, forecast: Tensor, pv: Tensor, loads: list[Tensor]
) -> tuple[np.ndarray, Profile]:
    v_min = feeder.v_min.to(pv.device)
    measures, voltages = [], []
    for block in torch.cat([forecast[None], pv]).split(max(2, _BLOCK_VALUES // len(v_min))):
        outcome = simulate(feeder, plan, block, *loads, on_failure="mask")
        valid = outcome.converged
        under = ~valid | (outcome.voltage < v_min - LIMIT_TOLERANCE).any(-1)
        amounts = torch.stack([outcome.curtailed.sum(-1), outcome.losses, outcome.cost()])
        amounts[1:, ~valid] = torch.nan
        measures.append(torch.cat([torch.stack([outcome.over_limit & valid, under]), amounts]))
        voltage = torch.where(valid[:, None], outcome.voltage, 0)
        voltages.append(torch.stack([voltage[0], voltage.amax(0)]))
    # A bus with no supply reads 0, as does a collapse; neither is a voltage to report.
    first, highest = (
        torch.where(v > 0, v, torch.nan).cpu().numpy()
        for v in (voltages[0][0], torch.stack(voltages).amax((0, 1)))
    )
    extremes = np.fmax.reduce(first), np.fmin.reduce(first), np.fmax.reduce(highest)
    means = torch.cat(measures, 1)[:, 1:].nanmean(1)
    return np.array([*extremes, *means.tolist()]), Profile(first, highest)
