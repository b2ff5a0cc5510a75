"""Each reader's table of properties: against the installed tools, its effect, and the manual."""

import copy
import inspect
import re
import warnings
from pathlib import Path

import pandapower as pp
import pandas as pd
import pytest
from pandapower.control import ContinuousTapControl, DiscreteTapControl
from pandapower.control.controller.shunt_control import DiscreteShuntController

import diffoid
from diffoid.grid.readers.matpower import case
from diffoid.grid.readers.matpower import properties as matpower
from diffoid.grid.readers.opendss.script.properties import PROPERTIES
from diffoid.grid.readers.pandapower.properties import CONTROLLERS, OPTIONS, TABLES
from tests.grid.readers.opendss.support import (  # noqa: F401
    BASES,
    STREET,
    WorkerInThisProcess,
    quick_worker,
    read,
)
from tests.grid.readers.pandapower.conftest import net, template  # noqa: F401

EVERY_TABLE = {
    "OpenDSS": PROPERTIES,
    "pandapower": TABLES | CONTROLLERS | {"user_pf_options": OPTIONS},
    "MATPOWER": matpower.TABLES,
}


def listed(properties):
    assert len(set(properties.names)) == len(properties.names)
    return set(properties.names)


def test_every_property_of_opendss_is_in_the_table():
    installed = WorkerInThisProcess.vocabulary()["properties"]
    assert installed.keys() == PROPERTIES.keys()
    for kind, names in installed.items():
        if not PROPERTIES[kind].whole:
            assert {name.lower() for name in names} == listed(PROPERTIES[kind]), kind


def parameters(function):
    return set(inspect.signature(function).parameters) - {"net", "kwargs"}


def test_every_column_and_setting_of_pandapower_is_in_the_table(net):  # noqa: F811
    for kind, properties in TABLES.items():
        if not properties.whole:
            columns = {*net[kind], *parameters(getattr(pp, f"create_{kind}"))}
            assert columns - {"index", "geodata", "coords"} <= listed(properties), kind
    for law in DiscreteTapControl, ContinuousTapControl, DiscreteShuntController:
        assert parameters(law) == listed(CONTROLLERS[law.__name__])
    assert parameters(pp.runpp) <= listed(OPTIONS)
    # The reader refuses a row in service of any other table that connects to a bus.
    others = {k: t for k, t in net.items() if isinstance(t, pd.DataFrame) and k not in TABLES}
    unchecked = {
        kind
        for kind, table in others.items()
        if not kind.startswith(("_", "res_"))
        and not ("in_service" in table and any("bus" in column for column in table))
    }
    assert unchecked == {"bus_dc", "controller", "group", "measurement", "poly_cost", "pwl_cost"}


def test_every_column_of_matpower_is_in_the_table():
    for kind, properties in matpower.TABLES.items():
        assert set(case._COLUMNS[kind].split()) == listed(properties)


ELEMENTS = f"""{STREET}
New XYCurve.flat npts=2 xarray=[0.5 1.5] yarray=[0.9 0.9]
New Load.x bus1=c kv=0.4 kw=1
New PVSystem.x bus1=c kv=0.4 kva=9 pmpp=9
New Storage.x bus1=c kv=0.4
New Generator.x bus1=c kv=0.4 kw=1
New InvControl.x mode=voltwatt voltwatt_curve=flat derlist=[pvsystem.x]
New Capacitor.x bus1=c kv=0.4 kvar=1
New CapControl.x capacitor=x element=line.bc enabled=no
"""
UNUSUAL = {
    **{"vminpu": 0.97, "vmaxpu": 1.02, "vlowpu": 0.8, "rneut": 1, "xneut": 1, "model": 2},
    **{"effcurve": "flat", "p-tcurve": "flat", "%cutin": 30, "%cutout": 10, "controlmode": "gfm"},
    **{"voltage_curvex_ref": "avg", "hysteresis_offset": -0.01, "monvoltagecalc": "max"},
    "monbus": "[b.1] monbusesvbase=[230]",
}


def cases(tables, status):
    return [(kind, name) for kind, table in tables.items() for name in getattr(table, status)]


def test_a_script_at_its_defaults_gives_no_warning(tmp_path):
    with warnings.catch_warnings(action="error"):
        read(tmp_path, f"{ELEMENTS}Edit Load.x vminpu=0.8 vmaxpu=1.2{BASES}")


def test_what_opendss_has_and_diffoid_ignores_is_named(tmp_path):
    found = cases(PROPERTIES, "warned")
    edits = "".join(f"Edit {kind}.x {name}={UNUSUAL.get(name, 'yes')}\n" for kind, name in found)
    with pytest.warns(UserWarning) as caught:
        read(tmp_path, f"{ELEMENTS}{edits}New StorageController.c element=line.ab{BASES}")
    said = {str(each.message).partition(" is ignored")[0] for each in caught}
    assert said == {f"{name} of '{kind}.x'" for kind, name in found} | {"'storagecontroller.c'"}


@pytest.mark.parametrize(("kind", "name"), cases(PROPERTIES, "refused"))
def test_what_opendss_has_and_diffoid_refuses_is_named(tmp_path, kind, name):
    with pytest.raises(diffoid.FeederError, match=rf"{kind}\.x.* {name}"):
        read(tmp_path, f"{ELEMENTS}Edit {kind}.x {name}={UNUSUAL.get(name, 'some')}{BASES}")


def test_a_property_of_a_later_opendss_is_named(tmp_path, monkeypatch):
    known = PROPERTIES["load"]
    earlier = type(known)(known.modelled, known.inert.replace("numcust", ""), known.warned)
    monkeypatch.setitem(PROPERTIES, "load", earlier)
    with pytest.warns(UserWarning, match="numcust of 'load.one' is ignored: .* does not know"):
        read(tmp_path, f"{STREET}Edit Load.one numcust=3{BASES}")


def test_what_pandapower_has_and_diffoid_ignores_is_named(net):  # noqa: F811
    pp.create_gen(net, 2, 0.0, vm_pu=1.0)
    pp.create_asymmetric_sgen(net, 2, 0.001)
    pp.create_transformer3w(
        net, *pp.create_buses(net, 3, [110, 20, 10]), "63/25/38 MVA 110/20/10 kV"
    )
    pp.create_shunt(net, 2, q_mvar=-0.001)
    DiscreteTapControl(net, 0, 0.95, 1.05, hunting_limit=3)
    DiscreteShuntController(net, 0, 1.0, check_step_bounds=False)
    for kind, name in cases(TABLES, "warned"):
        net[kind][name] = 1
    with pytest.warns(UserWarning) as caught:
        diffoid.Feeder.from_pandapower(net, regulators="live")
    said = {
        m.groups()[::-1] for w in caught if (m := re.match(r"(\w+) of '(\w+) ", str(w.message)))
    }
    of_controllers = {("controller", name) for _, name in cases(CONTROLLERS, "warned")}
    assert said == {*cases(TABLES, "warned"), *of_controllers}
    for name in OPTIONS.refused:
        refused = copy.copy(net)
        refused["user_pf_options"] = {name: True}
        with warnings.catch_warnings(action="ignore"), pytest.raises(ValueError, match=name):
            diffoid.Feeder.from_pandapower(refused)


def manual_rows(tables):
    """One for each kind of element that diffoid builds itself, or of which it drops something."""

    def cell(names):
        return ", ".join(f"`{name}`" for name in names)

    for kind, table in tables.items():
        if not table.whole or table.warned:
            modelled = "all others" if table.whole else cell(table.modelled.split())
            yield f"| `{kind}` | {modelled} | {cell(table.warned)} | {cell(table.refused)} |"


@pytest.mark.parametrize("tool", EVERY_TABLE)
def test_the_manual_shows_the_table(tool):
    page = "opendss.md" if tool == "OpenDSS" else "feeders.md"
    text = (Path(__file__).parents[3] / "docs" / page).read_text("utf-8")
    rows = "\n".join(manual_rows(EVERY_TABLE[tool]))
    assert rows in text, f"docs/{page} should hold:\n{rows}"
