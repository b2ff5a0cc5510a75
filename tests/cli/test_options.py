import argparse

import pandapower as pp
import pytest

from diffoid.cli import loading, options
from diffoid.grid.feeder import internals
from tests.support import fishbone_net


def parse(*arguments):
    parser = argparse.ArgumentParser()
    options.add_feeder_options(parser)
    options.add_history_options(parser)
    options.add_run_options(parser)
    return parser.parse_args(list(map(str, arguments)))


@pytest.fixture(scope="module")
def no_pv(tmp_path_factory):
    net, path = fishbone_net(4), tmp_path_factory.mktemp("options") / "grid.json"
    net.sgen = net.sgen[:0]
    pp.to_json(net, path)
    return path


@pytest.mark.parametrize(
    ("flag", "value"),
    [("--v-max", "nan"), ("--add-inverters", "0"), ("--min-power-factor", "85"), ("--seed", "-1")],
)
def test_a_value_out_of_range_names_its_flag(flag, value, capsys):
    with pytest.raises(SystemExit):
        parse(flag, value)
    assert f"argument {flag}: '{value}' is not" in capsys.readouterr().err


def test_the_default_feeder_is_the_papers():
    assert len(loading.load_feeder(parse()).inverter_names) == 20


def test_inverters_and_limits_come_from_the_flags(no_pv):
    flags = "--add-inverters", 7, "--at", "H2, H4", "--v-max", 1.1, "--min-power-factor", 0.95
    feeder = loading.load_feeder(parse("--feeder", no_pv, *flags))
    assert (feeder.inverter_names, feeder.rating.tolist()) == (("H2", "H4"), [7, 7])
    assert set(feeder.v_max.tolist()) == {1.1}
    assert {inverter.min_power_factor for inverter in internals(feeder).circuit.inverters} == {0.95}


def test_flags_that_need_others(no_pv):
    for arguments, message in (
        (["--at", "H1"], "--at needs --add-inverters"),
        (["--v-max", 1.1], "--v-max needs --feeder"),
        (["--feeder", no_pv], "has no inverters.*--add-inverters"),
    ):
        with pytest.raises(ValueError, match=message):
            loading.load_feeder(parse(*arguments))


def test_the_flags_of_a_time_series_reach_the_reader(no_pv, tmp_path):
    path = tmp_path / "series.csv"
    loads = "".join(f";load_H{n}" for n in range(1, 5))
    rows = [f"01/02/2024 {hour}:00;1.500{';1.000' * 4}" for hour in (10, 11, 14)]
    path.write_text("\n".join([f"time;pv_H1{loads}", *rows]))
    args = parse(
        *("--feeder", no_pv, "--add-inverters", 5, "--at", "H1", "--unit", "W", "--decimal", ","),
        *("--date-order", "mdy", "--timezone", "+01:00", "--allow-gaps"),
        *("--load-power-factor", 0.8),
    )
    history = loading.load_history(args, path, loading.load_feeder(args))
    assert history.time[2].isoformat() == "2024-01-02T14:00:00+01:00"
    assert [history.pv[0, 0], history.load_q[0, 0]] == pytest.approx([1.5, 0.75])


@pytest.mark.parametrize("device", ["abacus", "cuda:99", "meta"])
def test_a_device_that_cannot_compute(device):
    with pytest.raises(ValueError, match=f"--device is '{device}'"):
        loading.load_device(parse("--device", device))


def test_the_folder_for_results_is_made_or_refused(tmp_path):
    assert loading.load_out(parse("--out", tmp_path / "a" / "b")).is_dir()
    (tmp_path / "file").touch()
    with pytest.raises(ValueError, match="it is a file"):
        loading.load_out(parse("--out", tmp_path / "file"))
