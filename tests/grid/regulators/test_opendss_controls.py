"""Live RegControl and CapControl elements, against OpenDSS running the same script."""

import pickle
import warnings
from pathlib import Path

import numpy as np
import pytest
import torch

import diffoid
from diffoid.grid.feeder import internals
from diffoid.grid.readers.opendss.set_points import tap_commands
from tests.grid.readers.opendss.support import Reference, quick_worker, read, write  # noqa: F401
from tests.support import assert_gradients

LIGHT_LOAD = Path(__file__).parents[1] / "inputs" / "regulator_light_load.dss"
LINE = "r1=0.3 x1=0.6 r0=0.7 x0=1.9 c1=0 c0=0 units=km"
FEEDER = f"""
New Circuit.reg basekv=12.47 pu=1.02
New Line.up bus1=sourcebus bus2=mid {LINE} length=6
New Line.down bus1=boosted bus2=town {LINE} length=3
New Load.town bus1=town kv=12.47 kw=1800 pf=0.93
New Load.farm bus1=town.2 phases=1 kv=7.2 kw=300 pf=0.9 model=5
{{}}
Set VoltageBases=[12.47]
CalcVoltageBases
"""
TRANSFORMER = "New Transformer.t buses=[mid boosted] kvs=[12.47 12.47] kvas=[5000 5000] xhl=1"
CONTROL = "\nNew RegControl.t transformer=t winding=2 vreg=122 band=2 ptratio=60"
REGULATOR = TRANSFORMER + CONTROL
BANK = "".join(
    f"New Transformer.t{k} phases=1 buses=[mid.{k} boosted.{k}] kvs=[7.2 7.2] kvas=[2000 2000] "
    f"xhl=0.01\nNew RegControl.t{k} transformer=t{k} winding=2 vreg=122 band=2 r=3 x=5 "
    f"delay={10 * k}\n"
    for k in (1, 2, 3)
)
CAPACITOR = (
    f"{TRANSFORMER}\nNew Capacitor.c bus1=town kv=12.47 kvar=600 {{}}\n"
    "New CapControl.c capacitor=c element=line.down {}"
).format
CASES = {
    "compensation": REGULATOR + " r=4 x=8 ctprim=200 ptphase=2",
    "by impedance": REGULATOR + " ldc_z=6 ptphase=min",
    "highest phase, with a limit": REGULATOR + " band=6 ptphase=max vlimit=122 maxtapchange=1",
    "remote bus": REGULATOR + " bus=town.2",
    "tap on the other winding": REGULATOR + " tapwinding=1",
    "between steps": TRANSFORMER + " wdg=2 tap=1.013 mintap=0.95 maxtap=1.07 numtaps=15" + CONTROL,
    "earthed through a resistor": REGULATOR.replace("boosted]", "boosted.1.2.3.4] wdg=2 rneut=2"),
    "delta": TRANSFORMER + " conns=[wye delta]" + CONTROL + " ptratio=104 r=2 x=2\n"
    "New Capacitor.earth bus1=boosted kv=12.47 kvar=3000\nEdit Load.farm bus1=town.2.3 kv=12.47",
    "bank": BANK,
    "reversible": REGULATOR + " reversible=yes revvreg=121 revband=2 r=2 revr=1",
    "neutral in reverse": REGULATOR + " reversible=yes revneutral=yes",
    "cogeneration": REGULATOR + " cogen=yes revvreg=119 revband=1 r=3 revx=4",
    "autotransformer": "New AutoTrans.t buses=[mid boosted] conns=[s w] kvs=[12.47 11.5] "
    "kvas=[5000 5000] xhx=2" + CONTROL + " vreg=112 r=3 x=3",
    "voltage switch": CAPACITOR("conn=delta", "type=voltage ptratio=104 on=119 off=123 terminal=2"),
    "current switch": CAPACITOR("", "type=current ctratio=1 on=60 off=40 ctphase=max"),
    "kvar steps": CAPACITOR("numsteps=3", "type=kvar on=150 off=-100"),
    "power factor": CAPACITOR("numsteps=2", "type=pf on=0.97 off=-0.97"),
    "override": CAPACITOR("", "type=kvar on=9000 off=-9000 voltoverride=yes vmin=119 vmax=123"),
    "switch on a regulator": CAPACITOR("", "type=kvar on=400 off=-350 element=transformer.t")
    + CONTROL,
}
SHARES = (0.05, 0.3, 0.6, 1.25, -0.7)


def live_reference(path, share, names):
    """OpenDSS's phasors once its controls have moved on from where the file's loads left them."""
    reference = Reference(path)
    engine = reference.engine
    engine.Command("batchedit load..* status=variable")
    share *= engine.Solution.LoadMult()
    engine.Command(f"set controlmode=static maxcontroliter=300 loadmult={share}")
    return reference.voltages(names), engine


def flow_at(feeder, shares, **options):
    shares = torch.as_tensor(shares, dtype=torch.float64)[..., None]
    return feeder.power_flow(0.0, 0.0, shares * feeder.load_p, shares * feeder.load_q, **options)


@pytest.mark.parametrize("case", CASES)
def test_controls_settle_as_in_opendss(case, tmp_path):
    path = write(tmp_path, FEEDER.format(CASES[case]))
    feeder = diffoid.read_feeder(path, regulators="live")
    flow = flow_at(feeder, SHARES)
    assert len(flow.taps.unique(dim=0)) > 1
    for row, share in enumerate(SHARES):
        expected, engine = live_reference(path, share, feeder.bus_names)
        torch.testing.assert_close(flow.phasor[row], expected, atol=1e-6, rtol=0)
        for name in set(feeder.regulator_names) & set(feeder.branch_names):
            engine.Circuit.SetActiveElement(name)
            amps = engine.CktElement.CurrentsMagAng()[: 2 * engine.CktElement.NumPhases() : 2]
            loading = float(flow.loading[row, feeder.branch_names.index(name)])
            assert loading == pytest.approx(max(amps) / engine.CktElement.NormalAmps(), abs=1e-5)


def test_a_regulator_steps_back_at_light_load():
    with pytest.warns(UserWarning, match=r"'transformer\.reg' are frozen.*live"):
        frozen = diffoid.read_feeder(LIGHT_LOAD)
    with warnings.catch_warnings(action="error"):
        live = diffoid.read_feeder(LIGHT_LOAD, regulators="live")
    assert (frozen.regulators, live.regulators) == ("frozen", "live")
    assert frozen.regulator_names == live.regulator_names == ("transformer.reg",)
    for feeder, highest, tap in (frozen, 1.0947, 16), (live, 1.0325, 6):
        flow = flow_at(feeder, 0.3)
        assert float(flow.voltage.max()) == pytest.approx(highest, abs=5e-5)
        assert flow.taps.tolist() == [tap]


def test_each_element_of_a_batch_settles_by_itself(tmp_path):
    feeder = read(tmp_path, FEEDER.format(BANK), regulators="live").with_inverters(100.0)
    shares = torch.tensor([[0.9, 0.2, 0.2], [30.0, 0.5, 0.9]])
    flow = flow_at(pickle.loads(pickle.dumps(feeder)), shares, on_failure="mask")
    assert flow.taps.shape == (2, 3, 3) and not flow.hunting.any()
    assert flow.converged.tolist() == [[True] * 3, [False, True, True]]
    for place in np.ndindex(2, 3):
        alone = flow_at(feeder, shares[place], on_failure="mask")
        assert torch.equal(alone.taps, flow.taps[place])
        torch.testing.assert_close(alone.voltage, flow.voltage[place])
    assert flow_at(feeder, torch.zeros(0)).taps.shape == (0, 3)


def test_gradients_hold_the_taps(tmp_path):
    feeder = read(tmp_path, FEEDER.format(BANK), regulators="live").with_inverters(500.0)
    loads = torch.tensor([[0.9], [0.2], [0.5]]) * feeder.load_p

    def outputs(p, load_p):
        flow = feeder.power_flow(p, 0.0, load_p, load_p / 3)
        return 1000 * flow.voltage, flow.losses, 100 * flow.loading

    assert_gradients(outputs, {"p": [100.0, 50.0], "load_p": loads}, step=0.1, tolerance=1e-4)
    slope = feeder.voltage_sensitivity(0.0, 0.0, loads, loads / 3)[0][..., 0]
    above, below = (feeder.power_flow([p, 0], 0.0, loads, loads / 3).voltage for p in (0.1, -0.1))
    torch.testing.assert_close(slope, (above - below) / 0.2, atol=1e-10, rtol=1e-4)


def test_hunting_gets_a_status(tmp_path):
    """The capacitor lifts the voltage by more than its band, so it hunts at middling loads."""
    text = FEEDER.format(CAPACITOR("", "type=voltage on=120 off=120.5 terminal=2"))
    feeder = read(tmp_path, text, regulators="live")
    flow = flow_at(feeder, [0.0, 0.4, 1.0], on_failure="mask")
    assert flow.hunting.tolist() == [False, True, False]
    assert torch.equal(flow.converged, ~flow.hunting)
    with pytest.raises(diffoid.SolveError, match=r"hunting: the control of 'capacitor\.c'"):
        flow_at(feeder, 0.4)
    with pytest.raises(Exception, match="Max Control Iterations"):
        live_reference(write(tmp_path, text), 0.4, feeder.bus_names)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (REGULATOR + "\nSet ControlMode=off", "ControlMode"),
        (CAPACITOR("", "type=time on=8 off=17"), "clock"),
    ],
)
def test_a_control_that_cannot_run_stays_frozen_and_says_so(text, cause, tmp_path):
    with pytest.warns(UserWarning, match=f"stays frozen.*{cause}"):
        feeder = read(tmp_path, FEEDER.format(text), regulators="live")
    assert len(flow_at(feeder, SHARES).taps.unique(dim=0)) == 1


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (REGULATOR + CONTROL.replace(".t ", ".u "), "transformer.t has two controls"),
        (CAPACITOR("", "type=kvar element=load.town"), "measures the current of load.town"),
        (REGULATOR + " tapwinding=3 band=50", "moves winding 3"),
        (REGULATOR + " ptratio=-60", "ptratio of regcontrol.t is -60"),
    ],
)
@pytest.mark.filterwarnings("ignore:the taps")
def test_what_cannot_be_live_is_named_and_still_reads_frozen(text, message, tmp_path):
    with pytest.raises(diffoid.FeederError, match=message):
        read(tmp_path, FEEDER.format(text), regulators="live")
    assert read(tmp_path, FEEDER.format(text)).regulator_names


def test_a_wrong_mode_is_named():
    with pytest.raises(ValueError, match=r"regulators is 'on'.*live"):
        diffoid.read_feeder(LIGHT_LOAD, regulators="on")


@pytest.mark.parametrize(
    "name",
    [
        "ieee/123Bus/IEEE123Master.dss",
        "epri/ckt7/Master_ckt7.dss",
        "epri/J1/Master_noPV.dss",
        "smart_ds/Master.dss",
    ],
)
def test_public_feeders_at_light_load(name, outside_data, tmp_path):
    path = outside_data / "feeders" / "opendss" / name
    feeder = diffoid.read_feeder(path, regulators="live")
    flow = flow_at(feeder, [0.3, 0.6])
    for row, share in enumerate([0.3, 0.6]):
        expected, engine = live_reference(path, share, feeder.bus_names)
        assert (flow.voltage[row] - expected.abs()).abs().max() < 0.02
        reference = Reference.__new__(Reference)
        reference.engine = engine
        commands = tap_commands(
            zip(internals(feeder).circuit.regulators, flow.taps[row].tolist(), strict=True)
        )
        engine.Commands(["set controlmode=off", *commands])
        assert (flow.phasor[row] - reference.voltages(feeder.bus_names)).abs().max() < 1e-5


def test_a_tap_that_runs_away_under_reverse_flow_is_named(tmp_path):
    def taps(settings, share):
        script = FEEDER.format(f"{REGULATOR} {settings}")
        feeder = read(tmp_path, script, regulators="live")
        return feeder.power_flow(0.0, 0.0, share * feeder.load_p, share * feeder.load_q).taps

    runaway = "'transformer.t' runs to the end of its range under reverse flow"
    with pytest.warns(UserWarning, match=runaway):
        assert taps("reversible=yes revvreg=120", -0.7).abs() == 16
    with warnings.catch_warnings(action="error"):
        assert taps("reversible=yes vreg=135", 0.5) == 16
        assert taps("cogen=yes", -0.7).abs() < 16
    exporting = FEEDER.format(f"{REGULATOR} reversible=yes\nEdit Load.town kw=-1500")
    with pytest.warns(UserWarning, match="frozen"), pytest.warns(UserWarning, match=runaway):
        read(tmp_path, exporting)


def test_the_networks_kept_for_other_taps_stay_within_their_bytes(tmp_path, monkeypatch):
    inner = internals(read(tmp_path, FEEDER.format(REGULATOR), regulators="live"))
    first = inner.at((0.0,))
    budget = 4 * first.nbytes
    monkeypatch.setattr("diffoid.grid.internals._CACHED_BYTES", budget)
    asked = [inner.at((float(tap),)) for tap in range(1, 9)]
    assert inner.at((5.0,)) is asked[4] and inner.at((0.0,)) is not first
    # A copy on another device counts too.
    asked[-1].network(torch.device("meta"))
    assert first.nbytes < asked[-1].nbytes <= budget / inner.frozen.size
