"""InvControl, read into curves, and their steady state against a tightly solved OpenDSS."""

from pathlib import Path

import pytest
import torch

import diffoid
from tests.grid.control.support import settle
from tests.grid.readers.opendss.support import (  # noqa: F401
    BASES,
    STREET,
    Reference,
    quick_worker,
    read,
    write,
)
from tests.support import assert_gradients

TIGHT = (
    "varchangetolerance=1e-8 voltagechangetolerance=1e-9 activepchangetolerance=1e-8 "
    "deltaq_factor=0.2 deltap_factor=0.2"
)
CURVES = """
New XYCurve.vv npts=6 xarray=[0.5 0.92 0.98 1.02 1.08 1.5] yarray=[0.44 0.44 0 0 -0.44 -0.44]
New XYCurve.full npts=4 xarray=[0.5 0.98 1.05 1.5] yarray=[1 1 -1 -1]
New XYCurve.short npts=2 xarray=[1.02 1.04] yarray=[0 -0.1]
New XYCurve.vw npts=4 xarray=[0 1.03 1.1 2] yarray=[1 1 0.2 0.2]
"""
ROOFS = """
New PVSystem.one phases=1 bus1=b.1 kv=0.23 kva=20 pmpp=19.8
New PVSystem.two phases=1 bus1=c.2 kv=0.23094 kva=30 pmpp=27 kvarmax=12 kvarmaxabs=12
New PVSystem.barn phases=3 bus1=c kv=0.4 kva=50 pmpp=49.5 %pmpp=90
"""
SUN = [19.8, 27.0, 44.55]


def gap(path, feeder, pv, frequency=60):
    """The largest gap in pu to OpenDSS, and how far the curves move a voltage."""
    reference = Reference(path, frequency)
    reference.engine.Command("set controlmode=static maxcontroliter=5000")
    _, flow = settle(feeder, feeder.curves, pv)
    free = feeder.power_flow(pv, 0.0, feeder.load_p, feeder.load_q)
    expected = reference.voltages(feeder.bus_names).abs()
    return float((flow.voltage - expected).abs().max()), float(
        (free.voltage - expected).abs().max()
    )


def test_the_smart_inverter_at_the_end_of_a_drop():
    path = Path(__file__).parents[2] / "inputs" / "volt_var.dss"
    feeder = diffoid.read_feeder(path)
    state, flow = settle(feeder, feeder.curves, 8.0)
    assert flow.voltage[feeder.bus_names.index("home.1")] == pytest.approx(1.052898, abs=1e-6)
    assert state.q == pytest.approx(-2.4125, abs=1e-4)
    assert gap(path, feeder, 8.0)[0] < 1e-6


@pytest.mark.parametrize(
    "control",
    [
        "mode=voltvar vvc_curve1=vv",
        "mode=voltvar vvc_curve1=full",
        "mode=voltvar vvc_curve1=short refreactivepower=varmax",
        "mode=voltvar vvc_curve1=full refreactivepower=varmax\nEdit PVSystem.two kvarmax=3",
        "mode=voltvar vvc_curve1=vv refreactivepower=varmax\nBatchedit PVSystem..* wattpriority=y",
        "mode=voltwatt voltwatt_curve=vw",
        "mode=voltwatt voltwatt_curve=vw voltwattyaxis=pctpmpppu",
        "mode=voltwatt voltwatt_curve=vw voltwattyaxis=kvaratingpu derlist=[PVSystem.two]",
        "mode=voltwatt voltwatt_curve=vw voltwattyaxis=pavailablepu pvsystemlist=[one two]",
        "combimode=vv_vw vvc_curve1=vv voltwatt_curve=vw refreactivepower=varmax",
        "combimode=vv_vw vvc_curve1=vv voltwatt_curve=vw",
    ],
)
def test_each_mode_agrees_with_opendss(tmp_path, control):
    first, _, rest = control.partition("\n")
    text = f"{STREET}{ROOFS}{CURVES}{rest}\nNew InvControl.c {first} {TIGHT}\n"
    path = write(tmp_path, text + "Set MaxControlIter=5000" + BASES)
    error, effect = gap(path, diffoid.read_feeder(path), SUN)
    assert error < 1e-6 and effect > 1e-4


def test_the_european_feeder_with_pv_agrees_with_opendss(tmp_path, outside_data):
    master = outside_data / "feeders/opendss/ieee/LVTestCase/Master.dss"
    engine, lines = Reference(master, 50).engine, [f'Redirect "{master}"', CURVES]
    for load in engine.Loads:
        bus = engine.CktElement.BusNames()[0]
        lines.append(f"New PVSystem.{load.Name()} phases=1 bus1={bus} kv=0.24 kva=6 pmpp=5.9")
    lines += [
        "New XYCurve.late npts=4 xarray=[0.5 1.06 1.1 1.5] yarray=[1 1 0 0]",
        "New InvControl.c combimode=vv_vw vvc_curve1=vv voltwatt_curve=late "
        f"refreactivepower=varmax {TIGHT}",
        "Set MaxControlIter=5000",
    ]
    path = write(tmp_path, "\n".join(lines))
    error, effect = gap(path, diffoid.read_feeder(path), 5.9, 50)
    assert error < 1e-6 and effect > 0.01


def test_gradients_on_three_phases(tmp_path):
    feeder = read(tmp_path, STREET + ROOFS + BASES)

    def run(volt_watt, volt_var, pv):
        state, flow = settle(feeder, diffoid.Curves(volt_watt, volt_var), pv)
        return state.p, state.q, flow.voltage

    points = {"volt_watt": [(1.03, 1), (1.08, 0.1)], "volt_var": [(1.02, 0), (1.08, -0.4)]}
    assert_gradients(run, points | {"pv": [5.0, 27.0, 49.5]}, step=1e-6, tolerance=1e-4)


def test_an_inverter_across_two_legs_or_phases_reads_about_one_pu(tmp_path):
    split = diffoid.read_feeder(Path(__file__).parents[2] / "inputs" / "split_phase.dss")
    delta = read(tmp_path, f"{STREET}New Load.d bus1=c conn=delta kv=0.4 kw=1{BASES}")
    for feeder in split.with_inverters(1.0), delta.with_inverters(1.0):
        state, flow = settle(feeder, diffoid.Curves(volt_var=[(0.5, 0.5), (1.5, -0.5)]), 0.0)
        read_as = 1 - state.q / feeder.rating
        assert flow.voltage.min() - 0.01 < read_as.min() < read_as.max() < flow.voltage.max() + 0.01


def test_added_inverters_have_no_curve_and_a_disabled_control_gives_none(tmp_path):
    text = f"{STREET}{ROOFS}{CURVES}New InvControl.c mode=voltvar vvc_curve1=vv"
    text = text.replace("PVSystem.", "PVSystem.pv_")
    feeder = read(tmp_path, text + BASES).with_inverters(5.0)
    assert (settle(feeder, feeder.curves, [*SUN, 4, 4])[0].q != 0).tolist() == [1, 1, 1, 0, 0]
    assert read(tmp_path, f"{text} enabled=no{BASES}").curves is None


def test_a_curve_too_steep_for_opendss_is_read(tmp_path):
    curve = "New XYCurve.s npts=4 xarray=[0.5 1.03 1.0301 1.5] yarray=[1 1 0 0]\n"
    control = "New InvControl.c mode=voltwatt voltwatt_curve=s deltap_factor=1"
    feeder = read(tmp_path, f"{STREET}{ROOFS}{curve}{control}{BASES}Solve")
    assert (torch.tensor(SUN) - settle(feeder, feeder.curves, SUN)[0].p).max() > 1
    assert feeder.stability().oscillates


@pytest.mark.parametrize(
    ("control", "message"),
    [
        ("mode=wattpf wattpf_curve=vw", "invcontrol.c with mode=wattpf"),
        ("mode=dynamicreaccurr", "mode=dynamicreaccurr"),
        ("combimode=vv_drc vvc_curve1=vv", "combimode=vv_drc"),
        ("mode=voltvar", "has no curve"),
        ("vvc_curve1=vv mode=voltvar hysteresis_offset=-0.01", "hysteresis_offset"),
        ("vvc_curve1=vv mode=voltvar voltage_curvex_ref=avg", "voltage_curvex_ref=avg"),
        ("vvc_curve1=vv mode=voltvar monvoltagecalc=max", "monvoltagecalc=max"),
        (
            "vvc_curve1=vv mode=voltvar\nNew InvControl.d mode=voltvar vvc_curve1=vv",
            "a second volt_var",
        ),
        ("vvc_curve1=vv mode=voltvar\nEdit XYCurve.vv yarray=[0 0 0 0 1 1]", "must not rise"),
        ("vvc_curve1=short mode=voltvar\nEdit XYCurve.short xarray=[1 0.9]", "must rise"),
        ("vvc_curve1=short mode=voltvar\nEdit XYCurve.short xarray=[240 250]", "in pu"),
    ],
)
def test_what_cannot_be_modelled_is_named(tmp_path, control, message):
    with pytest.raises(diffoid.FeederError, match=message):
        read(tmp_path, f"{STREET}{ROOFS}{CURVES}New InvControl.c {control}{BASES}")


def test_storage_under_control_is_named_and_an_ignored_setting_warns(tmp_path):
    control = f"{CURVES}New InvControl.c mode=voltvar vvc_curve1=vv{BASES}"
    with pytest.raises(diffoid.FeederError, match=r"storage.s.*DERList"):
        read(tmp_path, f"{STREET}{ROOFS}New Storage.s bus1=c kv=0.4{control}")
    with pytest.warns(UserWarning, match=r"varfollowinverter of .*one.* is ignored"):
        read(tmp_path, f"{STREET}{ROOFS}Edit PVSystem.one varfollowinverter=y{control}")
