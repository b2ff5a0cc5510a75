"""OpenDSS itself, running a script's own text, as the reference for the reader."""

import json
import os
from contextlib import nullcontext
from functools import cache

import numpy as np
import opendssdirect
import pytest
import torch

import diffoid
from diffoid.grid.readers.opendss import worker
from diffoid.grid.readers.opendss.rules import PASSED_CLASSES

# A three-wire street with a weak source, so that every part shows in the voltages.
STREET = """
Clear
New Circuit.street basekv=11 pu=1.02 angle=10 mvasc3=20 mvasc1=15
New Transformer.t buses=[sourcebus a] conns=[delta wye] kvs=[11 0.4] kvas=[250 250] xhl=4
New Linecode.cable nphases=3 r1=0.32 x1=0.08 r0=1.2 x0=0.1 c1=300 c0=200 units=km
New Line.ab bus1=a bus2=b linecode=cable length=200 units=m
New Line.bc bus1=b bus2=c linecode=cable length=0.15
New Load.one bus1=b.1 phases=1 kv=0.23 kw=4 pf=0.95
New Load.two bus1=c.2 phases=1 kv=0.23 kw=7 kvar=2
"""
BASES = "\nSet VoltageBases=[11 0.4]\nCalcVoltageBases\n"

FOUR_WIRES = """
New Circuit.four basekv=11 pu=1.03
New Transformer.t buses=[sourcebus a.1.2.3.4] conns=[delta wye] kvs=[11 0.4] kvas=[250 250]
New Linecode.wires nphases=4 units=km
~ rmatrix=[.5 | .05 .5 | .05 .05 .5 | .05 .05 .05 .5]
~ xmatrix=[.75 | .6 .75 | .55 .6 .75 | .5 .55 .6 .75]
New Line.ab bus1=a.1.2.3.4 bus2=b.1.2.3.4 linecode=wires length=0.15
New Line.bc bus1=b.1.2.3.4 bus2=c.1.2.3.4 linecode=wires length=0.15
New Reactor.earth phases=1 bus1=a.4 bus2=a.0 r=1 x=0.001
New Reactor.rod phases=1 bus1=c.4 bus2=c.0 r=10 x=0.001
New Load.one bus1=b.1.4 phases=1 kv=0.23 kw=2 pf=0.95
New Load.two bus1=c.1.4 phases=1 kv=0.23 kw=1 pf=0.95 model=5
New Load.shop bus1=c.1.2.3.4 phases=3 kv=0.4 kw=6 pf=0.9
New Load.pump bus1=c.2.3 phases=1 conn=delta kv=0.4 kw=3 pf=0.85 model=2
"""


def write(folder, text, name="feeder.dss"):
    path = folder / name
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(text, encoding="utf-8")
    return path


def read(folder, text, **settings):
    return diffoid.read_feeder(write(folder, text), **settings)


@cache
def _context(purpose):
    folder = os.getcwd()
    engine = opendssdirect.NewContext()
    os.chdir(folder)
    return engine


def _blank_engine(purpose):
    engine = _context(purpose)
    # These two settings outlive `clear`.
    engine.Commands(["clear", "new circuit.x", "set earthmodel=deri defaultbasefrequency=60"])
    engine.Command("clear")
    return engine


class WorkerInThisProcess:
    """The worker's own functions, without the wait for a new process."""

    @staticmethod
    @cache
    def vocabulary():
        return worker.vocabulary(_blank_engine("worker"), PASSED_CLASSES)

    def run(self, request):
        ticks = []
        answer = worker.run(_blank_engine("worker"), request, lambda: ticks.append(1))
        return len(ticks), json.loads(json.dumps(answer))


@pytest.fixture(autouse=True)
def quick_worker(monkeypatch):
    monkeypatch.setattr(
        "diffoid.grid.readers.opendss.engine._worker", lambda: nullcontext(WorkerInThisProcess())
    )


class Reference:
    """A script in OpenDSS, with its controls frozen and its load models held at any voltage."""

    def __init__(self, path, frequency=60, *, as_it_is=False):
        self.engine = engine = _blank_engine("reference")
        folder = os.getcwd()
        engine.Commands([f"set defaultbasefrequency={frequency}", f'redirect "{path}"'])
        os.chdir(folder)
        if as_it_is:
            return
        engine.Commands(["set mode=snapshot maxiterations=500", "solve", "set controlmode=off"])
        for kind in "load", "generator", "storage", "pvsystem":
            engine.Command(f"batchedit {kind}..* vminpu=0.01 vmaxpu=10")
        engine.Commands(["batchedit load..* vlowpu=0.001", "set tolerance=1e-10"])

    def add_generators(self, load_names, p, q):
        """One on the conductors of each load."""
        for name, kw, kvar in zip(load_names, p.tolist(), q.tolist(), strict=True):
            self.engine.Circuit.SetActiveElement(f"load.{name}")
            keys = ("phases", "bus1", "conn", "kv")
            place = " ".join(f"{key}={self.engine.Properties.Value(key)}" for key in keys)
            self.engine.Command(
                f"new generator.pv_{name} {place} kw={kw} kvar={kvar} vminpu=0.01 vmaxpu=10"
            )

    def voltages(self, bus_names):
        """The phasors in pu of nodes such as "b.1", against node 4 where the bus has one."""
        engine = self.engine
        engine.Command("solve")
        assert engine.Solution.Converged()
        volts = np.array(engine.Circuit.AllBusVolts()).view(complex)
        volts = dict(zip(engine.Circuit.AllNodeNames(), volts, strict=True))
        result = []
        for name in bus_names:
            bus = name.rpartition(".")[0]
            engine.Circuit.SetActiveBus(bus)
            result.append((volts[name] - volts.get(f"{bus}.4", 0)) / (1000 * engine.Bus.kVBase()))
        return torch.tensor(result)

    def loading(self, branch_names):
        """The share of its normal rating that each branch carries, as `Export Capacity` has it."""
        self.engine.Command("solve")
        branches = self.engine.PDElements
        found = dict(zip(map(str.lower, branches.AllNames()), branches.AllPctNorm(), strict=True))
        return torch.tensor([found[name] / 100 for name in branch_names], dtype=torch.float64)


def replay(master, script):
    """OpenDSS after the two files, and nothing else."""
    reference, folder = Reference(master, as_it_is=True), os.getcwd()
    reference.engine.Command(f'redirect "{script}"')
    os.chdir(folder)
    return reference


def own_flow(feeder):
    return feeder.power_flow(0.0, 0.0, feeder.load_p, feeder.load_q)


def flow_error(path, frequency=60):
    """The largest gap in pu between diffoid's phasors and OpenDSS's, at the file's own loads."""
    feeder = diffoid.read_feeder(path)
    expected = Reference(path, frequency).voltages(feeder.bus_names)
    return float((own_flow(feeder).phasor - expected).abs().max())
