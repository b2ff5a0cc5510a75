"""A net's admittances from pandapower's own converter, as `runpp` or `runpp_3ph` builds them."""

import inspect
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from diffoid.grid.circuit import FeederError
from diffoid.grid.readers.pandapower.properties import NETWORK_OPTIONS, OPTIONS
from diffoid.grid.readers.pandapower.tables import in_service, numbers, refuse

_ZERO_SEQUENCE = {
    "ext_grid": "s_sc_max_mva rx_max x0x_max r0x0_max",
    "line": "r0_ohm_per_km x0_ohm_per_km c0_nf_per_km",
    "trafo": "vk0_percent vkr0_percent mag0_percent mag0_rx si0_hv_partial",
}
# Row s holds the phases of sequence s, and _PARTS[s] picks that sequence out of three phases.
_SEQUENCES = np.exp(-2j * np.pi / 3 * np.outer(range(3), range(3)))
_PARTS = [np.outer(phases, phases.conj()) / 3 for phases in _SEQUENCES]
_STIFFNESS = 1e6  # of a source's positive sequence, over all that is connected to it


@dataclass(frozen=True, eq=False)
class Conductors:
    """Admittances in kVA. Phase k of the case's bus or branch i has the index `phases * i + k`."""

    phases: int
    admittance: sparse.csc_array
    into_branches: tuple[sparse.csr_array, sparse.csr_array]  # the currents at the two ends
    source_nodes: np.ndarray
    source_voltage: np.ndarray


def convert(net: Any) -> tuple[dict[str, Any], Conductors]:
    """What `runpp` would solve: the case of the supplied buses, and its one phase."""
    from pandapower import runpp
    from pandapower.auxiliary import _init_runpp_options
    from pandapower.pd2ppc import _pd2ppc
    from pandapower.pypower.idx_bus import BUS_TYPE, REF, VA, VM

    chosen = net.get("user_pf_options") or {}
    OPTIONS.check(lambda name: [("the net", chosen.get(name))])
    net["user_pf_options"] = {
        name: chosen[name] for name in NETWORK_OPTIONS.split() if name in chosen
    }
    net["_pd2ppc_lookups"] = dict.fromkeys(("bus", "bus_dc", "ext_grid", "gen", "branch"))
    parameters = inspect.signature(runpp).parameters.values()
    given = {each.name: each.default for each in parameters if each.default is not each.empty}
    given |= {"init": "flat", "voltage_depend_loads": False, "numba": False, "lightsim2grid": False}
    try:
        _init_runpp_options(net, **given, passed_parameters={})
        case = _pd2ppc(net)[1]
        admittance, start, end = _matrices(case)
    except Exception as error:  # pandapower has no error class of its own for bad tables
        raise FeederError(
            f"pandapower cannot build this net ({type(error).__name__}: {error}); "
            "pandapower.diagnostic may find the cause"
        ) from error
    nodes = np.flatnonzero(case["bus"][:, BUS_TYPE] == REF)
    voltage = case["bus"][nodes, VM] * np.exp(1j * np.deg2rad(case["bus"][nodes, VA]))
    return case, Conductors(1, admittance.tocsc(), (start, end), nodes, voltage)


def three_phases(net: Any, balanced: Conductors) -> Conductors:
    """What `runpp_3ph` would solve, for a net that `convert` has seen.

    Raises:
        FeederError: says what the net lacks for that.
    """
    sequences = _sequence_matrices(net)
    admittance, start, end = (
        sparse.csr_array(sum(map(sparse.kron, matrices, _PARTS)))
        for matrices in zip(*sequences, strict=True)
    )
    # An ext_grid holds only its positive sequence. So its ideal nodes come last, behind a reactance
    # that is negligible in that sequence, and open in the other two.
    slacks, buses = balanced.source_nodes, balanced.admittance.shape[0]
    size = buses + len(slacks)
    across = sparse.eye_array(size, format="csr")
    across = across[slacks] - across[buses:]
    stiff = -1j * _STIFFNESS * np.maximum(abs(sequences[1][0].diagonal()[slacks]), 1.0)
    links = sparse.kron(across.T @ sparse.diags_array(stiff) @ across, _PARTS[1])
    admittance.resize(links.shape)
    for rows in start, end:
        rows.resize(rows.shape[0], 3 * size)
    voltage = np.kron(balanced.source_voltage, _SEQUENCES[1])
    whole = sparse.csc_array(admittance + links)
    return Conductors(3, whole, (start, end), np.arange(3 * buses, 3 * size), voltage)


def _sequence_matrices(net: Any) -> list[list[sparse.csr_array]]:
    from pandapower.build_bus import _add_ext_grid_sc_impedance
    from pandapower.pd2ppc import _pd2ppc

    for kind, columns in _ZERO_SEQUENCE.items():
        for column in columns.split():
            missing = ~np.isfinite(numbers(net[kind], column)) & in_service(net[kind])
            refuse(net, kind, missing, f"it has no zero-sequence data, such as {column}")
    slack = in_service(net.gen) & (numbers(net.gen, "slack") == 1)
    refuse(net, "gen", slack, "as a slack it has no zero-sequence data")
    net = type(net)(net)  # the conversion writes to these entries
    net["_options"] = net._options | {"mode": "pf_3ph", "trafo_model": "t"}
    net["_pd2ppc_lookups"], net["trafo"] = dict(net._pd2ppc_lookups), net.trafo.copy()
    if "vector_group" in net.trafo:  # the standard types add the clock number, as in Dyn5
        groups = net.trafo["vector_group"].where(in_service(net.trafo), "Dyn")
        refuse(net, "trafo", groups.isna().to_numpy(), "it has no vector_group")
        net.trafo["vector_group"] = [str(group).rstrip("0123456789") for group in groups]
    try:
        positive, negative, zero = (_pd2ppc(net, sequence=order)[1] for order in (1, 2, 0))
        _add_ext_grid_sc_impedance(net, negative)
        return [_matrices(case) for case in (zero, positive, negative)]
    except Exception as error:
        raise FeederError(f"runpp_3ph cannot build it ({type(error).__name__}: {error})") from error


def _matrices(case: dict[str, Any]) -> list[sparse.csr_array]:
    from pandapower.pypower.makeYbus import makeYbus

    per_unit = makeYbus(case["baseMVA"], case["bus"], case["branch"])
    return [sparse.csr_array(each * (1000 * case["baseMVA"]), dtype=complex) for each in per_unit]
