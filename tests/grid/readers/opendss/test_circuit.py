"""What the OpenDSS reader models, against OpenDSS's own solution."""

import math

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
    write,
)

SHOP = "New Load.shop bus1=c kv=0.41 kw=30 kvar=12"
REGULATOR = """
New Transformer.reg phases=1 buses=[c.2 d.2] kvs=[0.23 0.23] kvas=[100 100] xhl=0.1
New RegControl.reg transformer=reg winding=2 vreg=124 band=1 ptratio=2
New Load.far bus1=d.2 phases=1 kv=0.23 kw=9
"""
SPLIT_PHASE = """
New Transformer.pole phases=1 windings=3 buses=[sourcebus.1.2 h.1.0 h.0.2] kvs=[11 .12 .12]
~ kvas=[25 25 25] conns=[delta wye wye] xhl=2 xht=2 xlt=1.4 %imag=0.5 %noloadloss=0.2
New Load.lights bus1=h.1 phases=1 kv=0.12 kw=2 model=2
New Load.stove bus1=h.1.2 phases=1 kv=0.24 kw=5 model=5
New Load.house bus1=h.1.2 phases=2 kv=0.208 kw=4 model=2
"""
ADDITIONS = {
    "single-phase homes": "",
    **{f"model {model}": f"{SHOP} model={model}" for model in (1, 2, 3, 5, 6, 7)},
    "whole exponents": f"{SHOP} model=4 cvrwatts=1 cvrvars=2",
    "zip": f"{SHOP} model=8 zipv=[0.5 0.2 0.3 1.5 -0.9 0.4 0]",
    "delta": f"{SHOP} conn=delta model=5",
    "open delta": "New Load.x bus1=c.1.2.3 phases=2 conn=delta kv=0.4 kw=20 model=2",
    "between two phases": "New Load.x bus1=c.3.1 phases=1 conn=delta kv=0.4 kw=20 model=2",
    "wye between two phases": "New Load.x bus1=c.3.1 phases=1 kv=0.4 kw=20 model=5",
    "two-phase wye": "New Load.x bus1=c.1.3 phases=2 kv=0.4 kw=20 model=2",
    "ground named first": "New Load.x bus1=c.0.3 phases=1 kv=0.23 kw=8 model=2",
    "kva and leading power factor": "New Load.x bus1=c kv=0.4 kva=20 pf=-0.8",
    "allocated load": "New Load.x bus1=c kv=0.4 xfkva=50\nSet allocationfactors=0.7",
    "load multiplier": f"{SHOP} status=fixed\nNew Load.x like=shop bus1=b status=exempt\n"
    "New Load.y bus1=b kv=0.4 kw=9 model=6\nNew Load.z bus1=b kv=0.4 kw=9 model=7\n"
    "Set loadmult=0.6",
    "actual load shape": f"New Loadshape.s npts=2 mult=[11 17] useactual=yes\n{SHOP} yearly=s",
    "capacitors": "New Capacitor.y bus1=c kv=0.4 kvar=30\n"
    "New Capacitor.d bus1=b conn=delta kv=0.4 numsteps=2 kvar=[10 20] states=[1 0]",
    "switched capacitor": "New Capacitor.y bus1=c kv=0.4 kvar=30\nNew CapControl.y capacitor=y "
    "element=line.bc type=voltage ptratio=1 onsetting=200 offsetting=220",
    "reactor": "New Reactor.r bus1=c kv=0.4 kvar=20",
    "regulator": REGULATOR,
    "taps set by hand": f"{REGULATOR}Transformer.reg.Taps=[1 0.95]\nSet ControlMode=Off",
    "mesh": "New Line.ac bus1=a bus2=c linecode=cable length=0.4",
    "open switch": "New Line.ac bus1=a bus2=c switch=yes\nOpen Line.ac term=2",
    "closed again": "New Line.ac bus1=a bus2=c linecode=cable\nOpen Line.ac 1\nClose Line.ac 1",
    "disabled line": "New Line.ac bus1=a bus2=c linecode=cable\nDisable Line.ac",
    "generator": "New Generator.g bus1=c kv=0.35 kw=25 pf=0.9\nSet genmult=0.8",
    **{
        f"generator of model {m}": f"New Generator.g bus1=b kv=0.42 kw=25 pf=0.9 model={m}"
        for m in (2, 5)
    },
    "storage": "New Storage.s bus1=c.3 phases=1 kv=0.23 kwrated=5 kva=5 %stored=50 state=charging",
    "second source": "New Vsource.two bus1=c basekv=0.4 pu=1.01 angle=-21 mvasc3=1 mvasc1=1",
    "single-phase source": "New Vsource.v bus1=c.3 phases=1 basekv=0.23 angle=100 r1=0.3 x1=0.2",
    "negative sequence": "Edit Vsource.source sequence=negative",
    "unequal sequence impedances": "Edit Vsource.source z1=[1 5] z2=[2 9] z0=[3 7]",
    "autotransformer": "New AutoTrans.a buses=[c d] conns=[s w] kvs=[0.4 0.38] kvas=[99 99]\n"
    "New Load.x bus1=d kv=0.38 kw=9",
}


@pytest.mark.parametrize("addition", ADDITIONS.values(), ids=ADDITIONS)
def test_power_flow_is_that_of_opendss(tmp_path, addition):
    assert flow_error(write(tmp_path, STREET + addition + BASES)) < 1e-8


def test_split_phase_service(tmp_path):
    script = f"{STREET}{SPLIT_PHASE}Set VoltageBases=[11 0.4 0.208]\nCalcV"
    assert flow_error(write(tmp_path, script)) < 1e-8


def test_limits_are_between_phase_and_neutral(tmp_path):
    path = write(tmp_path, FOUR_WIRES + BASES)
    assert flow_error(path) < 1e-8
    names = diffoid.read_feeder(path).bus_names
    assert names == tuple(f"{bus}.{n}" for bus in ("sourcebus", "a", "b", "c") for n in (1, 2, 3))


def test_losses_include_the_source_impedance(tmp_path):
    path = write(tmp_path, STREET + SHOP + BASES)
    reference = Reference(path)
    reference.voltages(["a.1"])
    reference.engine.Circuit.SetActiveElement("vsource.source")
    amps = torch.tensor(reference.engine.CktElement.CurrentsMagAng()[:6:2], dtype=torch.float64)
    # The transformer's delta lets no zero-sequence current flow.
    in_source = float(reference.engine.Properties.Value("r1")) * float(amps.square().sum())
    expected = (reference.engine.Circuit.Losses()[0] + in_source) / 1000
    assert float(own_flow(diffoid.read_feeder(path)).losses) == pytest.approx(expected, rel=1e-6)


def test_a_regulator_stays_at_its_solved_tap(tmp_path):
    path = write(tmp_path, STREET + REGULATOR + BASES)
    feeder, reference = diffoid.read_feeder(path).with_inverters(30.0, at="far"), Reference(path)
    assert reference.engine.RegControls.First() and reference.engine.RegControls.TapNumber() > 4
    p, q = torch.tensor([25.0]), torch.tensor([-3.0])
    reference.add_generators(["far"], p, q)
    flow = feeder.power_flow(p.double(), q.double(), feeder.load_p, feeder.load_q)
    assert (flow.phasor - reference.voltages(feeder.bus_names)).abs().max() < 1e-8


def test_loads_keep_their_model_outside_vminpu_and_vmaxpu(tmp_path):
    narrow = read(tmp_path, f"{STREET}{SHOP} vminpu=1.2 vmaxpu=1.3{BASES}")
    wide = read(tmp_path, f"{STREET}{SHOP} vminpu=0.5 vmaxpu=1.5{BASES}")
    assert (own_flow(narrow).voltage - own_flow(wide).voltage).abs().max() < 1e-12


def test_the_files_own_loads(tmp_path):
    feeder = read(tmp_path, f"{STREET}New Load.Off bus1=x kw=3 kvar=1 enabled=no{BASES}")
    assert feeder.load_names == ("one", "two", "off")
    assert feeder.load_p.tolist() == [4, 7, 3]
    assert feeder.load_q.tolist() == pytest.approx([4 * math.tan(math.acos(0.95)), 2, 1])
    assert torch.equal(own_flow(feeder).voltage, own_flow(read(tmp_path, STREET + BASES)).voltage)


def test_pv_systems_are_the_inverters(tmp_path):
    systems = """
    New PVSystem.roof bus1=c.2 phases=1 kv=0.23 kva=8 pmpp=6 kvar=-2
    New PVSystem.barn bus1=b conn=delta kv=0.4 kva=40 pmpp=30 kvar=5
    """
    path = write(tmp_path, STREET + systems + BASES)
    feeder = diffoid.read_feeder(path)
    assert feeder.inverter_names == ("roof", "barn")
    assert feeder.rating.tolist() == [8, 40]
    flow = feeder.power_flow([6.0, 30.0], [-2.0, 5.0], feeder.load_p, feeder.load_q)
    assert (flow.phasor - Reference(path).voltages(feeder.bus_names)).abs().max() < 1e-8


def test_a_plan_keeps_to_a_pv_systems_kvar_limit(tmp_path):
    def absorbed(limit):
        system = f"New PVSystem.roof bus1=c.1.4 phases=1 kv=0.23 kva=12 {limit}"
        feeder = read(tmp_path, FOUR_WIRES + system + BASES, v_max=1.04)
        plan = diffoid.OIDLayer(feeder)([11.0], None, feeder.load_p, feeder.load_q, c_P=9.0)
        return -float(plan.reactive)

    assert 0.3 < absorbed("kvarmaxabs=1") <= 1 < absorbed("")


def test_limits_come_from_the_caller_then_the_file(tmp_path):
    def limits(script, **settings):
        feeder = read(tmp_path, STREET + script + BASES, **settings)
        return set(feeder.v_min.tolist()), set(feeder.v_max.tolist())

    assert limits("") == ({0.9}, {1.1})
    assert limits("Set normvminpu=0.94 normvmaxpu=1.06") == ({0.94}, {1.06})
    assert limits("Set normvminpu=0.94 normvmaxpu=1.06", v_max=1.08) == ({0.94}, {1.08})


@pytest.mark.parametrize(
    ("cut", "dead"),
    [("Open Line.bc 1", "123"), ("Disable Line.bc", "2"), ("Open Line.bc 1 2", "2")],
)
def test_a_phase_without_supply_reads_zero(tmp_path, cut, dead):
    path = write(tmp_path, STREET + BASES + cut)
    with pytest.warns(UserWarning, match="no supply reaches 'load.two'"):
        feeder = diffoid.read_feeder(path)
    voltage = dict(zip(feeder.bus_names, own_flow(feeder).voltage.tolist(), strict=True))
    assert [name for name in voltage if voltage[name] == 0] == [f"c.{n}" for n in dead]
    assert feeder.v_min[feeder.bus_names.index("c.2")] == 0
    live = ["b.1", "b.2", "b.3"]
    expected = Reference(path).voltages(live).abs().tolist()
    assert [voltage[name] for name in live] == pytest.approx(expected, abs=1e-5)


def test_an_overloaded_phase_is_not_taken_for_a_dead_one(tmp_path):
    feeder = read(tmp_path, f"{STREET}New Load.x bus1=c.1 phases=1 kv=0.23 kw=2000{BASES}")
    assert feeder.v_min.min() == 0.9
    with pytest.raises(diffoid.SolveError, match="collapse"):
        own_flow(feeder)


def test_a_frequency_that_is_set_after_the_circuit(tmp_path):
    script = STREET.replace("New Transformer", "Set DefaultBaseFrequency=50\nNew Transformer")
    assert flow_error(write(tmp_path, script + BASES), frequency=50) < 1e-8


def test_lines_from_a_geometry_and_an_earth_model(tmp_path):
    overhead = """
    Set EarthModel=Carson
    New Wiredata.w rac=0.5 runits=km gmrac=3 gmrunits=mm diam=9 radunits=mm
    New LineGeometry.g nconds=1 nphases=1 cond=1 wire=w x=0 h=8 units=m
    New Line.o bus1=c.1 bus2=d.1 geometry=g length=0.2 units=km
    New Load.far bus1=d.1 phases=1 kv=0.23 kw=5
    """
    assert flow_error(write(tmp_path, STREET + overhead + BASES)) < 1e-8


@pytest.mark.parametrize(
    ("addition", "message"),
    [
        ("New Isource.i bus1=c amps=3", "line 10 of feeder.dss: diffoid cannot model Isource.i"),
        ("New ExpControl.e", "cannot model ExpControl.e"),
        ("New IndMach012.m bus1=c", "cannot model IndMach012.m"),
        ("New Generator.g bus1=c kv=0.4 kw=1 model=6", "Generator.g .*user-written model"),
        ("New Load.x bus1=c.1.2.3.4 kv=0.4 kw=3 model=2", "load.x is connected to node c.4"),
        (f"{SHOP}\nOpen Load.shop 1 2", "load.shop is open on some conductors"),
        (f"{SHOP} model=2\nOpen Line.bc 1 3", "load.shop is connected to node c.3"),
        ("New Load.x bus1=c.1.1 phases=1 kv=0.23", "load.x has no voltage across it"),
        ("New Line.x bus1=c bus2=d linecode=none_such", "line 10 of feeder.dss.*none_such"),
        ("New Load.x bus1=c colour=red", "'colour' is no property of load.x"),
        ("Set year=7", "cannot follow `Set year=7`"),
        ("Set loadmodel=admittance", "cannot follow `Set loadmodel=admittance`"),
        ("Edit Vsource.source pu=0", "no Vsource gives a voltage"),
        ("New Load.x bus1=c kv=0.4 kw=900 vminpu=0 vlowpu=0", "OpenDSS finds no power flow"),
    ],
)
def test_what_cannot_be_modelled_is_named(tmp_path, addition, message):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, STREET + addition + BASES)


@pytest.mark.parametrize(
    ("script", "message"),
    [
        ("! nothing", "no `New Circuit`"),
        (STREET.replace("kvs=[11", "kvs=[4"), r"bus 'a' is at 6\d\d V.*kV of its transformer"),
    ],
)
def test_an_incomplete_script_is_refused(tmp_path, script, message):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, script)


def distance(feeder):
    return -300 * math.log(feeder.with_inverters(5.0).correlation(300.0)[0, 1])


def test_distances_follow_the_lines(tmp_path):
    assert distance(read(tmp_path, STREET + BASES)) == pytest.approx(150)
    with pytest.raises(ValueError, match="neither coordinates nor line lengths"):
        distance(
            read(tmp_path, STREET.replace("units=km", "").replace("200 units=m", "0.2") + BASES)
        )


@pytest.mark.parametrize(
    ("command", "rows", "metres"),
    [
        ("BusCoords", "A,0,0\nB,200,0\nC,200,120", 120),
        ("BusCoords", "a 0 0\nb 656 0\nc 656 400", 400 * 0.3048),
        ("LatLongCoords", "a,60,10\nb,60,10.0036\nc,60.001,10.0036", 111.195),
        ("BusCoords", "a,0,0\nb,1,0\nc,2,0", 150),  # a diagram
        ("BusCoords", "a,0,0\nb,200,0", 150),
    ],
)
def test_coordinates_count_where_they_are_a_map(tmp_path, command, rows, metres):
    write(tmp_path, rows, "xy.csv")
    feeder = read(tmp_path, f"{STREET}{BASES}{command} xy.csv")
    assert distance(feeder) == pytest.approx(metres)
