"""The small feeders in tests/grid/inputs, with the voltages of OpenDSS and pandapower."""

import re

import pytest

import diffoid
from tests.grid.readers.opendss.support import Reference, quick_worker  # noqa: F401
from tests.support import INPUTS

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
SCRIPTS = {
    "cvr_load.dss": {"home.1": 1.008861},
    "nul.dss": {"home.1": 1.020202},
    # OpenDSS gives 1.035117 and 1.053138 unless Vmaxpu is widened, as it is for these.
    "split_phase.dss": {"a.1": 1.035126, "b.2": 1.053172},
}
OUTPUT = {"split_phase.dss": 9.0, "split_phase_base_240.dss": 9.0, "asymmetric.json": 5.0}


def voltages(path, name=None):
    feeder = diffoid.read_feeder(path)
    flow = feeder.power_flow(OUTPUT.get(name or path.name, 0), 0, feeder.load_p, feeder.load_q)
    return dict(zip(feeder.bus_names, flow.voltage.tolist(), strict=True))


@pytest.mark.parametrize("name", SCRIPTS)
@pytest.mark.parametrize("suffix", [".dss", ".txt", ""])
def test_a_script_of_any_name(tmp_path, name, suffix):
    path = (tmp_path / name).with_suffix(suffix)
    path.write_bytes((INPUTS / name).read_bytes())
    found = voltages(path, name)
    assert {bus: found[bus] for bus in SCRIPTS[name]} == pytest.approx(SCRIPTS[name], abs=2e-6)


@pytest.mark.parametrize(
    ("name", "listed_over_rated"),
    [
        ("cvr_load.dss", 0.4157 / 0.24 / 3**0.5),
        ("nul.dss", 1.0),
        ("split_phase.dss", 0.208 / 0.12 / 3**0.5),
    ],
)
def test_a_script_without_its_bases(tmp_path, name, listed_over_rated):
    (tmp_path / name).write_bytes(re.sub(b".*VoltageBases.*", b"", (INPUTS / name).read_bytes()))
    found = voltages(tmp_path / name)
    for bus, voltage in SCRIPTS[name].items():
        assert found[bus] == pytest.approx(voltage * listed_over_rated, abs=2e-6)


def test_only_opendsss_change_of_load_model_parts_it_from_the_split_phase_feeder():
    path, expected = INPUTS / "split_phase.dss", SCRIPTS["split_phase.dss"]
    assert Reference(path).voltages(expected).abs() == pytest.approx([*expected.values()], abs=2e-6)
    plain = Reference(path, as_it_is=True)
    plain.engine.Command("set tolerance=1e-10")
    assert plain.voltages(expected).abs() == pytest.approx([1.035117, 1.053138], abs=2e-6)


def test_a_base_that_does_not_fit():
    with pytest.warns(UserWarning, match=r"0\.24 kV.*does not fit its transformer; 0\.208 would"):
        found = voltages(INPUTS / "split_phase_base_240.dss")
    assert found["b.2"] == pytest.approx(1.053172 * 0.208 / 0.24, abs=2e-6)


@pytest.mark.parametrize(
    ("name", "expected", "warning"),
    [
        ("idle_sgen.json", [1, 0.997629, 0.991882], "neither power nor a rating"),
        ("pv_bus.m", [1.02, 1.010011, 1.01], "reactive power is held"),
        ("asymmetric.json", [1, 0.997929, 0.993501], "read as balanced.*zero-sequence"),
        ("tap_without_type.json", [1, 0.997629, 0.991882], "no tap_changer_type"),
    ],
)
def test_a_balanced_feeder(name, expected, warning):
    with pytest.warns(UserWarning, match=warning):
        assert [*voltages(INPUTS / name).values()] == pytest.approx(expected, abs=1e-6)


def test_the_overload_is_seen():
    feeder = diffoid.read_feeder(INPUTS / "overload.json")
    flow = feeder.power_flow(350.0, 0, feeder.load_p, feeder.load_q)
    assert flow.loading.tolist() == pytest.approx([1.675, 1.253], abs=5e-4)
