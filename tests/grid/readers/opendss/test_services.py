"""Services with no neutral, or with one off centre, against the volts that OpenDSS finds."""

import warnings

import numpy as np
import pytest
import torch

import diffoid
from diffoid.grid.feeder import internals
from tests.grid.readers.opendss.support import (  # noqa: F401
    BASES,
    STREET,
    Reference,
    quick_worker,
    read,
    replay,
    write,
)

SOURCE = "New Circuit.c basekv=12.47 pu=1.02\n"
DROP = "New Line.drop bus1=a bus2=b r1=0.9 x1=0.2 r0=1.5 x0=0.5 c1=150 c0=150 length={} units=km\n"
CUSTOMERS = """
New Load.motor bus1=b conn=delta kv={kv} kw=9 pf=0.9
New PVSystem.roof bus1=b.1.2 phases=1 conn=delta kv={kv} kva=30 pmpp=28
"""
LIGHTS = "New Load.lights bus1=b.1{} phases=1 kv=0.12 kw=2\n"
LIGHTING = """
New Transformer.light phases=1 windings=3 buses=[sourcebus.1.0 a.1.{n} a.{n}.2] kvs=[7.2 .12 .12]
~ kvas=[50 50 50] xhl=2 xht=2 xlt=1.4
"""


def unit(name, primary, secondary, kvs):
    buses = f"[sourcebus.{primary} a.{secondary}]"
    return f"New Transformer.{name} phases=1 buses={buses} kvs=[{kvs}] kvas=[50 50] xhl=2\n"


def bank(conns, kv, nodes=""):
    return f"New Transformer.t buses=[sourcebus a{nodes}] conns=[{conns}] kvs=[12.47 {kv}] xhl=2\n"


def sides(volts):
    return {"1.2": volts, "2.3": volts, "3.1": volts}


LOW = DROP.format(0.06)
HIGH_LEG = {"1": 120, "2": 120} | sides(240)
# The supply and its lines, the kV between phases, and the nominal volts of what bus b reports.
SERVICES = {
    "three wires": (bank("delta delta", 0.48) + LOW, 0.48, sides(480)),
    "ungrounded wye": (
        bank("delta wye", 0.48, ".1.2.3.4") + LOW.replace("=a", "=a.1.2.3"),
        0.48,
        sides(480),
    ),
    "open delta": (
        unit("u", "1.2", "1.2", "12.47 .24") + unit("v", "2.3", "2.3", "12.47 .24") + LOW,
        0.24,
        sides(240),
    ),
    "open wye": (
        unit("u", "1.0", "1.2", "7.2 .48") + unit("v", "2.0", "2.3", "7.2 .48") + LOW,
        0.48,
        sides(480),
    ),
    "high leg": (
        LIGHTING.format(n=0) + unit("v", "2.0", "2.3", "7.2 .24") + LOW + LIGHTS.format(""),
        0.24,
        HIGH_LEG,
    ),
    "closed high leg with a neutral wire": (
        LIGHTING.format(n=4)
        + unit("v", "2.0", "2.3", "7.2 .24")
        + unit("w", "3.0", "3.1", "7.2 .24")
        + "New Reactor.rod phases=1 bus1=a.4 bus2=a.0 r=5 x=0.01\n"
        + LOW.replace("bus1=a bus2=b", "phases=4 bus1=a.1.2.3.4 bus2=b.1.2.3.4")
        + LIGHTS.format(".4"),
        0.24,
        HIGH_LEG,
    ),
    "at the source": (DROP.format(4).replace("=a", "=sourcebus"), 12.47, sides(12470)),
}
CORNER = (
    bank("delta delta", 0.48, ".1.2.0")
    + "New Line.drop phases=2 bus1=a.1.2 bus2=b.1.2 r1=0.9 x1=0.2 length=0.06 units=km\n"
    + CUSTOMERS.format(kv=0.48).replace("bus1=b ", "bus1=b.1.2.0 ")
)
SCRIPTS = {
    name: (supply + CUSTOMERS.format(kv=kv), nominal)
    for name, (supply, kv, nominal) in SERVICES.items()
} | {"grounded corner": (CORNER, {"1": 480, "2": 480, "1.2": 480})}
LISTED = "Set VoltageBases=[12.47 0.48 0.24 0.208]\nCalcVoltageBases\n"


def at_b(reference, nominal):
    """OpenDSS's voltages in pu. A single node is taken against the neutral, if there is one."""
    engine = reference.engine
    engine.Command("solve")
    assert engine.Solution.Converged()
    engine.Circuit.SetActiveBus("b")
    phasors = np.array(engine.Bus.Voltages()).view(complex)
    volts = dict(zip(map(str, engine.Bus.Nodes()), phasors, strict=True))
    ends = [[*name.split("."), "4"][:2] for name in nominal]
    sizes = [abs(volts[first] - volts.get(second, 0)) for first, second in ends]
    return torch.tensor(sizes) / torch.tensor([*nominal.values()], dtype=torch.float64)


@pytest.mark.parametrize("bases", [LISTED, ""], ids=["with bases", "without"])
@pytest.mark.parametrize(("script", "nominal"), SCRIPTS.values(), ids=SCRIPTS)
def test_the_voltages_are_those_that_customers_get(tmp_path, script, nominal, bases):
    path = write(tmp_path, SOURCE + script + bases)
    with warnings.catch_warnings(action="error"):
        feeder = diffoid.read_feeder(path)
    rows = [row for row, name in enumerate(feeder.bus_names) if name.startswith("b.")]
    assert [feeder.bus_names[row][2:] for row in rows] == [*nominal]
    voltage = feeder.power_flow(28.0, 0.0, feeder.load_p, feeder.load_q).voltage
    assert (voltage[rows] - at_b(Reference(path), nominal)).abs().max() < 1e-7
    assert 0.95 < voltage.min() < voltage.max() < 1.09
    # Its curves read the side that an inverter is on.
    assert internals(feeder).sites(voltage.device).nominal.item() == pytest.approx(3**0.5)


@pytest.mark.parametrize("service", ["three wires", "high leg"])
def test_a_plan_holds_between_the_phases(tmp_path, service):
    script, nominal = SCRIPTS[service]
    path = write(tmp_path, SOURCE + script + LISTED)
    feeder = diffoid.read_feeder(path, v_max=1.025)
    plan = diffoid.OIDLayer(feeder)(28.0, None, feeder.load_p, feeder.load_q)
    diffoid.plan_to_opendss(plan, feeder, tmp_path / "plan.dss")
    highest = at_b(replay(path, tmp_path / "plan.dss"), nominal).max()
    assert plan.selected.all() and highest == pytest.approx(1.025, abs=1e-6)


def test_a_delta_that_only_feeds_transformers_and_its_two_wire_lateral(tmp_path):
    script = f"""{SOURCE}{bank("delta delta", 4.8)}
    New Line.spur phases=2 bus1=a.3.1 bus2=b.3.1 r1=0.9 x1=0.2 c1=300 c0=300 length=2 units=km
    New Transformer.pole phases=1 windings=3 buses=[b.3.1 h.1.0 h.0.2] kvs=[4.8 .12 .12]
    New Load.home bus1=h.1.2 phases=1 kv=0.24 kw=5
    """
    feeder = read(tmp_path, script)
    assert feeder.bus_names[3:] == ("a.1.2", "a.2.3", "a.3.1", "b.1.3", "h.1", "h.2")
    voltage = feeder.power_flow(0.0, 0.0, feeder.load_p, feeder.load_q).voltage
    assert (voltage - 1.02).abs().max() < 0.005


def test_a_grounded_wye_keeps_its_phases_whatever_its_customers(tmp_path):
    script = SOURCE + bank("delta wye", 0.48) + LOW + CUSTOMERS.format(kv=0.48)
    assert read(tmp_path, script).bus_names[-3:] == ("b.1", "b.2", "b.3")


def test_an_open_delta_that_serves_nobody_is_not_over_its_limit(tmp_path):
    spare = unit("u", "1.2", "1.2", "12.47 .48") + unit("v", "2.3", "2.3", "12.47 .48")
    feeder = read(tmp_path, f"{SOURCE}{spare}New Load.mill bus1=sourcebus kw=9")
    assert (feeder.power_flow(0.0, 0.0, 9.0, 0.0).voltage - 1.02).abs().max() < 1e-3


def test_live_regulators_in_open_delta(tmp_path):
    regulators = "".join(
        f"New Transformer.r{n} phases=1 buses=[a.{n}.2 r.{n}.2] conns=[delta delta] kvs=[4.8 4.8] "
        f"kvas=[2000 2000] xhl=1\nNew RegControl.r{n} transformer=r{n} winding=2 vreg=125 "
        "ptratio=40 band=2\n"
        for n in (1, 3)
    )
    script = f"""{SOURCE}{bank("delta delta", 4.8)}{regulators}
    New Line.jumper phases=1 bus1=a.2 bus2=r.2 r0=1e-3 r1=1e-3 x0=0 x1=0 c0=0 c1=0
    {DROP.format(2).replace("=a", "=r")}{CUSTOMERS.format(kv=4.8)}Edit Load.motor kw=400
    Set VoltageBases=[12.47 4.8]
    CalcVoltageBases
    """
    path = write(tmp_path, script)
    feeder = diffoid.read_feeder(path, regulators="live")
    flow = feeder.power_flow(28.0, 0.0, feeder.load_p, feeder.load_q)
    assert flow.taps.all() and feeder.bus_names[-3:] == ("b.1.2", "b.2.3", "b.3.1")
    assert (flow.voltage[-3:] - at_b(Reference(path), sides(4800))).abs().max() < 1e-7
