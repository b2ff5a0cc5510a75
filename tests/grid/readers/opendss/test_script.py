"""How an OpenDSS script may be written, and what it is not allowed to do."""

import os
import struct

import opendssdirect
import pytest
from hypothesis import given
from hypothesis import strategies as st

import diffoid
from diffoid.grid.readers.opendss.script.reader import Vocabulary, read_script
from diffoid.grid.readers.opendss.script.syntax import fields, quoted
from tests.grid.readers.opendss.support import (
    BASES,
    STREET,
    WorkerInThisProcess,
    flow_error,
    own_flow,
    quick_worker,  # noqa: F401
    read,
    write,
)


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """The working folder, so that anything that OpenDSS wrote would land in it."""
    monkeypatch.chdir(tmp_path)
    return tmp_path


def listing(folder):
    return {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")}


@pytest.mark.parametrize(
    "spelling",
    [
        "new object=load.x phases=1 bus1=c.3 kv=0.23 kw=6",
        "NEW LOAD.X 1 c.3 0.23 6",
        'n "Load.x" ph = 1, bus = "c.3", kv=(0.46 2 /), 6 ! kw=60',
        "New Load.x phases=1 // kw=60\n\n~ bus1=c.3\nmore kv=.23\nm kw=6",
        "New Load.x 1 c.3 0.23 60\n/* Load.x.kw=1\nLoad.x.kw=2 */\nLoad.x.kw=6",
        "New Load.x 1 c.3 0.23 60\nSelect Load.one\nSelect Load.x\nkw=6",
        "New Load.x 1 c.3 0.23 60\nBatchEdit Load.^x kw=6",
        "var @bus=c @KW=6\nNew Load.x 1 @bus.3 0.23 kw=@kw",
        "New Load.x like=one bus1=c.3 kw=6",
        "New Load.x 1 c.3 0.23 6\nNew Monitor.m line.ab\n~ mode=1",
    ],
)
def test_the_spellings_of_a_statement(folder, spelling):
    path = write(folder, STREET + spelling + BASES)
    assert diffoid.read_feeder(path).load_p.tolist() == [4, 7, 6]
    assert flow_error(path) < 1e-8


@given(st.text("ab1. \t,=!/|()[]{}\"'", min_size=1, max_size=12))
def test_opendss_reads_a_quoted_value_as_it_is(value):
    if set(")]}\"'") <= set(value):
        return
    line = f"x={quoted(value)} y=2"
    assert fields(line) == [("x", value), ("y", "2")]
    parser = opendssdirect.Parser
    parser.CmdString(line)
    assert [(parser.NextParam(), parser.StrValue()) for _ in "xy"] == [("x", value), ("y", "2")]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_script_saved_on_windows(folder, encoding):
    script = (STREET + BASES).replace("Load.one", "Load.müller").replace("\n", "\r\n")
    (folder / "MASTER.DSS").write_bytes(script.lstrip().encode(encoding))
    assert diffoid.read_feeder("MASTER.DSS").load_names == ("müller", "two")


def test_files_are_found_as_on_windows(folder):
    write(folder, STREET, "Común (1)/Street.DSS")
    write(folder, "Redirect ..\\STREET.dss", "Común (1)/inner/part.dss")
    write(folder, "New Load.x bus1=c kv=0.4 kw=3", "Común (1)/inner/more.dss")
    write(folder, BASES, "bases.dss")
    script = """
    Set DataPath="C:\\Users\\nobody"
    Redirect "común (1)\\Inner\\part"
    Compile [Común (1)/inner/more.dss]
    CD ..
    Redirect ../bases.dss
    """
    assert read(folder, script).load_p.tolist() == [4, 7, 3]


@pytest.mark.parametrize(
    "source",
    [
        "mult=(file=Shapes\\ONE.csv)",
        "mult=[file='shapes/two.csv', col=2, header=yes]",
        "mult=(sng=shapes/one.sng)",
        "csvfile=shapes/one.csv",
    ],
)
def test_a_shape_from_a_file_sets_the_load(folder, source):
    home = folder / "año (1)"
    write(home, "11\n17\n", "shapes/one.csv")
    write(home, "t,kw\n99,11\n99,17\n", "shapes/two.csv")
    (home / "shapes/one.sng").write_bytes(struct.pack("2f", 11, 17))
    script = f"New Loadshape.s npts=2 {source} useactual=yes\nNew Load.x bus1=c kv=0.4 yearly=s"
    assert read(home, STREET + script + BASES).load_p[-1] == 17


@pytest.mark.parametrize(
    "output",
    [
        "Export voltages {out}/v.csv",
        "exp currents",
        "Show voltages\nSho powers\nPlot profile\nDump\nSummary",
        "Save circuit dir={out}/saved",
        "var @what=circuit\nsa @what dir={out}/saved",
        "command=export voltages {out}/v.csv",
        "Set DataPath={out}/made",
        "Set recorder=yes log=yes querylog=yes tracecontrol=yes\n? line.ab.length\nSolve",
        "New EnergyMeter.m line.ab action=zonedump\nSet casename=x demand=true DIVerbose=true\n"
        "Set overloadreport=yes voltexcept=yes\nSolve mode=daily number=2\nCloseDI",
        "Solve mode=harmonics",
        "Solve mode=autoadd",
        "New Loadshape.s npts=2 mult=[1 2] action=dblsave",
        "New Loadshape.s npts=2 mult=[1 2]\nLoadshape.s.act=s",
        "New Tshape.s npts=2 temp=[1 2] minterval=1 d",
        "New Generator.g bus1=c kv=0.4 kw=0 debug=yes",
        "New Monitor.m line.ab\nSolve\nSample\nMonitor.m.action=save\nExport monitor m",
    ],
)
def test_reports_are_passed_over_and_write_nothing(folder, output):
    plain = own_flow(read(folder, STREET + BASES)).voltage
    path = write(folder, STREET + BASES + "Solve\n" + output.format(out=folder))
    before = listing(folder)
    assert (own_flow(diffoid.read_feeder(path)).voltage - plain).abs().max() < 1e-10
    assert listing(folder) == before
    # The engine's folder for reports is not the working folder, so see what it is told, too.
    vocabulary = Vocabulary(**WorkerInThisProcess.vocabulary())
    told = [command for _, command in read_script(path, vocabulary).commands]
    assert {command.split()[0] for command in told} <= {
        *("clear", "new", "edit", "set", "calcvoltagebases", "solve")
    }
    assert [command for command in told if command.startswith("set ")] == [
        "set voltagebases=[11 0.4]"
    ]
    assert not any("action" in command or "debug" in command for command in told)


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("DOScmd touch {out}/ran", "does not run the command 'doscmd'"),
        ("dos touch {out}/ran", "does not run the command 'doscmd'"),
        ('"DOScmd" touch {out}/ran', "does not run the command 'doscmd'"),
        ("var @c=DOScmd\n@c touch {out}/ran", "does not run the command 'doscmd'"),
        ("AlignFile {out}/feeder.dss", "does not run the command 'alignfile'"),
        ("Distribute file={out}/made.dss", "does not run the command 'distribute'"),
        ("Reduce", "does not run the command 'reduce'"),
        ("NewActor", "does not run the command 'newactor'"),
        ("Frobnicate", "'Frobnicate' is not an OpenDSS command"),
        ("Set parallel=yes", "cannot follow `Set parallel=yes`"),
        ("New Generator.g bus1=c usermodel={out}/m.so", "generator.g sets usermodel"),
        ("New Generator.g bus1=c sh={out}/m.so", "generator.g sets shaftmodel"),
        ("New Generator.g bus1=c d=1 {out}/m.so", "generator.g sets usermodel"),
        ("New Storage.s bus1=c\n~ dynadll={out}/m.so", "storage.s sets dynadll"),
        ("New PVSystem.p bus1=c\nPVSystem.p.UserM={out}/m.so", "pvsystem.p sets usermodel"),
        ("BatchEdit CapControl..* usermodel={out}/m.so", "sets usermodel"),
        ("New Load.x bus1=@lastfile", "the variable @lastfile has no value"),
        ("New Load.x bus1=c kw=(1 usermodel=x)", "neither a value nor a file of values"),
    ],
)
@pytest.mark.parametrize("redirected", [False, True])
def test_a_script_runs_no_command_and_loads_no_code(folder, command, message, redirected):
    command = command.format(out=folder)
    write(folder, command, "inner.txt")
    path = write(folder, STREET + BASES + ("Redirect inner.txt" if redirected else command))
    before = listing(folder)
    with pytest.raises(
        ValueError, match=f"of {'inner.txt' if redirected else path.name}.*{message}"
    ):
        diffoid.read_feeder(path)
    assert listing(folder) == before


def test_a_circle_of_redirects_is_named(folder):
    write(folder, "Compile ./feeder.dss", "other.dss")
    with pytest.raises(ValueError, match=r"in a circle: feeder\.dss → other\.dss → feeder\.dss"):
        read(folder, "Redirect other.dss")


def test_redirects_that_nest_or_multiply_are_refused(folder, monkeypatch):
    for level in range(40):
        write(folder, f"Redirect {level + 1}.dss\n" * 2, f"{level}.dss")
    write(folder, "", "40.dss")
    with pytest.raises(ValueError, match="nested more than 30 deep"):
        diffoid.read_feeder("0.dss")
    monkeypatch.setattr("diffoid.grid.readers.opendss.script.files.MAX_FILES", 100)
    with pytest.raises(ValueError, match="opens more than 100 files"):
        diffoid.read_feeder("20.dss")


@pytest.mark.parametrize(
    ("script", "message"),
    [
        ("Redirect gone.dss", "line 10 of feeder.dss: there is no file 'gone.dss'"),
        ("New Loadshape.s npts=2 mult=(file=gone.csv)", "there is no file 'gone.csv'"),
        ("Redirect .", "is not a regular file"),
        ("Redirect huge.txt", "'huge.txt' has 200,000,000 bytes"),
        ("New Loadshape.s npts=2 csvfile=huge.txt", "'huge.txt' has 200,000,000 bytes"),
        ("New Line.x phases=100000", "line.x has phases=100000; give a number from 1 to 24"),
        ("New Line.x phases=0", "line.x has phases=0"),
        ("New Loadshape.s npts=(10 9 ^)", "loadshape.s has npts=10 9"),
        ("New Load.x bus1=c" + ".1" * 60, "load.x names more than 48 nodes"),
        ("Solve\n" * 101, "solves more than 100 times"),
        ("var @a=xxxxxxxx\n" + f"var @a=[{'@a ' * 20}]\n" * 9, "more than 100,000,000 bytes"),
    ],
    ids=range(11),
)
def test_what_is_missing_or_too_large_is_refused(folder, script, message):
    with open(folder / "huge.txt", "wb") as file:
        file.truncate(200_000_000)
    with pytest.raises(ValueError, match=message):
        read(folder, STREET + script)


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="this system has no named pipes")
def test_a_pipe_is_not_waited_for(folder):
    os.mkfifo(folder / "pipe")
    with pytest.raises(ValueError, match="'pipe' is not a regular file"):
        read(folder, STREET + "New Loadshape.s npts=2 mult=(file=pipe)")


def test_a_missing_master_file_is_an_os_error(folder):
    with pytest.raises(FileNotFoundError):
        diffoid.read_feeder("gone.dss")
