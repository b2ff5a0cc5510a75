"""The built-in cases: the paper's day, and a synthetic year."""

import math
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from diffoid import _checks as checks
from diffoid.data.correlation import error_correlation
from diffoid.data.history import History, calendar_days
from diffoid.data.weather import available_power, read_weather
from diffoid.grid.feeder import Feeder, internals
from diffoid.grid.fishbone import OVERSIZE

SYNTHETIC_YEAR_NOTE = (
    "The weather is NREL's typical year (TMY3) for Greensboro, North Carolina, as pvlib ships it. "
    "PV output is modelled from it with PVWatts. The differences between houses and all the "
    "loads are synthetic."
)

# July means of NREL's Minneapolis TMY3 through PVWatts, as shares of the AC rating.
_SUN = (
    *(0.037, 0.122, 0.247, 0.391, 0.504, 0.584, 0.678, 0.657),
    *(0.585, 0.558, 0.451, 0.340, 0.193, 0.072, 0.019),
)
_FIRST_HOUR = 6
_TAIL = 0.003  # the paper truncates its Gaussians at the 0.3th and 99.7th percentiles
_DC_PER_AC = 1 / 0.77
_HOUSEHOLD_DAY = (  # load by the hour of the day, relative to the feeder's own
    *(0.70, 0.60, 0.55, 0.55, 0.55, 0.65, 0.95, 1.20, 1.05, 0.90, 0.85, 0.85),
    *(0.85, 0.85, 0.85, 0.95, 1.15, 1.45, 1.65, 1.65, 1.55, 1.35, 1.10, 0.85),
)


@dataclass(frozen=True, eq=False)
class PaperDay:
    """The 15 hours of section IV.

    Attributes:
        hours: the clock hour at which each ends, 6 to 20.
        forecast: (15, H) available PV power in kW.
        load_p, load_q: (15, L) in kW and kvar.
    """

    hours: tuple[int, ...]
    forecast: Tensor
    load_p: Tensor
    load_q: Tensor


def paper_day(
    feeder: Feeder | None = None,
    *,
    load_noise: float = 0.0,
    generator: torch.Generator | None = None,
) -> PaperDay:
    """A July day in Minneapolis, with the feeder's own loads all day.

    Args:
        feeder: the paper's by default. An inverter's AC rating is its kVA rating over 1.1.
        load_noise: the standard deviation in kW of a truncated Gaussian added to each load in
            each hour, at the load's own power factor. The paper's is 0.2. No load changes sign.
    """
    if not 0 <= load_noise < math.inf:
        raise ValueError(f"load_noise is {load_noise}, but must be at least 0 (the paper's is 0.2)")
    feeder = Feeder.fishbone() if feeder is None else feeder
    forecast = feeder.rating.new_tensor(_SUN)[:, None] * feeder.rating / OVERSIZE
    base_p, base_q = internals(feeder).load_p, internals(feeder).load_q
    factor = base_p.new_ones(len(_SUN), len(base_p))
    if load_noise:
        device = base_p.device if generator is None else generator.device
        uniform = torch.rand(factor.shape, generator=generator, dtype=factor.dtype, device=device)
        spread = torch.where(base_p != 0, load_noise / base_p.abs(), 0)
        least = torch.special.ndtr(-1 / spread).clamp(min=_TAIL)
        factor += spread * torch.special.ndtri(least + uniform.cpu() * (1 - _TAIL - least))
    hours = tuple(range(_FIRST_HOUR, _FIRST_HOUR + len(_SUN)))
    return PaperDay(hours, forecast, factor * base_p, factor * base_q)


def synthetic_year(feeder: Feeder, *, seed: int = 0) -> History:
    """8,760 hours for any feeder. `SYNTHETIC_YEAR_NOTE` says which parts are made up."""
    checks.require_count("seed", seed, minimum=0)
    pvlib = checks.import_extra("pvlib", "weather")
    weather = read_weather(Path(str(pvlib.__file__)).parent / "data" / "723170TYA.CSV")
    random = np.random.default_rng(seed)
    time, light = weather.time, weather.irradiance.numpy()

    values, vectors = np.linalg.eigh(error_correlation(feeder).numpy())
    root = (vectors * np.sqrt(values.clip(min=0))) @ vectors.T  # the same whatever eigh's signs
    clouds = _persistent_noise(random, len(time), len(root), 0.5) @ root
    # Houses differ most under broken cloud, and little under a clear or an overcast sky.
    brightest = np.stack([np.roll(light, 24 * days) for days in range(-10, 11)]).max(0)
    clearness = np.divide(light, brightest, out=np.zeros_like(light), where=brightest > 0)
    spread = 0.02 + 0.6 * clearness * (1 - clearness)
    roofs = random.uniform(0.95, 1.05, len(root))
    local = light[:, None] * roofs * np.exp(spread[:, None] * clouds - spread[:, None] ** 2 / 2)
    ac_rating = feeder.rating / OVERSIZE
    pv = available_power(
        local.clip(max=1400),
        weather.temperature[:, None],
        _DC_PER_AC * ac_rating,
        ac_rating,
        wind_speed=weather.wind_speed[:, None],
    )

    air, loads = weather.temperature.numpy(), len(internals(feeder).load_names)
    climate = 0.9 + 0.04 * (air - 22).clip(min=0) + 0.015 * (10 - air).clip(min=0)
    habits = random.uniform(0.7, 1.3, loads)
    noise = np.exp(0.3 * _persistent_noise(random, len(time), loads, 0.7) - 0.3**2 / 2)
    shape = np.array(_HOUSEHOLD_DAY)[time.hour] * climate
    factor = torch.from_numpy(shape[:, None] * habits * noise)
    factor[:, loads - len(feeder.storage_names) :] = 0  # storage is idle
    return History(
        time=time,
        step_hours=1.0,
        pv=pv,
        load_p=factor * internals(feeder).load_p,
        load_q=factor * internals(feeder).load_q,
        forecast=None,
        sigma=None,
        extra=pv.new_zeros(len(time), 0),
        extra_names=(),
        day=calendar_days(time),
    )


def _persistent_noise(
    random: np.random.Generator, steps: int, series: int, memory: float
) -> np.ndarray:
    """(steps, series) standard Gaussians whose correlation from step to step is `memory`."""
    noise = random.standard_normal((steps, series))
    for step in range(1, steps):
        noise[step] = memory * noise[step - 1] + math.sqrt(1 - memory**2) * noise[step]
    return noise
