"""A small feeder with a made-up history, on which a whole run takes a second or two."""

import numpy as np
import pandapower as pp
import pandas as pd
import torch

import diffoid
from diffoid.data.history import calendar_days
from tests.support import Q_PER_P, fishbone_net

HOUSES, SPAN = 4, 520.0
HEAVY_LOAD = 9.0  # kW a house: under the lower limit, which no inverter can mend at night
_SUN = np.array([0] * 9 + [0.25, 0.6, 0.85, 0.9, 0.8, 0.5, 0.2] + [0] * 8)


def tiny_feeder():
    return diffoid.Feeder.fishbone(HOUSES, span=SPAN)


def tiny_history(days=20, seed=0, heavy=()):
    """The steps in `heavy` have `HEAVY_LOAD`."""
    random, steps = np.random.default_rng(seed), 24 * days
    sky = np.repeat(random.uniform(0.75, 1, days), 24) * random.uniform(0.85, 1.1, steps)
    share = (np.tile(_SUN, days) * sky)[:, None] * random.uniform(0.95, 1.05, (steps, HOUSES))
    load = torch.from_numpy(random.uniform(0.5, 1.1, (steps, HOUSES)))
    load[list(heavy)] = HEAVY_LOAD
    time = pd.date_range("2024-06-01", periods=steps, freq="h")
    return diffoid.History(
        time=time,
        step_hours=1.0,
        pv=torch.from_numpy(share) * tiny_feeder().rating / 1.1,
        load_p=load,
        load_q=Q_PER_P * load,
        forecast=None,
        sigma=None,
        extra=load.new_zeros(steps, 0),
        extra_names=(),
        day=calendar_days(time),
    )


def save_case(folder, history, **columns):
    """Write the feeder and `history`, and return the flags that name them.

    `columns` are further (T, H) ones, by their prefix.
    """
    folder.mkdir(exist_ok=True)
    pp.to_json(fishbone_net(HOUSES, SPAN), str(folder / "feeder.json"))
    table = {"timestamp": history.time}
    for prefix, values in {"pv": history.pv, "load": history.load_p, **columns}.items():
        table |= {f"{prefix}_H{n + 1}": column.numpy() for n, column in enumerate(values.T)}
    pd.DataFrame(table).to_csv(folder / "history.csv", index=False)
    return ["--feeder", str(folder / "feeder.json"), "--history", str(folder / "history.csv")]


def tiny_examples(days=20, **options):
    return diffoid.Examples.from_history(tiny_history(days, **options), tiny_feeder())


def awkward_history(minutes=30, days=40):
    """Every optional column, a change of the clocks, a gap, filled steps and a generating load."""
    time = pd.date_range(
        "2024-03-01", periods=days * 1440 // minutes, freq=f"{minutes}min", tz="CET"
    )
    time = time.delete(range(len(time) - 260, len(time) - 200))
    random = np.random.default_rng(0)
    sun = np.sin(np.pi * (np.asarray(time.hour + time.minute / 60) - 6) / 12).clip(0)[:, None]
    pv, load, forecast, sigma = torch.from_numpy(random.uniform(0.3, 1, (4, len(time), HOUSES)))
    load[:, 0] -= 0.4
    return diffoid.History(
        time=time,
        step_hours=minutes / 60,
        pv=4 * pv * torch.from_numpy(sun),
        load_p=load,
        load_q=0.1 + 0.3 * sigma * load,
        forecast=2 * (pv + forecast) * torch.from_numpy(sun),
        sigma=sigma,
        extra=torch.from_numpy(random.normal(size=(len(time), 2))),
        extra_names=("service", "sensor"),
        day=calendar_days(time),
        filled=torch.from_numpy(random.uniform(size=len(time)) < 0.03),
    )
