"""A MATPOWER case as a circuit, with the bus types and the branch model of its `runpf`."""

import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy import sparse

from diffoid.grid.circuit import Circuit, FeederError, Inverter, Load
from diffoid.grid.ratings import Branches
from diffoid.grid.readers.common import (
    ReadOptions,
    grounded_ports,
    some,
    supplied_nodes,
    warn_of_set_points,
)
from diffoid.grid.readers.generators import RegulatingGenerator, held_powers
from diffoid.grid.readers.matpower.case import NONE, PQ, PV, REF, CaseTable, MatpowerCase, read_case
from diffoid.grid.readers.matpower.properties import TABLES


def matpower_circuit(path: Path, options: ReadOptions) -> Circuit:
    case = read_case(path)
    bus, gen = case.bus, case.gen
    connected = bus["BUS_TYPE"] != NONE
    gen_rows = case.bus_rows(gen, "GEN_BUS")
    running = (gen["GEN_STATUS"] > 0) & connected[gen_rows]
    gen_type = np.where(running, bus["BUS_TYPE"][gen_rows], NONE)
    sources, source_voltage = _sources(case, gen_rows, gen_type == REF)
    admittance, into_branches, end_rows = _admittances(case, connected)
    supplied = supplied_nodes(admittance, sources)
    nodes = np.cumsum(supplied) - 1
    ports = grounded_ports(np.where(supplied, nodes, -1))
    # MATPOWER writes a dispatchable load as a generator of negative power.
    consuming = (gen["PG"] < 0) | ((gen["PMIN"] < 0) & (gen["PMAX"] == 0))
    ratings = _ratings(gen, (gen_type == PQ) & ~consuming)
    # 0 is what people write for a limit that they do not need.
    limits = (np.where(bus[limit] == 0, np.nan, bus[limit]) for limit in ("VMIN", "VMAX"))
    demand = zip(bus.names, ports, *(1e3 * np.array([bus["PD"], bus["QD"]])).tolist(), strict=True)
    loads = tuple(Load(name, at, p, q) for name, at, p, q in demand if p or q)
    drawn = (-1e3 * np.array([gen["PG"], gen["QG"]]).T).tolist()
    as_loads = [Load(f"gen{row + 1}", ports[at], *drawn[row]) for row, at in enumerate(gen_rows)]
    admittance = admittance[supplied][:, supplied]
    regulating = np.flatnonzero((gen_type == PV) & supplied[gen_rows])
    held = held_powers(
        [
            RegulatingGenerator(as_loads[i].name, nodes[gen_rows[i]], -drawn[i][0], gen["VG"][i])
            for i in regulating
        ],
        admittance,
        nodes[sources],
        source_voltage,
        [*loads, *(as_loads[row] for row in np.flatnonzero(gen_type == PQ))],
    )
    fixed = [as_loads[row] for row in np.flatnonzero((gen_type == PQ) & consuming)]
    for row, kva in zip(regulating, held, strict=True):
        fixed.append(replace(as_loads[row], q=-kva.imag))
    inverters = tuple(
        _inverter(as_loads[row], gen, row, rating, options) for row, rating in ratings.items()
    )
    warn_of_set_points(inverters, [-drawn[row][0] for row in ratings], "PMAX, QMIN or QMAX")
    TABLES["gen"].check(
        lambda column: [(as_loads[row].name, gen[column][row]) for row in ratings if column in gen]
    )
    branches = np.arange(len(case.branch.values))
    return Circuit(
        admittance=admittance,
        source_nodes=nodes[sources],
        source_voltage=source_voltage,
        buses=tuple(options.bus(*row) for row in zip(bus.names, ports, *limits, strict=True)),
        inverters=inverters,
        loads=loads,
        fixed_loads=tuple(fixed),
        min_power_factor=options.min_power_factor,
        branches=Branches.of(  # RATE_A limits the apparent power at both ends
            [f"branch.{row + 1}" for row in branches],
            into_branches[:, supplied],
            rating=np.tile(1e3 * case.branch["RATE_A"], 2),
            branch=np.tile(branches, 2),
            node=nodes[end_rows],
            bus=end_rows,
        ),
    )


def _inverter(own: Load, gen: CaseTable, row: int, rating: float, options: ReadOptions) -> Inverter:
    """As at a bus, 0 stands for no limit: in PMAX, or in both QMIN and QMAX."""
    most, low, high = (float(1e3 * gen[column][row]) for column in ("PMAX", "QMIN", "QMAX"))
    most = most if most > 0 else np.inf
    return Inverter(
        own.name,
        own.ports,
        rating,
        options.min_power_factor,
        rated_power=most,
        max_output=most,
        reactive_range=(low, high) if low <= high and (low or high) else (-np.inf, np.inf),
        fixed_kvar=-own.q + 0.0,
    )


def _sources(
    case: MatpowerCase, gen_rows: np.ndarray, slack: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The slack buses' rows, and their voltages: the generator's magnitude at the bus's angle."""
    if not slack.any():
        raise FeederError(
            f"the case has no slack; give a bus the type {REF} and a generator in service"
        )
    wanted = case.gen["VG"]
    case.gen.refuse(slack & (wanted <= 0), "VG must be a positive voltage in pu")
    magnitude = np.zeros(len(case.bus.names))
    magnitude[gen_rows[slack]] = wanted[slack]
    case.gen.refuse(slack & (magnitude[gen_rows] != wanted), "another on its bus has another VG")
    rows = np.flatnonzero(magnitude)
    return rows, magnitude[rows] * np.exp(1j * np.deg2rad(case.bus["VA"][rows]))


def _admittances(
    case: MatpowerCase, connected: np.ndarray
) -> tuple[sparse.csc_array, sparse.csr_array, np.ndarray]:
    """The matrix between the buses; the current into each branch's start, then end; their buses.

    Each branch is a π model behind an ideal transformer at its first bus.
    """
    branch = case.branch
    start, end = case.bus_rows(branch, "F_BUS"), case.bus_rows(branch, "T_BUS")
    used = (branch["BR_STATUS"] != 0) & connected[start] & connected[end]
    impedance = branch["BR_R"] + 1j * branch["BR_X"]
    branch.refuse(used & (impedance == 0), "it has no impedance; give it a small one, such as 1e-6")
    tap = np.where(branch["TAP"] == 0, 1, branch["TAP"])
    ratio = tap * np.exp(1j * np.deg2rad(branch["SHIFT"]))
    series = used / np.where(used, impedance, 1)
    own = series + 0.5j * branch["BR_B"] * used
    rows, buses = np.arange(len(used)), len(connected)
    entries = (
        (own / abs(ratio) ** 2, rows, start),
        (-series / ratio.conj(), rows, end),
        (-series / ratio, len(rows) + rows, start),
        (own, len(rows) + rows, end),
    )
    values, *places = map(np.concatenate, zip(*entries, strict=True))
    into = sparse.csr_array((1e3 * case.base_mva * values, places), shape=(2 * len(rows), buses))
    ends = np.append(start, end)
    shunts = sparse.diags_array(1e3 * (case.bus["GS"] + 1j * case.bus["BS"]))
    admittance = sparse.eye_array(buses, format="csr")[ends].T @ into + shunts
    return sparse.csc_array(admittance), into, ends


def _ratings(gen: CaseTable, producing: np.ndarray) -> dict[int, float]:
    """In kVA, by row: PMAX, or the set point where that is larger."""
    largest = np.where(np.isfinite(gen["PMAX"]), gen["PMAX"], 0)
    rating = 1e3 * np.maximum(largest, np.hypot(gen["PG"], gen["QG"]))
    if idle := [f"gen{row + 1}" for row in np.flatnonzero(producing & (rating <= 0))]:
        warnings.warn(
            f"{some(idle)} has neither power nor a rating, so it is no inverter here; to dispatch "
            "it, set its PMAX",
            stacklevel=2,
        )
    return {int(row): float(rating[row]) for row in np.flatnonzero(producing & (rating > 0))}
