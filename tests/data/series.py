"""A small feeder, and a time series for it, to be saved in many ways."""

from dataclasses import replace

import numpy as np
import pandas as pd

import diffoid
from diffoid.grid.feeder import internals

NAMES = ("Müller", "H 2")


def feeder_named(names=NAMES, **layout):
    circuit = internals(diffoid.Feeder.fishbone(len(names), **layout)).circuit
    inverters, loads = (
        tuple(replace(device, name=name) for device, name in zip(devices, names, strict=True))
        for devices in (circuit.inverters, circuit.loads)
    )
    return diffoid.Feeder(replace(circuit, inverters=inverters, loads=loads))


def frame(start="2024-06-12 10:00", periods=30, step="h", names=NAMES, tz=None):
    """The first inverter is rated 4.68 kVA and the second 6.78."""
    random = np.random.default_rng(0)
    columns = {"timestamp": pd.date_range(start, periods=periods, freq=step, tz=tz)}
    for kind, most in ("pv", 4), ("load", 2):
        for name in names:
            columns[f"{kind}_{name}"] = random.uniform(0.5, most, periods).round(2)
    return pd.DataFrame(columns)
