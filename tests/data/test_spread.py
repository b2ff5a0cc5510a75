"""Ensembles, quantiles and plain forecasts, as they are read."""

import numpy as np
import pandas as pd
import pytest

from diffoid.data.history import read_future
from tests.data.series import NAMES, frame

pytestmark = pytest.mark.filterwarnings("error")

CLEAN = frame(periods=5)
PV, LOADS = CLEAN.iloc[:, 1:3].to_numpy(), CLEAN.iloc[:, 3:].to_numpy()
SHARES = (0.5, 1.0, 0.9)
MEMBERS = pd.concat(
    CLEAN.assign(member=at, **{f"pv_{n}": CLEAN[f"pv_{n}"] * share for n in NAMES})
    for at, share in enumerate(SHARES)
)


def quantiles(kind="pv", **shares):
    columns = {
        f"{kind}_{name}_{level}": CLEAN[f"pv_{name}"] * share
        for name in NAMES
        for level, share in shares.items()
    }
    return CLEAN.iloc[:, [0, 3, 4]].assign(**columns)


@pytest.mark.parametrize(
    "data",
    [
        MEMBERS,
        MEMBERS.sort_values("timestamp", kind="stable").rename(
            columns={"member": "Ensemble member"}
        ),
        MEMBERS.melt(["timestamp", "member"]),
        MEMBERS.rename(columns=lambda name: name.replace("pv_", "forecast_")),
    ],
    ids=["by member", "by time", "long", "forecast_"],
)
def test_an_ensemble(read, data):
    history = read(data)
    assert history.pv.numpy() == pytest.approx(0.8 * PV)
    assert history.pv_spread.values.numpy() == pytest.approx(np.stack([s * PV for s in SHARES], 1))
    assert history.load_p.numpy() == pytest.approx(LOADS)
    assert history.is_forecast


@pytest.mark.parametrize(
    "data",
    [
        quantiles(p10=0.5, p50=1, p90=1.1),
        quantiles("forecast", P90=1.1, P10=0.5, P50=1),
        quantiles(**{"q0.1": 0.5, "q0.5 (kW)": 1, "q0.9": 1.1}),
        quantiles(p10=0.5, p90=1.1).join(CLEAN.iloc[:, 1:3]),
        pd.concat(
            CLEAN.assign(quantile=level, **{f"pv_{n}": CLEAN[f"pv_{n}"] * share for n in NAMES})
            for level, share in ((0.1, 0.5), (0.5, 1), (0.9, 1.1))
        ),
    ],
    ids=["p", "forecast_", "q", "plain median", "in a column"],
)
def test_quantiles(read, data):
    history = read(data)
    assert history.pv.numpy() == pytest.approx(PV)
    assert history.pv_spread.levels.tolist() == [0.1, 0.5, 0.9]
    assert history.pv_spread.values.numpy() == pytest.approx(np.stack([PV / 2, PV, 1.1 * PV], 1))


def test_with_no_median_the_forecast_lies_between(read):
    history = read(quantiles(**{"p2.5": 0.5, "p97.5": 1.1}))
    assert history.pv.numpy() == pytest.approx(0.8 * PV)


def test_quantiles_of_exceedance_are_turned_round(read):
    with pytest.warns(UserWarning, match="exceeded 9 times in 10"):
        spread = read(quantiles(p50=1, p90=0.5)).pv_spread
    assert spread.levels.tolist() == [0.1, 0.5]
    assert spread.values[:, 0].numpy() == pytest.approx(PV / 2)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (quantiles(p10=0.5, p50=1, p90=0.7), "row 2, column 'pv_Müller_p90': p90 is below p50"),
        (quantiles(p90=1), "one quantile"),
        (MEMBERS.reset_index(drop=True).drop(7), "leaves a gap"),
        (MEMBERS.melt(["timestamp", "member"])[5:], "'pv_Müller/value' lacks the member '0'"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_flawed_spread(read, data, message):
    with pytest.raises(ValueError, match=message):
        read(data)


def test_a_file_with_only_forecast_columns_is_a_forecast(read):
    history = read(CLEAN.rename(columns=lambda name: name.replace("pv_", "forecast_")))
    assert history.is_forecast
    assert history.pv.numpy() == pytest.approx(PV)
    assert not read(CLEAN).is_forecast


def test_coming_steps_may_have_further_columns_alone(feeder):
    future = read_future(CLEAN[["timestamp"]].assign(cloud=[1, 2, 3, 4, 5]), feeder)
    assert (future.extra_names, future.forecast) == (("cloud",), None)
    assert future.extra[:, 0].tolist() == [1, 2, 3, 4, 5]
