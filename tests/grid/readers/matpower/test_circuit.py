"""Each trap of a MATPOWER case, on a small one."""

import math

import numpy as np
import pandapower as pp
import pandapower.networks
import pytest
import torch

from diffoid import FeederError, read_feeder
from tests.grid.readers.matpower.reference import branch_flow, pandapower_net

OHMS_AND_KW = """
[PQ, PV, REF, NONE, BUS_I, BUS_TYPE, PD, QD, GS, BS, ...
    BUS_AREA, VM, VA, BASE_KV] = idx_bus;
[F_BUS, T_BUS, BR_R, BR_X] = idx_brch;
volts = mpc.bus(1, BASE_KV) * 1e3;  % between lines
mpc.branch(:, [BR_R BR_X]) = mpc.branch(:, [BR_R, BR_X]) / (volts^2 / (mpc.baseMVA * 1e6));
mpc.bus(:, PD:QD) = mpc.bus(:, PD:QD) / 1e3;
"""


@pytest.fixture
def case():
    """The slack 7 is listed last. It feeds 30, which feeds 2 and 15; a tie between them is open."""
    tail, ends = [1, 1, 0, 10, 1, 1.06, 0.94], [-360, 360]
    return {
        "baseMVA": 10.0,
        "bus": np.array(
            [
                [30, 1, 0.4, 0.1, 0, 0, *tail],
                [2, 1, 1.2, 0.5, 0, 0, *tail],
                [15, 1, -0.3, 0.2, 0, 0, *tail],
                [7, 3, 0, 0, 0, 0, *tail[:-2], 1, 1],
            ]
        ),
        "gen": np.array([[7, 0, 0, 9, -9, 1.03, 10, 1, 9, 0]]),
        "branch": np.array(
            [
                [7, 30, 0.02, 0.05, 0, 0, 0, 0, 0, 0, 1, *ends],
                [30, 2, 0.09, 0.06, 0, 0, 0, 0, 0, 0, 1, *ends],
                [15, 30, 0.05, 0.04, 0, 0, 0, 0, 0, 0, 1, *ends],
                [2, 15, 0.1, 0.1, 0, 0, 0, 0, 0, 0, 0, *ends],
            ]
        ),
    }


def text_of(case):
    lines = ["function mpc = small", "mpc.version = '2';", f"mpc.baseMVA = {case['baseMVA']};"]
    for kind in "bus", "gen", "branch":
        rows = ("\t" + "\t".join(f"{value:.15g}" for value in row) + ";" for row in case[kind])
        lines += [f"mpc.{kind} = [", *rows, "];"]
    return "\n".join(lines) + "\n"


@pytest.fixture
def read(tmp_path):
    def read(case, after="", **settings):
        text = case if isinstance(case, str) else text_of(case)
        (tmp_path / "small.m").write_text(text + after, "utf-8")
        return read_feeder(tmp_path / "small.m", **settings)

    return read


def own_flow(feeder, p=0.0, q=0.0):
    return feeder.power_flow(p, q, feeder.load_p, feeder.load_q)


def assert_solves(feeder, case):
    voltage, losses = branch_flow(case, 1000 * (case["bus"][:, 2] + 1j * case["bus"][:, 3]))
    np.testing.assert_allclose(own_flow(feeder).phasor, voltage, rtol=0, atol=1e-9)
    assert own_flow(feeder).losses == pytest.approx(losses, rel=1e-6)


def add_row(case, kind, *values):
    case[kind] = np.vstack([case[kind], [*values, *case[kind][0, len(values) :]]])


@pytest.mark.parametrize(
    ("kind", "place", "values"),
    [
        pytest.param("branch", (3, 10), 0, id="open tie"),
        pytest.param("branch", (3, 10), 1, id="mesh"),
        pytest.param("branch", np.s_[0, 2:4], (0, 1e-9), id="next to no impedance"),
        pytest.param("branch", np.s_[:, 4], 0.02, id="line charging"),
        pytest.param("branch", np.s_[0, 8:10], (0.975, 30), id="tap and shift"),
        pytest.param("branch", np.s_[2, [4, 8, 9]], (0.03, 1.05, -150), id="tap at the far end"),
        pytest.param("bus", np.s_[1, 4:6], (0.05, 0.8), id="shunt"),
        pytest.param("bus", (3, 8), 12, id="slack at an angle"),
        pytest.param("bus", (3, 2), 2, id="load at the slack"),
        pytest.param("bus", (1, 1), 2, id="type 2 with no generator"),
    ],
)
def test_the_power_flow_is_that_of_the_branch_equations(read, case, kind, place, values):
    case[kind][place] = values
    assert_solves(read(case), case)


def test_two_slacks(read, case):
    case["bus"][2, 1] = 3
    add_row(case, "gen", 15, 0, 0, 9, -9, 1.01)
    assert_solves(read(case), case)


def test_two_voltage_levels_and_a_generator_match_pandapower(read, case):
    case["bus"][3, 9], case["bus"][1, 5], case["branch"][0, 8:10] = 110, 0.8, (0.975, 30)
    add_row(case, "gen", 2, 0.5, -0.1, 0, 0, 1, 10, 1, 0.8)
    feeder, net = read(case), pandapower_net(case)
    pp.runpp(net, tolerance_mva=1e-10, numba=False)
    expected = net.res_bus.vm_pu * np.exp(1j * np.deg2rad(net.res_bus.va_degree))
    np.testing.assert_allclose(own_flow(feeder, 500, -100).phasor, expected, rtol=0, atol=1e-9)
    assert (feeder.inverter_names, feeder.rating.tolist()) == (("gen2",), [800])


def test_the_loading_is_the_apparent_power_at_either_end_over_rate_a(read, case):
    case["bus"][3, 9], case["branch"][0, 8], case["branch"][1, 4] = 110, 0.975, 0.05
    case["branch"][:, 5] = 2, 1.5, 0, 1
    feeder, net = read(case), pandapower_net(case)
    pp.runpp(net, tolerance_mva=1e-10, numba=False)
    trafo, line = net.res_trafo.iloc[0], net.res_line.iloc[0]
    expected = [
        max(math.hypot(result[f"p_{end}_mw"], result[f"q_{end}_mvar"]) for end in ends) / rate
        for result, ends, rate in ((trafo, ("hv", "lv"), 2), (line, ("from", "to"), 1.5))
    ]
    assert feeder.branch_names == ("branch.1", "branch.2", "branch.3", "branch.4")
    assert own_flow(feeder).loading.tolist() == pytest.approx([*expected, 0, 0], abs=1e-8)


def test_generators_hold_their_voltages_as_in_pandapower(read, case):
    case["bus"][1:3, 1] = 2
    add_row(case, "gen", 2, 0.5, 0, 0, 0, 1.02)
    add_row(case, "gen", 15, -0.1, 0, 0, 0, 1.035)
    add_row(case, "gen", 30, 0.2, 0.1, 0, 0, 1)
    with pytest.warns(UserWarning, match="generator 'gen2', 'gen3' holds"):
        feeder, net = read(case), pandapower_net(case)
    pp.runpp(net, tolerance_mva=1e-10, numba=False)
    np.testing.assert_allclose(own_flow(feeder, 200, 100).voltage, net.res_bus.vm_pu, atol=1e-9)
    add_row(case, "gen", 2, 0.5, 0, 0, 0, 1.01)
    with pytest.raises(FeederError, match=r"'gen5' is set to 1\.01 pu.*same as any other"):
        read(case)


def test_a_generator_with_no_power_and_no_rating_is_left_out(read, case):
    with pytest.warns(UserWarning, match="'gen2' has neither power nor a rating.*PMAX"):
        feeder = read(case, "mpc.gen = [mpc.gen; 2 0 0 0 0 1 1 1 Inf 0];")
    assert_solves(feeder, case)
    assert not feeder.inverter_names


def test_a_generator_that_consumes_is_a_fixed_load(read, case):
    add_row(case, "gen", 2, -0.5, -0.1, 0, 0, 1, 10, 1, 0, -0.5)
    add_row(case, "gen", 15, 3, 0, 0, 0, 1, 10, 0)
    feeder = read(case)
    case["bus"][1, 2:4] += 0.5, 0.1
    assert_solves(feeder, case)
    assert not feeder.inverter_names


@pytest.mark.parametrize("change", ["mpc.branch(3, 11) = 0;", "mpc.bus(3, 2) = 4;"])
def test_a_bus_with_no_supply_reads_zero(read, case, change):
    feeder = read(case, change)
    case["bus"][2, 2:4] = 0
    expected = own_flow(read(case)).voltage * torch.tensor([1, 1, 0, 1])
    torch.testing.assert_close(own_flow(feeder).voltage, expected)
    assert feeder.v_min[2] == 0


def test_names_loads_and_limits(read, case):
    feeder = read(case)
    assert feeder.bus_names == ("30", "2", "15", "7")
    assert feeder.load_names == feeder.with_inverters(100).inverter_names == ("30", "2", "15")
    assert feeder.load_p.tolist() == [400, 1200, -300]
    assert feeder.v_max.tolist() == [1.06, 1.06, 1.06, 1.1]
    assert read(case, v_min=0.97).v_min.tolist() == [0.97] * 4


def test_baran_and_wu_in_ohms_and_kw_has_its_known_losses(read, case):
    net = pandapower.networks.case33bw()
    case["bus"] = np.tile([0, 1, 0, 0, 0, 0, 1, 1, 0, 12.66, 1, 1.1, 0.9], (33, 1))
    case["bus"][:, 0], case["bus"][0, 1], case["gen"][0, [0, 5]] = np.arange(1, 34), 3, 1
    case["bus"][1:, 2:4] = 1000 * net.load[["p_mw", "q_mvar"]]
    case["branch"] = np.zeros((len(net.line), 11))
    columns = ["from_bus", "to_bus", "r_ohm_per_km", "x_ohm_per_km", "in_service"]
    case["branch"][:, [0, 1, 2, 3, 10]] = net.line[columns].to_numpy(float)
    case["branch"][:, :2] += 1
    flow = own_flow(read(case, OHMS_AND_KW))
    assert flow.losses == pytest.approx(202.7, abs=0.05)
    assert flow.voltage.min() == pytest.approx(0.9131, abs=5e-5)


@pytest.mark.parametrize(
    ("entries", "p", "q"),
    [
        ("50/3 -50/3", 50 / 3, -50 / 3),
        ("1 - 2 +3", -1, 3),
        ("1-2, 3", -1, 3),
        ("(1 -2) (3)", -1, 3),
        ("-2^2 2^-1", -4, 0.5),
        ("2^3^2 8/4/2", 64, 1),
        ("12/sqrt(3) 2*sin(acos(0.6))", 12 / math.sqrt(3), 1.6),
        ("1.5E-1 .5d1", 0.15, 5),
        ("1./4 3.", 0.25, 3),
        ("pi ... the rest is a remark\n 2", math.pi, 2),
        ("mpc.bus(end - 2, 3:4)", 1.2, 0.5),
        ("[3; 4]'", 3, 4),
        ("4:-2:1", 4, 2),
        ("[1 2] .* [3 4] + 1", 4, 9),
    ],
)
def test_expressions_mean_what_they_do_in_matlab(read, case, entries, p, q):
    feeder = read(case, f"mpc.bus(1, [3 4]) = [{entries}];")
    assert [feeder.load_p[0], feeder.load_q[0]] == pytest.approx([1000 * p, 1000 * q])


@pytest.mark.parametrize(
    "respell",
    [
        pytest.param(lambda t: t.replace(";\n", "\n"), id="no semicolons"),
        pytest.param(lambda t: t.replace(";\n\t", "; "), id="rows on one line"),
        pytest.param(lambda t: t.replace("\t0\t", ", 0 ,"), id="commas"),
        pytest.param(lambda t: t.replace("\t1.2\t", "\t6/5\t"), id="an expression in a row"),
        pytest.param(lambda t: t.replace("\n", " % it's 50% [sic]\r\n"), id="remarks"),
        pytest.param(lambda t: t.replace("];", "%\t1\t2;\n\n];"), id="a row as a remark"),
        pytest.param(lambda t: t + "%{\n%{\n%}\nmpc.baseMVA = 1;\n%}\n", id="block of remarks"),
        pytest.param(lambda t: t.replace("mpc", "net") + "end\n", id="another name"),
        pytest.param(lambda t: t.partition("\n")[2], id="a script"),
        pytest.param(lambda t: t + "mpc.bus_name = {\n'a%;}';\n'it''s'};\nreturn;", id="names"),
        pytest.param(lambda t: t + "x = mpc.bus; x(1, 3) = 9;", id="a changed copy"),
        pytest.param(lambda t: t + "mpc.gencost = [2 0 0 2 Inf 0];", id="costs"),
        pytest.param(lambda t: t + "mpc.dcline = [2 15 0 1];", id="a DC line out of service"),
        pytest.param(
            lambda t: t.replace("mpc =", "[baseMVA, bus, gen, branch] =").replace("mpc.", ""),
            id="format 1",
        ),
    ],
)
@pytest.mark.filterwarnings("error")
def test_other_spellings_give_the_same_feeder(read, case, respell):
    assert respell(text_of(case)) != text_of(case)
    assert_solves(read(respell(text_of(case))), case)


def test_the_constants_number_the_columns(read, case):
    statements = """define_constants;
        [~, ~, ~, ~, ~, ~, ~, ~, ~, ~, status, flow, ~, ~, ~, ~, ~, least_angle] = idx_brch;
        mpc.bus(1:3, PD) = [status flow least_angle]; mpc.gen(1, VG) = 1;"""
    feeder = read(case, statements)
    assert feeder.load_p.tolist() == [11_000, 14_000, 12_000]
    assert feeder.power_flow(0, 0, 0, 0).voltage.tolist() == pytest.approx([1] * 4)


@pytest.mark.parametrize(
    ("statement", "reason"),
    [
        ("system('touch made');", "read as data"),
        ("x = eval('1');", "read as data"),
        ("!touch made", "read as data"),
        ("mpc = loadcase('other');", "replaces the whole of mpc"),
        ("[a, b] = size(mpc.bus);", "read as data"),
        ("for k = 1:3", "read as data"),
        ("if 0, mpc.baseMVA = 1; end", "read as data"),
        ("return, mpc.baseMVA = 1;", "follows the end"),
        ("mpc.bus(:, PD) = 0;", "'PD' has no value"),
        ("mpc.bus(5, 3) = 0;", "4 rows, and no row 5"),
        ("mpc.bus(1, 0) = 0;", "no column 0"),
        ("mpc.bus(3) = 0;", r"table\(rows, columns\)"),
        ("mpc.bus(2, :) = [];", "1 × 13 does not fit one of 0 × 0"),
        ("x = mpc.bus * mpc.bus';", "matrix algebra"),
        ("x = [1 2] + [1 2 3];", "does not fit"),
        ("x = 2 * 'a';", "text stands where"),
        ("x = [1 2 3; 4 5];", "has 2 entries, and the table's first 3"),
        ("x = [1 2.5.1];", "cannot read"),
        ("x = [1 2i];", "cannot read '2i"),
        ("x = 1 2;", "cannot read '2;'"),
        ("x = [1 2\n3 4\n", "cut off"),
        ("x = 1:1e12;", "more than 50,000,000 numbers"),
        ("x = 1:1e5; x = x + x';", "more than 50,000,000 numbers"),
        pytest.param("x = " + "(" * 5000, "nested too deeply", id="nested"),
    ],
)
def test_a_statement_that_is_not_understood_names_its_line(read, case, statement, reason):
    before = text_of(case) + "%{\nremarks count as lines\n%}\n"
    with pytest.raises(
        FeederError, match=rf"small\.m: line {before.count(chr(10)) + 1}, .*{reason}"
    ):
        read(before, statement)


def test_a_short_row_names_its_own_line(read, case):
    with pytest.raises(FeederError, match=r"line 6, '2 1 0\.5 .*has 12 entries"):
        read(text_of(case).replace("\t1.2", ""))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ("mpc.gen(1, 8) = 0;", "no slack"),
        ("mpc.gen = [];", "no slack"),
        ("mpc.gen = [mpc.gen; mpc.gen]; mpc.gen(2, 6) = 1;", "another VG"),
        ("mpc.branch(2, 3:4) = 0;", "branch 'row 2, bus 30 to 2'.*no impedance"),
        ("mpc.branch(2, 2) = 99;", "'row 2, bus 30 to 99': its T_BUS is not in the bus table"),
        ("mpc.bus(2, 3) = 1/0;", "bus '2': PD is not a finite number"),
        ("mpc.bus(2, 1) = 30;", "bus '30': its number occurs twice"),
        ("mpc.bus(2, 2) = 5;", "bus '2': BUS_TYPE"),
        ("mpc.bus = mpc.bus(:, 1:6);", "6 columns, but needs 13"),
        ("mpc.baseMVA = 0;", "baseMVA must be"),
        ("mpc.dcline = [2 15 1 1];", "cannot model the table 'dcline'"),
        ("mpc.load3p = [1 2 1 5];", "'load3p'.*OpenDSS"),
    ],
)
def test_what_cannot_be_modelled_is_named(read, case, change, message):
    with pytest.raises(FeederError, match=message):
        read(case, change)


def test_a_missing_table_is_named(read, case):
    with pytest.raises(FeederError, match="has no 'branch'"):
        read(text_of(case).partition("mpc.branch")[0])


def test_an_unknown_table_gets_a_warning(read, case):
    with pytest.warns(UserWarning, match="'batteries' is not read"):
        read(case, "mpc.batteries = [2 0.5];")
