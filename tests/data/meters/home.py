"""Two made-up days of one home in kW, and the checks that a history holds them."""

import numpy as np
import pandas as pd
import pytest

import diffoid

HOME = diffoid.Feeder.fishbone(houses=1)  # H1, with 4.68 kVA


def days(start="2025-06-16", minutes=30, count=2, seed=0, tz=None):
    time = pd.date_range(start, periods=count * 1440 // minutes, freq=f"{minutes}min", tz=tz)
    random, hour = np.random.default_rng(seed), time.hour + time.minute / 60
    sun = np.sin(np.pi * (hour.to_numpy() - 6) / 12).clip(min=0)
    steps = {"pv": 300 * sun * random.uniform(0.8, 1, len(time))}
    steps["load"] = random.uniform(25, 100, len(time))
    # Multiples of 12 W are whole watt-hours in 5 minutes.
    data = 0.012 * pd.DataFrame(steps, time.rename("timestamp")).round()
    net = data.load - data.pv
    return data.assign(net=net, bought=net.clip(lower=0), sold=(-net).clip(lower=0)).round(3)


DAYS = days()


def assert_home(history, expected=DAYS, home=0):
    assert list(history.time.tz_localize(None)) == list(expected.index.tz_localize(None))
    assert history.pv[:, home].numpy() == pytest.approx(expected.pv.to_numpy(), abs=1e-9)
    assert history.load_p[:, home].numpy() == pytest.approx(expected.load.to_numpy(), abs=1e-9)


def inverter(data=DAYS, name="H1"):
    return data.pv.rename(f"pv_{name}").to_frame()


def saved(folder, **files):
    """The files' paths. A name with no suffix gets .csv."""
    paths = [folder / (name if "." in name else f"{name}.csv") for name in files]
    for path, content in zip(paths, files.values(), strict=True):
        path.write_text(content if isinstance(content, str) else content.to_csv(), "utf-8")
    return paths


def printed_map(error):
    lines = str(error.value).partition("from,to\n")[2].splitlines()
    return dict(line.rsplit(",", 1) for line in lines)
