"""What utilities' scripts hold: ratings, exponential loads, odd bases; and plans written back."""

import re

import numpy as np
import pytest
import torch

import diffoid
from tests.grid.readers.opendss.support import (
    BASES,
    FOUR_WIRES,
    STREET,
    Reference,
    flow_error,
    own_flow,
    quick_worker,  # noqa: F401
    read,
    replay,
    write,
)
from tests.support import INPUTS

pytestmark = pytest.mark.filterwarnings("ignore:.*frozen")

SPLIT_PHASE = (INPUTS / "split_phase.dss").read_text().replace("New PVSystem", "! ")
RATED = {
    "stated ratings": STREET + "Edit Line.ab normamps=90\nEdit Transformer.t normhkva=200" + BASES,
    "a neutral": FOUR_WIRES + BASES,
    "a centre tap": SPLIT_PHASE,
    "open and disabled lines": STREET
    + "New Line.x bus1=a bus2=c linecode=cable length=0.3\nNew Line.y like=x bus1=a bus2=c"
    + BASES
    + "Open Line.x 2 1\nDisable Line.y",
    "three windings and an autotransformer": STREET
    + """
    New Transformer.three windings=3 buses=[sourcebus p q] kvs=[11 0.4 0.4] kvas=[300 200 100]
    New AutoTrans.auto buses=[p r] kvs=[0.4 0.38] kvas=[100 100] conns=[series wye] xhx=1
    New Load.q bus1=q kv=0.4 kw=60
    New Load.r bus1=r kv=0.38 kw=50"""
    + BASES,
}


@pytest.mark.parametrize("case", RATED)
def test_the_loading_is_opendsss(tmp_path, case):
    path = write(tmp_path, RATED[case])
    feeder = diffoid.read_feeder(path)
    expected = Reference(path).loading(feeder.branch_names)
    assert expected.max() > 0.05
    torch.testing.assert_close(own_flow(feeder).loading, expected, rtol=0, atol=1e-7)


def test_a_line_with_no_rating_has_no_loading(tmp_path):
    feeder = read(tmp_path, STREET + "Edit Line.ab normamps=0" + BASES)
    assert feeder.branch_names == ("transformer.t", "line.ab", "line.bc")
    assert (own_flow(feeder).loading == 0).tolist() == [False, True, False]


@pytest.mark.parametrize("exponents", [(0.8, 3), (1, 2.5), (-0.5, 0), (2, 1)])
def test_a_load_may_have_any_exponents(tmp_path, exponents):
    law = "model=4 cvrwatts={} cvrvars={}".format(*exponents)
    loads = f"Edit Load.two {law}\nNew Load.d bus1=c conn=delta kv=0.42 kw=30 kvar=12 {law}"
    assert flow_error(write(tmp_path, STREET + loads + BASES)) < 1e-8


def test_zip_shares_replace_the_exponents(tmp_path):
    curved = read(tmp_path, STREET + "Edit Load.two model=4 cvrwatts=0.8" + BASES)
    flows = own_flow(curved.with_zip_loads([0, 0, 1])), own_flow(read(tmp_path, STREET + BASES))
    torch.testing.assert_close(flows[0].voltage, flows[1].voltage)


def test_a_generator_that_holds_its_voltage_is_frozen(tmp_path):
    generator = "New Generator.g bus1=c kv=0.4 kw=10 model=3 vpu=1.015 maxkvar=60 minkvar=-60"
    with pytest.warns(UserWarning, match="generator 'g'.* reactive power is held"):
        feeder = read(tmp_path, STREET + generator + BASES)
    assert own_flow(feeder).voltage[-3:].mean() == pytest.approx(1.015, abs=1e-5)


LEVELS = """
New Circuit.levels basekv=69 pu=0.98
New Transformer.sub buses=[sourcebus m] conns=[delta wye] kvs=[69 13.2] kvas=[9000 9000]
New Transformer.reg phases=1 buses=[m.1 n.1] kvs=[7.62 7.62] kvas=[900 900] xhl=0.01
New Line.mn phases=2 bus1=m.2.3 bus2=n.2.3 switch=yes
New Transformer.wye phases=1 buses=[n.1 a.1] kvs=[7.2 0.24018] kvas=[25 25]
New Transformer.across phases=1 buses=[n.2.3 b.1] conns=[delta wye] kvs=[12.47 0.27713] kvas=[50 50]
New Transformer.shop buses=[n c] conns=[delta delta] kvs=[12.47 0.48] kvas=[300 300]
New Transformer.legs phases=1 buses=[n.3 d.1.2] kvs=[7.2 0.24018] kvas=[25 25]
New Line.centre phases=2 bus1=d.1.2 bus2=d.0.0 r1=100 r0=100
New Line.drop phases=1 bus1=a.1 bus2=home.1 r1=0.02 x1=0.01
New Load.home phases=1 bus1=home.1 kv=0.24 kw=5
"""
LEVEL_BASES = "Set VoltageBases=[69 12.47 0.48 0.416 0.208]\n"


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize(
    "script",
    [
        LEVELS,
        LEVELS + LEVEL_BASES,
        LEVELS + "CalcVoltageBases",
        LEVELS.replace("New Line.drop", f"{LEVEL_BASES}CalcVoltageBases\nNew Line.drop"),
    ],
    ids=["none", "listed only", "calculated only", "before the last bus"],
)
def test_missing_bases_come_from_the_transformers(tmp_path, script):
    whole = read(tmp_path, LEVELS + LEVEL_BASES + "CalcVoltageBases")
    feeder = read(tmp_path, script)
    assert feeder.bus_names == whole.bus_names
    torch.testing.assert_close(own_flow(feeder).voltage, own_flow(whole).voltage, rtol=0, atol=2e-5)


def test_opendsss_default_bases_give_way(tmp_path):
    feeder = read(tmp_path, STREET.replace("11", "13.2") + "CalcVoltageBases")
    assert own_flow(feeder).voltage[:6].tolist() == pytest.approx([1.02] * 6, abs=0.005)


def test_a_level_that_is_not_listed_takes_its_transformers(tmp_path):
    with pytest.warns(UserWarning, match=r"'a', 'b', 'c', 11 kV.*0\.4 would.*diffoid takes that"):
        feeder = read(tmp_path, STREET + "Set VoltageBases=[11]\nCalcV")
    whole = read(tmp_path, STREET + BASES)
    torch.testing.assert_close(own_flow(feeder).voltage, own_flow(whole).voltage)


def test_a_nul_may_be_anywhere_but_in_a_word(tmp_path):
    stray = STREET.replace("\nNew Line.bc", " ! a\0b\n\0\nNew \0Line.bc") + BASES + "\0\0\r\n\x1a\n"
    assert read(tmp_path, stray).bus_names == read(tmp_path, STREET + BASES).bus_names
    with pytest.raises(diffoid.FeederError, match=r"line 9 of feeder\.dss: .* NUL"):
        read(tmp_path, STREET.replace("kw=7", "kw=7\x005") + BASES)
    with pytest.raises(diffoid.FeederError, match="is damaged"):
        read(tmp_path, STREET + "\0" * 512 + BASES)


CONTROLLED = (
    STREET.replace("New Load.one bus1=b.1", "New Load.o(n:e) bus1=b.1")
    + """
New RegControl.r transformer=t winding=2 vreg=120 band=1 ptratio=2.02
New Capacitor.bank bus1=b kv=0.4 kvar=20
New CapControl.c capacitor=bank element=Line.bc type=voltage on=200 off=220 ptratio=1
New XYCurve.efficiency npts=2 xarray=[0 1] yarray=[0.8 0.9]
New PVSystem.own bus1=c.3 phases=1 kv=0.23 kva=20 pmpp=12 pf=0.9 effcurve=efficiency %pmpp=50
New Load.shop bus1=c conn=delta kv=0.4 xfkva=30 allocationfactor=0.4 model=4 cvrwatts=0.8
New Load.fixed bus1=b kv=0.4 kw=5 model=6 status=fixed
New Load.off bus1=b kv=0.4 kw=5 enabled=no
New Generator.engine bus1=b kv=0.4 kw=5
Set LoadMult=0.7"""
    + BASES
)


@pytest.mark.parametrize(
    ("script", "v_max", "kva"),
    [(CONTROLLED, 1.06, 25.0), (FOUR_WIRES + BASES, 1.06, 12.0), (SPLIT_PHASE, 1.06, 8.0)],
    ids=["controls", "a neutral", "a centre tap"],
)
def test_opendss_replays_the_script_of_a_plan(tmp_path, script, v_max, kva):
    master = write(tmp_path, script)
    feeder = diffoid.read_feeder(master, v_max=v_max).with_inverters(kva)
    forecast = torch.tensor([[0.95], [0.05], [0.0]]) * feeder.rating
    share = torch.tensor([[0.2], [1.0], [0.0]])
    plan = diffoid.OIDLayer(feeder)(forecast, None, share * feeder.load_p, share * feeder.load_q)
    assert plan.selected[0].any()
    for hour in range(3):
        text = diffoid.plan_to_opendss(plan, feeder, tmp_path / "plan.dss", hour)
        assert text == (tmp_path / "plan.dss").read_text()
        phasor = replay(master, tmp_path / "plan.dss").voltages(feeder.bus_names)
        torch.testing.assert_close(phasor, plan.phasor[hour], rtol=0, atol=1e-7)
    again = read(tmp_path, f"{script}\nRedirect plan.dss")
    assert again.inverter_names == feeder.inverter_names


def test_a_plan_for_another_format_has_no_script(fishbone):
    plan = diffoid.OIDLayer(fishbone)(1.0, None, 1.0, 0.0)
    with pytest.raises(ValueError, match="did not come from an OpenDSS script"):
        diffoid.plan_to_opendss(plan, fishbone)
    with pytest.raises(ValueError, match=re.escape("use index=")):
        diffoid.plan_to_opendss(plan, fishbone, 0)


@pytest.mark.parametrize(
    "name",
    [
        "epri/ckt7/Master_ckt7.dss",
        "epri/J1/Master_withPV.dss",
        "ieee/123Bus/IEEE123Master.dss",
        "smart_ds/Master.dss",
    ],
)
def test_a_utility_feeder_reads_unedited(outside_data, name):
    path = outside_data / "feeders/opendss" / name
    feeder, reference = diffoid.read_feeder(path), Reference(path)
    reference.engine.Command("batchedit pvsystem..* irradiance=0")
    flow = own_flow(feeder)
    assert (flow.phasor - reference.voltages(feeder.bus_names)).abs().max() < 1e-6
    np.testing.assert_allclose(flow.loading, reference.loading(feeder.branch_names), atol=1e-4)
