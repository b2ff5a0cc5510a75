"""From irradiance and temperature to available power (the remark in III-B)."""

import math
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from diffoid import _checks as checks
from diffoid._checks import TensorLike
from diffoid._files import PathLike
from diffoid.data.weather_file import read_weather_rows

# Sandia's thermal model for a glass/polymer module on an open rack: a, b, and ΔT in K.
_THERMAL = (-3.56, -0.075, 3.0)
# The PVWatts inverter: its efficiency is a·load + b/load + c, relative to the reference.
_EFFICIENCY_CURVE = (-0.0162, -0.0059, 0.9858)
_REFERENCE_EFFICIENCY = 0.9637


@dataclass(frozen=True, eq=False)
class Weather:
    """T hours of weather on the plane of a PV array.

    Attributes:
        time: (T,) the start of each hour, in the file's time zone.
        irradiance: (T,) on the plane, in W/m².
        temperature: (T,) of the air, in °C.
        wind_speed: (T,) in m/s.
    """

    time: pd.DatetimeIndex
    irradiance: Tensor
    temperature: Tensor
    wind_speed: Tensor


def available_power(
    irradiance: TensorLike,
    temperature: TensorLike,
    dc_rating: TensorLike,
    ac_rating: TensorLike,
    *,
    wind_speed: TensorLike = 1.0,
    temperature_coefficient: TensorLike = -0.0037,
    losses: TensorLike = 0.14,
    efficiency: TensorLike = 0.96,
) -> Tensor:
    """The AC power in kW by the PVWatts model. All arguments broadcast and get gradients.

    Args:
        irradiance: on the array's plane, in W/m². Values below 0 count as 0.
        temperature: of the air, in °C.
        dc_rating: the array's kW at 1000 W/m² and 25 °C.
        ac_rating: the inverter's most in kW.
        wind_speed: in m/s.
        temperature_coefficient: the share of power gained for each K of cell temperature.
        losses: the share of DC power lost to soiling, wiring and the like.
        efficiency: the inverter's nominal one.
    """
    given = {
        "irradiance": (irradiance, -math.inf, 2500.0, "in W/m²"),
        "temperature": (temperature, -100.0, 100.0, "in °C"),
        "dc_rating": (dc_rating, 0.0, math.inf, "in kW"),
        "ac_rating": (ac_rating, 1e-9, math.inf, "in kW"),
        "wind_speed": (wind_speed, 0.0, math.inf, "in m/s"),
        "temperature_coefficient": (temperature_coefficient, -0.02, 0.02, "a share, not a %"),
        "losses": (losses, 0.0, 1.0, "a share, not a %"),
        "efficiency": (efficiency, 0.1, 1.0, "a share, not a %"),
    }
    device, dtype = checks.placement(*(value for value, *_ in given.values()))
    tensors = {}
    for name, (value, least, most, unit) in given.items():
        tensor = tensors[name] = checks.as_tensor(name, value, device)
        rule = f"from {least:g} to {most:g} ({unit})"
        checks.require(name, tensor, (tensor >= least) & (tensor <= most), rule)
    checks.batch_shape({name: tensor.shape for name, tensor in tensors.items()})
    light, air, dc_size, ac_size, wind, slope, lost, nominal = tensors.values()

    light = light.clamp(min=0)
    a, b, rise = _THERMAL
    cell = air + light * (torch.exp(a + b * wind) + rise / 1000)
    dc = dc_size * light / 1000 * (1 + slope * (cell - 25)) * (1 - lost)
    load = dc.clamp(min=0) * nominal / ac_size
    # The curve times the load is a polynomial, so the dark divides by nothing.
    square, constant, linear = _EFFICIENCY_CURVE
    output = ((square * load + linear) * load + constant) / _REFERENCE_EFFICIENCY
    return (ac_size * torch.where(load < 2, output.clamp(0, 1), 1)).to(dtype)


def read_weather(path: PathLike, *, tilt: float = 30.0, azimuth: float = 180.0) -> Weather:
    """Read an EPW, TMY3, PVGIS or NSRDB file with pvlib, and turn it onto an array's plane.

    A typical year, whose months come from different years, is dated 2001. Rows that are shorter
    than an hour give the hour's mean.

    Args:
        tilt: from the horizontal, in degrees.
        azimuth: that the array faces, in degrees east of north; 180 is south.
    """
    if not 0 <= tilt <= 90:
        raise ValueError(f"tilt is {tilt}, but must be from 0 to 90 degrees")
    if not 0 <= azimuth <= 360:
        raise ValueError(f"azimuth is {azimuth}, but must be from 0 to 360 degrees east of north")
    pvlib = checks.import_extra("pvlib", "weather")
    rows = read_weather_rows(pvlib, Path(path))
    table = rows.table
    if rows.plane is None:
        sun = rows.sun(pvlib)
        light = pvlib.irradiance.get_total_irradiance(
            tilt,
            azimuth,
            sun["apparent_zenith"].to_numpy(),
            sun["azimuth"].to_numpy(),
            *(table[name].to_numpy(float) for name in ("dni", "ghi", "dhi")),
            dni_extra=pvlib.irradiance.get_extra_radiation(sun.index).to_numpy(),
            model="haydavies",
        )
        table = table.assign(poa_global=light["poa_global"])
    elif tilt != rows.plane[0] or (tilt and (azimuth - rows.plane[1]) % 360):
        raise ValueError(
            f"{path} gives the irradiance on one plane; pass tilt={rows.plane[0]:g} and "
            f"azimuth={rows.plane[1]:g}, or take a typical year, which suits any plane"
        )
    hours = table[["poa_global", "temp_air", "wind_speed"]].groupby(table.index.floor("h")).mean()
    columns = (torch.from_numpy(np.array(hours[name], dtype=float)) for name in hours)
    return Weather(hours.index.rename(None), *columns)
