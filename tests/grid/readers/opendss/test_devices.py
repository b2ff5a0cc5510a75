"""Inverters and storage as a script sets them, against OpenDSS: alone and in plans."""

import itertools
import random
import warnings

import pytest
import torch

import diffoid
from diffoid.grid.feeder import internals
from diffoid.grid.readers.opendss.devices import warn_of_unequal_limits
from tests.grid.readers.opendss.support import (  # noqa: F401
    BASES,
    STREET,
    Reference,
    flow_error,
    quick_worker,
    read,
    replay,
    write,
)
from tests.support import assert_gradients

PLACES = ("bus1=b kv=0.4", "bus1=c kv=0.4 conn=delta", "bus1=c.1 phases=1 kv=0.23")
DROOPS = """
New XYCurve.vv npts=4 xarray=[0.5 1.01 1.06 1.5] yarray=[0 0 -0.6 -0.6]
New XYCurve.vw npts=4 xarray=[0.5 1.0 1.1 1.5] yarray=[1 1 0.1 0.1]
Set MaxControlIter=5000
"""
TIGHT = (
    "varchangetolerance=1e-8 voltagechangetolerance=1e-9 activepchangetolerance=1e-8 "
    "deltaq_factor=0.2 deltap_factor=0.2"
)


def random_devices(seed, count=12, tapers=True):
    """The statements, and each PVSystem's available kW."""
    draw, lines, sun = random.Random(seed), [], []
    for number in range(count):
        panels, irradiance = draw.uniform(7, 12), draw.uniform(0.3, 1.15)
        options = [
            f"pf={draw.choice((-1, 1)) * draw.uniform(0.8, 1)}",
            f"kvar={draw.uniform(-5, 5)}",
            f"%pmpp={draw.uniform(50, 100)}",
            f"kvarmax={draw.uniform(1, 6)} kvarmaxabs={draw.uniform(1, 6)}",
            "wattpriority=yes",
            "pfpriority=yes",
            *[f"%pminnovars={draw.uniform(5, 50)}", f"%pminkvarmax={draw.uniform(50, 80)}"]
            * tapers,
        ]
        settings = " ".join(draw.sample(options, draw.randint(0, 4)))
        lines.append(
            f"New PVSystem.s{number} {draw.choice(PLACES)} kva=10 pmpp={panels} "
            f"irradiance={irradiance} {settings}"
        )
        sun.append(panels * irradiance)
    for name in "one", "spare":  # the first has a load's name
        state = draw.choice(("charging", "discharging", "idling"))
        lines.append(
            f"New Storage.{name} {draw.choice(PLACES)} kwrated=6 kva=7 %stored=50 state={state} "
            f"%charge={draw.uniform(20, 100)} pf={draw.uniform(0.85, 1)}"
        )
    return "\n".join(lines), torch.tensor(sun, dtype=torch.float64)


def quietly(path, **settings):
    with warnings.catch_warnings(action="ignore"):
        return diffoid.read_feeder(path, **settings)


def powers(reference, feeder, kind="pvsystem", names=None):
    """(count, 2), the kW and kvar that they feed in."""
    found = []
    for name in names or feeder.inverter_names:
        reference.engine.Circuit.SetActiveElement(f"{kind}.{name}")
        found.append(reference.engine.CktElement.TotalPowers()[:2])
    return -torch.tensor(found, dtype=torch.float64)


def uncontrolled(feeder, sun):
    loads = feeder.load_p, feeder.load_q
    return diffoid.simulate(feeder, None, sun[None], *loads, curves=feeder.curves)


@pytest.mark.parametrize("seed", range(3))
def test_random_settings_agree_with_opendss_or_are_named(tmp_path, seed):
    devices, sun = random_devices(seed, count=150)
    stiff = "Edit Transformer.t kvas=[5000 5000]\nBatchEdit Line..* length=0.005 units=km\n"
    path = write(tmp_path, STREET + stiff + devices + BASES)
    feeder, reference = quietly(path), Reference(path)
    reference.voltages(())
    outcome = uncontrolled(feeder, sun)
    found = torch.stack([outcome.output[0], outcome.reactive[0]], 1)
    differs = (found - powers(reference, feeder)).abs().amax(1) > 1e-6
    assert differs.sum() < 5 and not outcome.curtailed.any()
    for inverter in itertools.compress(internals(feeder).circuit.inverters, differs):
        with pytest.warns(UserWarning, match=f"'{inverter.name}' has a pf and unequal"):
            warn_of_unequal_limits([inverter])


@pytest.mark.parametrize(
    ("settings", "control"),
    [
        ("pf=-0.9", "mode=voltwatt voltwatt_curve=vw"),
        ("kvar=9 %pmpp=80", "mode=voltwatt voltwatt_curve=vw"),
        ("pf=0.9", "mode=voltvar vvc_curve1=vv"),
        ("kvarmax=20 kvarmaxabs=2", "mode=voltvar vvc_curve1=vv"),
        ("irradiance=0.6 %pminnovars=65", "mode=voltvar vvc_curve1=vv"),
        ("irradiance=0.6 %pminkvarmax=90 kvarmax=4", "mode=voltvar vvc_curve1=vv"),
    ],
)
def test_settings_under_an_invcontrol(tmp_path, settings, control):
    system = f"New PVSystem.barn bus1=c kv=0.4 kva=60 pmpp=55 {settings}"
    path = write(tmp_path, f"{STREET}{system}{DROOPS}New InvControl.c {control} {TIGHT}{BASES}")
    feeder, reference = quietly(path), Reference(path)
    reference.engine.Command("set controlmode=static")
    sun = torch.tensor([55.0 * (0.6 if "irradiance" in settings else 1)], dtype=torch.float64)
    voltage = reference.voltages(feeder.bus_names).abs()
    assert (uncontrolled(feeder, sun).voltage[0] - voltage).abs().max() < 1e-6


def test_controls_that_are_off_give_no_curves(tmp_path):
    script = f"{STREET}New PVSystem.barn bus1=c kv=0.4 kva=60 pmpp=55{DROOPS}"
    script += "New InvControl.c mode=voltvar vvc_curve1=vv\n"
    assert read(tmp_path, script + BASES).curves is not None
    assert read(tmp_path, script + "Set ControlMode=Off" + BASES).curves is None


@pytest.mark.parametrize(("seed", "risk"), [(4, "surplus"), (1, "surplus"), (2, "voltage")])
def test_a_plan_keeps_random_settings_and_replays(tmp_path, seed, risk):
    devices, sun = random_devices(seed, tapers=False)
    path = write(tmp_path, STREET + devices + BASES)
    feeder = quietly(path, v_max=1.04)
    loads = feeder.load_p, feeder.load_q
    scenarios = sun * torch.linspace(0.9, 1.1, 20, dtype=torch.float64)[:, None]
    plan = diffoid.OIDLayer(feeder, risk=risk)(sun, scenarios, *loads)
    assert plan.selected.any() and uncontrolled(feeder, sun).over_limit
    diffoid.plan_to_opendss(plan, feeder, tmp_path / "plan.dss")
    reference = replay(path, tmp_path / "plan.dss")
    assert (reference.voltages(feeder.bus_names).abs() - plan.voltage).abs().max() < 1e-6

    # The file's own inverters, with nothing lifted, can do what the plan asks.
    own = Reference(path)
    output = (plan.presumed - plan.curtailment).tolist()
    inverters = internals(feeder).circuit.inverters
    for inverter, kw, kvar in zip(inverters, output, plan.reactive.tolist(), strict=True):
        order = "" if inverter.is_fixed else f"kvar={kvar}"
        own.engine.Command(
            f"edit pvsystem.{inverter.name} %cutin=0 %cutout=0 "
            f"irradiance={kw / inverter.rated_power} {order}"
        )
    assert (own.voltages(feeder.bus_names).abs() - plan.voltage).abs().max() < 1e-6
    outcome = diffoid.simulate(feeder, plan, plan.presumed[None], *loads)
    assert (outcome.voltage[0] - plan.voltage).abs().max() < 1e-6


def test_gradients_pass_through_the_settings(tmp_path):
    devices, sun = random_devices(3)
    feeder = quietly(write(tmp_path, STREET + devices + BASES))

    def run(pv, limit):
        curves = diffoid.Curves([(1.0, 1), (1.1, 0.2)], export_limit=limit)
        outcome = diffoid.simulate(feeder, None, pv[None], 1.0, 0.0, curves=curves)
        return outcome.voltage, outcome.reactive

    assert_gradients(run, {"pv": sun, "limit": 6.0}, step=1e-6, tolerance=1e-4)


def test_storage_follows_the_loads(tmp_path):
    roof = "New PVSystem.two bus1=c.2 phases=1 kv=0.23 kva=9 pmpp=9\n"
    units = "New Storage.one bus1=b.1 phases=1 kv=0.23 kwrated=5 kva=5 state=discharging\n"
    units += "New Storage.cell bus1=c.2 phases=1 kv=0.23 kwrated=3 %stored=50 state=charging"
    feeder = read(tmp_path, STREET + roof + units + BASES).with_inverters(5.0, at="one")
    assert feeder.load_names == ("one", "two")
    assert feeder.storage_names == ("one", "cell")
    assert feeder.load_p.tolist() == pytest.approx([4, 7])
    assert internals(feeder).load_p.tolist() == pytest.approx([4, 7, -5, 3])
    # Each counts in the export of the home that it is in.
    limited = diffoid.Curves(export_limit=1.5)
    outcome = diffoid.simulate(feeder, None, [[9.0, 5.0]], [4.0, 1, -5, 3], 0.0, curves=limited)
    assert outcome.output.tolist() == [[1.5 + 1 + 3, 1.5 + 4 - 5]]


@pytest.mark.parametrize(
    "addition",
    [
        f"{DROOPS}New InvControl.c combimode=vv_vw vvc_curve1=vv voltwatt_curve=vw {TIGHT}",
        "Edit PVSystem.barn %pminnovars=60 kvarmax=5 %pmpp=80 balanced=yes model=2",
        "New Generator.g bus1=b kv=0.4 kw=10 model=3 vpu=1.03 maxkvar=60 minkvar=-60 pvfactor=0.05",
        "New Storage.s bus1=c kv=0.4 kwrated=4 %stored=20 dispmode=follow",
    ],
    ids=["curves", "limits", "a generator", "storage"],
)
def test_plans_and_envelopes_replay_whatever_the_files_controls(tmp_path, addition):
    barn = "New PVSystem.barn bus1=c kv=0.4 kva=90 pmpp=85\n"
    path = write(tmp_path, f"{STREET}{barn}{addition}{BASES}Solve")
    feeder = quietly(path, v_max=1.04).with_inverters(6.0, at="two")
    sun, load_p, load_q = 0.7 * feeder.rating, feeder.load_p.clone(), feeder.load_q
    load_p[2:] = -9.0  # more than the unit has or is rated for
    plan = diffoid.OIDLayer(feeder)(sun, None, load_p, load_q)
    envelope = diffoid.EnvelopeLayer(feeder)(sun, sun[None], load_p, load_q, max_export=20.0)
    outcome = diffoid.simulate(feeder, envelope, sun[None], load_p, load_q, curves=feeder.curves)
    step = {"pv": sun, "load_p": load_p, "load_q": load_q}
    for control, given, voltage in (plan, {}, plan.voltage), (envelope, step, outcome.voltage[0]):
        diffoid.plan_to_opendss(control, feeder, tmp_path / "plan.dss", **given)
        found = replay(path, tmp_path / "plan.dss").voltages(feeder.bus_names).abs()
        assert (found - voltage).abs().max() < 1e-6
    assert outcome.curtailed.sum() > 1


@pytest.mark.parametrize(
    ("written", "meant"),
    [
        ("New PVSystem.p bus1=c kv=0.4 kva=30 pmpp=25 Mode=7", "model=1"),
        ("New PVSystem.p bus1=c kv=0.4 kva=30 pmpp=25 pf=0.8 kvarLimit=4", "kvarmax=4"),
        ("New PVSystem.p bus1=c kv=0.4 kva=30 pmpp=25 pctPmpp=50", "%pmpp=50"),
        ("New Storage.s bus1=c kv=0.4 state=discharging model=7", "model=1"),
        ("New Load.x bus1=c kv=0.4 kw=9 model=9", "model=1"),
        ("Solve\nUpdate\n_SolvePFlow\nSet MarkPVSystems=true\nQuit ", None),
    ],
)
def test_what_published_scripts_carry_is_read_as_meant(tmp_path, written, meant):
    plain = f"{written.rpartition(' ')[0]} {meant}" if meant else ""
    feeder = read(tmp_path, STREET + BASES + written)
    expected = Reference(write(tmp_path, STREET + BASES + plain)).voltages(feeder.bus_names).abs()
    found = uncontrolled(feeder, torch.full_like(feeder.rating, 25.0)).voltage[0]
    assert (found - expected).abs().max() < 1e-7


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ("%pminnovars=10", "'p' cut out at low output"),
        ("pf=0.9 %pminkvarmax=20", "fixed vars of 'p' fade"),
        ("pf=-0.9 kvarmax=3 kvarmaxabs=20", "'p' has a pf and unequal"),
        ("irradiance=0.1", "'pvsystem.p' below its %cutin"),
        ("pf=0.8 kvarmax=3", "power factor of 'p' needs more vars"),
    ],
)
def test_what_is_not_followed_in_full_is_said(tmp_path, settings, message):
    with pytest.warns(UserWarning, match=message):
        read(tmp_path, f"{STREET}New PVSystem.p bus1=c kv=0.4 kva=30 pmpp=25 {settings}{BASES}")


def test_the_idioms_of_a_published_master_file(tmp_path):
    script = f"""{STREET}
    New Line.tie bus1=a bus2=c switch=yes
    New Generator.steam bus1=b kV=0.4 kW=30 kVA=40 Xdp=0.27 H=2 mode=1 !a comment
    New Generator.diesel bus1=c kV=0.4 kW=20 kVar=3 kVA=25 conn=wye Model=7
    New Storage.cell phases=3 bus1=c kV=0.4 kVA=25
    ~ kWrated=25 kWHrated=50 %reserve=30 state=charge kW=15 PF=1
    {BASES}setkvbase c kVll=0.4
    New Energymeter.m Element=Line.ab Terminal=1
    Generator.steam.kw=10
    open LINE.tie
    solve
    set MarkStorage=true StoreMarkerCode=36
    """
    assert flow_error(write(tmp_path, script)) < 1e-8
