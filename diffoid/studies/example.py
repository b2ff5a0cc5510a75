"""`diffoid example`: a made-up street with a year of history and a forecast, to run and to copy."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from diffoid import _checks as checks
from diffoid.data.cases import synthetic_year
from diffoid.grid.feeder import Feeder, internals

_RATINGS_KVA = (6.0, 8.0, 6.0, 10.0, 8.0, 6.0, 10.0, 8.0)
_SPAN_KM = 0.075
_LOAD_KW, _LOAD_KVAR = 0.8, 0.39
_YEAR = 2025


@dataclass(frozen=True, eq=False, kw_only=True)
class ExampleStudy:
    """The result of `run_example`.

    Attributes:
        net: the pandapower net, `grid.json`.
        history: the rows of `year.csv`: 365 days in hours, ending in May.
        forecast: the rows of `tomorrow.csv`, for the sunny day that follows.
    """

    net: Any
    history: pd.DataFrame
    forecast: pd.DataFrame


def run_example(*, seed: int = 0) -> ExampleStudy:
    """What `diffoid example` writes: eight homes on a 400 V cable, with modelled PV and loads.

    The weather is a typical year for Greensboro. It needs the extras pandapower and weather.
    """
    net = _street()
    feeder = Feeder.from_pandapower(net)
    year = synthetic_year(feeder, seed=seed)
    columns = [f"pv_{name}" for name in feeder.inverter_names]
    columns += [f"load_{name}" for name in internals(feeder).load_names]
    table = pd.DataFrame(np.hstack([year.pv, year.load_p]), columns=columns).round(3)
    # The year is turned so that tomorrow, which is its first day again, has something to plan.
    sun = year.pv.sum(1).reshape(-1, 24).sum(1).numpy() * (year.time.month[::24] == 5)
    first = 24 * int(sun.argmax())
    table = table.iloc[(first + np.arange(len(table) + 24)) % len(table)].reset_index(drop=True)
    start = year.time[first].tz_localize(None).replace(year=_YEAR)
    time = pd.date_range(start, periods=len(table), freq="h")
    table.insert(0, "timestamp", time.strftime("%Y-%m-%d %H:%M"))
    return ExampleStudy(net=net, history=table[:-24], forecast=table[-24:].reset_index(drop=True))


def _street() -> Any:
    pandapower = checks.import_extra("pandapower", "pandapower")
    net = pandapower.create_empty_network("a made-up street")
    limits = {"min_vm_pu": 0.9, "max_vm_pu": 1.06}
    source = pandapower.create_bus(net, 20.0, "source", **limits)
    previous = pandapower.create_bus(net, 0.4, "substation", **limits)
    pandapower.create_ext_grid(net, source, vm_pu=1.02)
    pandapower.create_transformer(net, source, previous, "0.25 MVA 20/0.4 kV", "transformer")
    for number, rating in enumerate(_RATINGS_KVA, 1):
        name = f"H{number}"
        bus = pandapower.create_bus(net, 0.4, name, **limits)
        pandapower.create_line(net, previous, bus, _SPAN_KM, "NAYY 4x50 SE", f"cable to {name}")
        pandapower.create_sgen(net, bus, 0.0, sn_mva=rating / 1000, name=name)
        pandapower.create_load(net, bus, _LOAD_KW / 1000, _LOAD_KVAR / 1000, name=name)
        previous = bus
    return net
