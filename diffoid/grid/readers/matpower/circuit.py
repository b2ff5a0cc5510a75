"""A MATPOWER case as a circuit, with the bus types and the branch model of its `runpf`."""

from pathlib import Path

import numpy as np
from scipy import sparse

from diffoid.grid.circuit import Circuit, FeederError, Inverter, Load
from diffoid.grid.readers.common import ReadOptions, grounded_ports, supplied_nodes
from diffoid.grid.readers.matpower.case import NONE, PQ, PV, REF, CaseTable, MatpowerCase, read_case


def matpower_circuit(path: Path, options: ReadOptions) -> Circuit:
    case = read_case(path)
    bus, gen = case.bus, case.gen
    connected = bus["BUS_TYPE"] != NONE
    gen_rows = case.bus_rows(gen, "GEN_BUS")
    running = (gen["GEN_STATUS"] > 0) & connected[gen_rows]
    gen_type = np.where(running, bus["BUS_TYPE"][gen_rows], NONE)
    gen.refuse(
        gen_type == PV,
        "diffoid cannot model a generator that holds its bus's voltage; give the bus the type "
        f"{PQ} to make it an inverter, or {REF} to make it a slack",
    )
    sources, source_voltage = _sources(case, gen_rows, gen_type == REF)
    admittance = _admittance(case, connected)
    supplied = supplied_nodes(admittance, sources)
    nodes = np.cumsum(supplied) - 1
    ports = grounded_ports(np.where(supplied, nodes, -1))
    # MATPOWER writes a dispatchable load as a generator of negative power.
    consuming = (gen["PG"] < 0) | ((gen["PMIN"] < 0) & (gen["PMAX"] == 0))
    ratings = _ratings(gen, producing := (gen_type == PQ) & ~consuming)
    # 0 is what people write for a limit that they do not need.
    limits = (np.where(bus[limit] == 0, np.nan, bus[limit]) for limit in ("VMIN", "VMAX"))
    loads = zip(bus.names, ports, *(1e3 * np.array([bus["PD"], bus["QD"]])).tolist(), strict=True)
    drawn = -1e3 * np.array([gen["PG"], gen["QG"]]).T
    return Circuit(
        admittance=admittance[supplied][:, supplied],
        source_nodes=nodes[sources],
        source_voltage=source_voltage,
        buses=tuple(options.bus(*row) for row in zip(bus.names, ports, *limits, strict=True)),
        inverters=tuple(
            Inverter(f"gen{row + 1}", ports[gen_rows[row]], ratings[row], options.min_power_factor)
            for row in np.flatnonzero(producing)
        ),
        loads=tuple(Load(name, at, p, q) for name, at, p, q in loads if p or q),
        fixed_loads=tuple(
            Load(f"gen{row + 1}", ports[gen_rows[row]], *drawn[row])
            for row in np.flatnonzero((gen_type == PQ) & consuming)
        ),
        min_power_factor=options.min_power_factor,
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


def _admittance(case: MatpowerCase, connected: np.ndarray) -> sparse.csc_array:
    """Each branch is a π model behind an ideal transformer at its first bus."""
    branch = case.branch
    start, end = case.bus_rows(branch, "F_BUS"), case.bus_rows(branch, "T_BUS")
    used = (branch["BR_STATUS"] != 0) & connected[start] & connected[end]
    impedance = branch["BR_R"] + 1j * branch["BR_X"]
    branch.refuse(used & (impedance == 0), "it has no impedance; give it a small one, such as 1e-6")
    tap = np.where(branch["TAP"] == 0, 1, branch["TAP"])
    ratio = tap * np.exp(1j * np.deg2rad(branch["SHIFT"]))
    start, end, ratio, series = start[used], end[used], ratio[used], 1 / impedance[used]
    own = series + 0.5j * branch["BR_B"][used]
    buses = np.arange(len(connected))
    entries = (
        (own / abs(ratio) ** 2, start, start),
        (-series / ratio.conj(), start, end),
        (-series / ratio, end, start),
        (own, end, end),
        ((case.bus["GS"] + 1j * case.bus["BS"]) / case.base_mva, buses, buses),
    )
    values, rows, columns = map(np.concatenate, zip(*entries, strict=True))
    return sparse.csc_array((1e3 * case.base_mva * values, (rows, columns)))


def _ratings(gen: CaseTable, producing: np.ndarray) -> list[float]:
    """In kVA: PMAX, or the set point where that is larger."""
    largest = np.where(np.isfinite(gen["PMAX"]), gen["PMAX"], 0)
    rating = np.maximum(largest, np.hypot(gen["PG"], gen["QG"]))
    gen.refuse(producing & (rating <= 0), "an inverter needs a rating; set its PMAX")
    return (1e3 * rating).tolist()
