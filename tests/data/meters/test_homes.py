"""Homes with only a grid meter, batteries, and meters that are idle and not dead."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import diffoid
from diffoid.grid.feeder import internals
from tests.data.meters.home import DAYS, HOME, assert_home, days

pytestmark = pytest.mark.filterwarnings("error")

PAIR = diffoid.Feeder.fishbone(houses=2)
PV, LOAD, NET = DAYS.pv, DAYS.load, DAYS.net
METER = {"import_H1": DAYS.bought, "export_H1": DAYS.sold}
CHARGING = 0.5 * DAYS.sold - 0.5 * DAYS.bought


def read(columns, feeder=HOME, **settings):
    return diffoid.read_history(pd.DataFrame(columns), feeder, **settings)


def estimated(columns, feeder=HOME):
    with pytest.warns(UserWarning, match="PV of 'H1' is estimated"):
        history = read(columns, feeder)
    assert history.estimated_pv == ("H1",)
    assert "PV estimated from the grid meters for 1 of" in history.description
    return history


@pytest.mark.parametrize(
    "columns",
    [METER, {"net_H1": NET}, {"Usage": DAYS.bought, "Export": -DAYS.sold}],
    ids=lambda columns: next(iter(columns)),
)
def test_the_estimate_keeps_what_the_meter_read(columns):
    history = estimated(columns)
    pv, load = history.pv[:, 0].numpy(), history.load_p[:, 0].numpy()
    assert load - pv == pytest.approx(NET.to_numpy())
    assert load.min() > 0
    assert (pv >= DAYS.sold).all()
    assert not pv[PV == 0].any()
    assert np.abs(pv - PV).sum() < 0.6 * np.abs(DAYS.sold - PV).sum()


def test_the_estimate_does_not_look_ahead():
    whole, part = (estimated({"net_H1": net}) for net in (NET, NET[:25]))
    assert (whole.pv[:25] == part.pv).all()


def test_a_step_with_both_import_and_export_has_pv():
    history = estimated({name: kw + 0.2 * (PV > 0) for name, kw in METER.items()})
    assert (history.pv[:, 0].numpy() >= DAYS.sold + 0.2 * (PV > 0) - 1e-12).all()


def test_a_load_and_its_grid_meter_give_the_pv():
    assert_home(estimated({"load_H1": LOAD} | METER))


def test_only_the_homes_without_a_pv_column_are_estimated():
    other = days(seed=1)
    history = estimated({"pv_H2": other.pv, "load_H2": other.load} | METER, PAIR)
    assert_home(history, other, 1)
    assert (history.load_p - history.pv)[:, 0].numpy() == pytest.approx(NET.to_numpy())
    assert read({"pv_H1": PV} | METER).estimated_pv == ()


@pytest.mark.parametrize("columns", [{"import_H1": LOAD}, {"load_H1": LOAD}])
def test_no_export_gives_no_estimate(columns):
    with pytest.raises(ValueError, match=r"lacks the column 'pv_H1'.*import and the export"):
        read(columns)


def with_battery(name, feeder=HOME):
    """A unit beside the first home, which its file has discharging."""
    circuit = internals(feeder).circuit
    unit = replace(circuit.loads[0], name=f"{name}#storage", p=-3.0, q=1.0)
    return diffoid.Feeder(replace(circuit, loads=(*circuit.loads, unit), storage=(name,)))


@pytest.mark.parametrize("name", ["H1", "cellar"])
@pytest.mark.parametrize(
    "columns",
    [
        {"pv_H1": PV, "load_H1": LOAD, "storage_{}": CHARGING},
        {"pv_H1": PV, "load_H1": LOAD, "Storage {} (Wh)": 500 * CHARGING},
        {"PV": PV, "Load": LOAD, "storage_{}": CHARGING},
        {"pv_H1": PV, "net_H1": NET + CHARGING, "storage_{}": CHARGING},
        {"pv_H1": PV, "load_H1": LOAD, "charge_{}": DAYS.sold / 2, "discharge_{}": DAYS.bought / 2},
        {"Home (kW)": LOAD, "Solar (kW)": PV, "Powerwall (kW)": -CHARGING},
    ],
    ids=lambda columns: ",".join(columns),
)
def test_storage_follows_its_column(name, columns):
    history = read({key.format(name): kw for key, kw in columns.items()}, with_battery(name))
    assert_home(history)
    assert history.load_p[:, 1].numpy() == pytest.approx(CHARGING.to_numpy())
    assert not history.load_q[:, 1].any()


@pytest.mark.parametrize("columns", [{"pv_H1": PV, "load_H1": LOAD}, {"pv_H1": PV}])
def test_storage_with_no_column_is_idle(columns):
    with pytest.warns(UserWarning) as caught:
        history = read(columns, with_battery("cellar"))
    assert re.search(r"'cellar', which is idle.*storage_cellar", str(caught[0].message))
    assert history.load_p.shape == history.load_q.shape == (96, 2)
    assert not (history.load_p[:, 1].any() or history.load_q[:, 1].any())


def test_storage_behind_a_grid_meter_is_part_of_what_it_reads():
    history = read({"pv_H1": PV, "net_H1": NET + CHARGING}, with_battery("cellar"))
    assert history.load_p.sum(1).numpy() == pytest.approx((LOAD + CHARGING).to_numpy())


def test_storage_stands_beside_each_quantile_of_the_loads():
    columns = {
        "pv_H1": PV,
        "load_H1_p10": LOAD / 2,
        "load_H1_p50": LOAD,
        "storage_cellar": CHARGING,
    }
    spread = read(columns, with_battery("cellar")).load_spread
    assert (spread.values[..., 1].numpy() == CHARGING.to_numpy()[:, None]).all()


def test_a_column_of_that_name_stays_a_further_one_on_a_feeder_with_no_storage():
    assert read({"pv_H1": PV, "load_H1": LOAD, "storage_H1": CHARGING}).extra_names == (
        "storage_H1",
    )


WEEK = days(minutes=60, count=7)


@pytest.mark.parametrize("hours", [[18, 19, 42, 43, 160], range(30, 46)], ids=["some", "one day"])
def test_a_charger_that_is_mostly_idle_is_not_dead(hours):
    charger = 7.2 * np.isin(np.arange(len(WEEK)), hours)
    assert read({"pv_H1": WEEK.pv, "load_H1": charger}).load_p[:, 0].tolist() == charger.tolist()


@pytest.mark.parametrize("standby", [0, -0.01])
def test_days_when_the_whole_feeder_is_dark_are_not_dead(standby):
    snow = WEEK.pv.mask(WEEK.index.day < 19, standby)
    history = read({"pv_H1": snow, "pv_H2": snow, "load_H1": WEEK.load, "load_H2": WEEK.load}, PAIR)
    assert not history.pv[:72].any()


def test_a_column_of_zeros_is_named_and_not_called_dead():
    with pytest.warns(UserWarning, match="'load_H1' is 0 at every step$"):
        read({"pv_H1": PV, "load_H1": 0.0})
