"""The messages are read back with envoy-schema, the models of a CSIP-AUS server."""

from urllib.parse import unquote

import numpy as np
import pandas as pd
import pytest
from envoy_schema.server.schema.sep2.der import DefaultDERControl, DERControlListResponse

from diffoid.report import csip_aus


def watts(control):
    power = control.DERControlBase_.opModExpLimW
    assert 0 <= power.value < 2**15
    return power.value * 10**power.multiplier


def read(path):
    found = DERControlListResponse.from_xml(path.read_bytes())
    assert found.all_ == found.results == len(found.DERControl)
    return found.DERControl


def half_hours(start, end):
    return pd.date_range(start, end, freq="30min", tz="Australia/Adelaide", inclusive="left")


@pytest.mark.parametrize(
    ("day", "next_day", "first_second", "hours"),
    [("2025-04-06", "2025-04-07", 1743859800, 25), ("2025-10-05", "2025-10-06", 1759588200, 23)],
)
def test_a_change_of_the_clocks_leaves_no_gap(tmp_path, day, next_day, first_second, hours):
    starts = half_hours(day, next_day)
    csip_aus.write(tmp_path, ["a", "b"], starts, 0.5, np.ones((len(starts), 2)), np.ones(2))
    a, b = (read(tmp_path / f"{name}.xml") for name in "ab")
    assert [(c.interval.start, c.interval.duration) for c in a] == [
        (first_second + 1800 * step, 1800) for step in range(2 * hours)
    ]
    assert len({control.mRID for control in a + b}) == 4 * hours


def test_limits_are_rounded_down_and_missing_steps_get_the_fallback(tmp_path):
    starts = half_hours("2025-01-01 10:00", "2025-01-01 14:00")[[0, 1, 2, 3, 4, 7]]
    limits = np.array([[0.0, 2.3, 4.9999, 32.7689, 4999.99, 1.0]]).T
    csip_aus.write(tmp_path, ["a"], starts, 0.5, limits, np.array([1.5009]))
    controls = read(tmp_path / "a.xml")
    assert list(map(watts, controls)) == [0, 2300, 4999, 32760, 4999000, 1500, 1000]
    edges = np.array([(c.interval.start, c.interval.start + c.interval.duration) for c in controls])
    assert (edges[1:, 0] == edges[:-1, 1]).all() and np.ptp(edges) == 4 * 3600
    assert watts(DefaultDERControl.from_xml((tmp_path / "default/a.xml").read_bytes())) == 1500


def test_every_name_gets_its_own_file_in_the_folder(tmp_path):
    names = ["../up", "a/b", "a%2Fb", "Müller: <1>", "h1", "H1", "家" * 200]
    starts, limits = half_hours("2025-01-01", "2025-01-01 00:30"), np.arange(7.0)
    csip_aus.write(tmp_path / "out", names, starts, 0.5, limits[None], limits)
    files = {watts(read(path)[0]) // 1000: path.stem for path in tmp_path.glob("out/*.xml")}
    assert [unquote(files[n]) for n in range(7)] == [*names[:4], "h1#5", "H1#6", "家" * 66]
