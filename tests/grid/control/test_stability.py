import numpy as np
import pytest
import torch

import diffoid
from diffoid import Curves
from diffoid.grid.control import stability
from diffoid.grid.control.curves import share_at
from tests.grid.control.support import settle


def swing(feeder, curves, delay):
    """By how much a nudge grows in 60 updates of lagging inverters, on the AC power flow."""
    pv, loads = feeder.rating, (0.0, 0.0)
    steady, _ = settle(feeder, curves, pv if curves.volt_var is None else 0 * pv, *loads)
    reach = 1 - 10 ** (-delay / curves.response_time)
    p, q = steady.p + 1e-6, steady.q + 1e-6
    for _ in range(60):
        voltage = feeder.power_flow(p, q, *loads).voltage[-len(pv) :]
        if curves.volt_var is None:
            p, q = p + reach[0] * (pv * share_at(curves.volt_watt, voltage) - p), 0 * q
        else:
            p, q = 0 * p, q + reach[1] * (pv * share_at(curves.volt_var, voltage) - q)
    return float(torch.hypot(p - steady.p, q - steady.q).max()) / 1e-6


@pytest.mark.parametrize(
    "settings",
    [
        {"volt_watt": [(1.02, 1.0), (1.035, 0.0)]},
        {"volt_var": [(1.014, 0.44), (1.024, -0.44)], "priority": "active"},
    ],
)
def test_the_report_agrees_with_inverters_that_are_run_in_time(settings):
    feeder = diffoid.Feeder.fishbone(4, span=600.0)
    found = {}
    for seconds in np.geomspace(0.7, 10, 8):
        curves = Curves(**settings, response_time=seconds)
        report = feeder.stability(curves)
        if abs(report.loop_gain - 1) > 0.08:
            found[seconds] = report.oscillates
            assert report.oscillates == (swing(feeder, curves, 1.0) > 1), report
    assert set(found.values()) == {True, False}


def test_the_report_names_the_end_of_the_line_and_the_remedy(fishbone):
    steep = Curves([(1.04, 1), (1.041, 0)])
    report = fishbone.with_curves(steep).stability()
    assert report.oscillates and report.inverter == "H20" and "response times" in str(report)
    assert not fishbone.stability(steep, response_time=10.1 * report.loop_gain).oscillates
    assert not fishbone.stability(steep, delay=0.1).oscillates
    assert not fishbone.stability(Curves.ieee_1547()).oscillates
    assert fishbone.stability().loop_gain == 0
    with pytest.raises(ValueError, match="delay is 0"):
        fishbone.stability(steep, delay=0)


def test_a_large_feeder_gets_the_same_gain(fishbone, monkeypatch):
    dense = fishbone.stability(Curves.as_nzs_4777())
    monkeypatch.setattr(stability, "_DENSE", 5)
    found = fishbone.stability(Curves.as_nzs_4777())
    assert found.loop_gain == pytest.approx(dense.loop_gain) and found.inverter == dense.inverter


def test_a_complex_eigenvalue_has_a_gain_of_one_where_the_update_stops_contracting():
    reach, eigenvalue = 0.3, 2 + 3j
    gain = stability._gains(np.array([eigenvalue * reach / (2 - reach)]), reach)[0]
    assert abs(1 - reach - reach * eigenvalue / gain) == pytest.approx(1)
