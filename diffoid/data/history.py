"""A time series of PV output and load, matched to a feeder by name."""

import math
from dataclasses import dataclass

import pandas as pd
import torch
from torch import Tensor

from diffoid._files import PathLike
from diffoid.data.names import listed
from diffoid.grid.feeder import Feeder

UNITS = ("W", "kW", "MW")


@dataclass(frozen=True, eq=False)
class History:
    """T steps of power for a feeder's H inverters and L loads, in float64.

    Attributes:
        time: (T,) the steps, in order, on the file's own clock.
        step_hours: the length of a step. Energy in kWh is power times this.
        pv: (T, H) available PV power in kW.
        load_p, load_q: (T, L) in kW and kvar.
        forecast, sigma: (T, H) the file's forecast of `pv` and the standard deviation of its
            error, in kW, or None.
        extra: (T, E) any further columns of numbers, which `extra_names` names.
        day: (T,) the local calendar day of each step, numbered 0, 1, 2, … as they come.
    """

    time: pd.DatetimeIndex
    step_hours: float
    pv: Tensor
    load_p: Tensor
    load_q: Tensor
    forecast: Tensor | None
    sigma: Tensor | None
    extra: Tensor
    extra_names: tuple[str, ...]
    day: Tensor


def calendar_days(time: pd.DatetimeIndex) -> Tensor:
    return torch.from_numpy(pd.factorize(time.tz_localize(None).normalize())[0]).long()


def reactive_load(load_p: Tensor, power_factor: float) -> Tensor:
    return load_p * math.tan(math.acos(power_factor))


def read_history(
    path: PathLike,
    feeder: Feeder,
    *,
    load_power_factor: float = 0.9,
    unit: str | None = None,
    timezone: str | None = None,
    date_order: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    allow_gaps: bool = False,
) -> History:
    """Read a plain CSV file with the columns `timestamp`, `pv_<name>` and `load_<name>`."""
    frame = pd.read_csv(path)
    time = pd.DatetimeIndex(pd.to_datetime(frame.pop("timestamp")))

    def take(prefix: str, names: tuple[str, ...]) -> Tensor | None:
        given = [column for column in frame if column.startswith(prefix)]
        wanted = [prefix + name for name in names]
        if not given and prefix != "pv_":
            return None
        if wrong := sorted(set(given) ^ set(wanted)):
            raise ValueError(f"{path}: the columns {listed(wrong)} are missing or match nothing")
        return torch.tensor(
            [frame.pop(column).tolist() for column in wanted], dtype=torch.float64
        ).T

    pv, forecast, sigma = (take(p, feeder.inverter_names) for p in ("pv_", "forecast_", "sigma_"))
    load_p = take("load_", feeder.load_names)
    assert pv is not None
    if load_p is None:
        load_p, load_q = (load.repeat(len(time), 1) for load in (feeder.load_p, feeder.load_q))
    else:
        load_q = reactive_load(load_p, load_power_factor)
    extra = frame.select_dtypes("number")
    step_hours = (time[1] - time[0]) / pd.Timedelta(hours=1)
    return History(
        time,
        step_hours,
        pv,
        load_p,
        load_q,
        forecast,
        sigma,
        torch.tensor(extra.to_numpy(float)),
        tuple(extra),
        calendar_days(time),
    )
