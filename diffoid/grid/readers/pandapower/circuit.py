"""A pandapower net as a circuit. pandapower's own converter gives the admittances."""

import inspect
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import sparse

from diffoid.grid.circuit import Circuit, FeederError, Inverter, Load, Port
from diffoid.grid.readers.common import ReadOptions, grounded_ports
from diffoid.grid.readers.pandapower.distances import positions, spans
from diffoid.grid.readers.pandapower.tables import (
    checked_copy,
    in_service,
    numbers,
    refuse,
    require_net,
    row_names,
)

# Those of a net's own `user_pf_options` that change the network and not just the solver.
_MODEL_OPTIONS = (
    "calculate_voltage_angles",
    "consider_line_temperature",
    "neglect_open_switch_branches",
    "switch_rx_ratio",
    "trafo3w_losses",
    "trafo_model",
    "voltage_depend_loads",
)


def pandapower_circuit(net: Any, options: ReadOptions) -> Circuit:
    require_net(net)
    copy = checked_copy(net)
    if not any(
        (in_service(table) & in_service(copy.bus)[table["bus"].to_numpy(int)]).any()
        for table in (copy.ext_grid, copy.gen)
    ):
        raise FeederError("the net has no slack in service; add an ext_grid")
    case, admittance = _convert(copy)
    node_of_bus = copy._pd2ppc_lookups["bus"][: len(copy.bus)]
    node_of_bus = np.where(node_of_bus < admittance.shape[0], node_of_bus, -1)

    def ports(kind: str) -> list[tuple[Port, ...]]:
        nodes = node_of_bus[copy[kind]["bus"].to_numpy(int)]
        return grounded_ports(np.where(in_service(copy[kind]), nodes, -1))

    # pandapower writes 0 and 2 for a bus without limits, once another bus has some.
    v_min, v_max = numbers(net.bus, "min_vm_pu"), numbers(net.bus, "max_vm_pu")
    limits = np.where(v_min == 0, np.nan, v_min), np.where(v_max == 2, np.nan, v_max)
    buses = zip(row_names(net, "bus"), grounded_ports(node_of_bus), *limits, strict=True)
    inverters = zip(row_names(net, "sgen"), ports("sgen"), _ratings(net), strict=True)
    source_nodes, source_voltage = _sources(case)
    return Circuit(
        admittance=admittance,
        source_nodes=source_nodes,
        source_voltage=source_voltage,
        buses=tuple(options.bus(*row) for row in buses),
        inverters=tuple(Inverter(*row, options.min_power_factor) for row in inverters),
        loads=tuple(_loads(net, "load", ports("load"))),
        fixed_loads=tuple(
            load
            for kind in ("storage", "motor", "ward")
            for load in _loads(net, kind, ports(kind))
            if load.ports
        ),
        positions=positions(copy, node_of_bus, admittance.shape[0]),
        spans=spans(copy, case),
        min_power_factor=options.min_power_factor,
    )


def _convert(net: Any) -> tuple[dict[str, Any], sparse.csc_array]:
    """What `runpp` would solve: the case of the supplied nodes, and its admittances in kVA."""
    from pandapower import runpp
    from pandapower.auxiliary import _init_runpp_options
    from pandapower.pd2ppc import _pd2ppc
    from pandapower.pypower.makeYbus import makeYbus

    chosen = net.get("user_pf_options") or {}
    if chosen.get("tdpf") or chosen.get("distributed_slack"):
        raise FeederError(
            "diffoid cannot model tdpf or distributed_slack; remove it from net.user_pf_options"
        )
    net["user_pf_options"] = {name: chosen[name] for name in _MODEL_OPTIONS if name in chosen}
    net["_pd2ppc_lookups"] = dict.fromkeys(("bus", "bus_dc", "ext_grid", "gen", "branch"))
    parameters = inspect.signature(runpp).parameters.values()
    given = {each.name: each.default for each in parameters if each.default is not each.empty}
    given |= {"init": "flat", "voltage_depend_loads": False, "numba": False, "lightsim2grid": False}
    try:
        _init_runpp_options(net, **given, passed_parameters={})
        case = _pd2ppc(net)[1]
        per_unit = makeYbus(case["baseMVA"], case["bus"], case["branch"])[0]
    except Exception as error:  # pandapower has no error class of its own for bad tables
        raise FeederError(
            f"pandapower cannot build this net ({type(error).__name__}: {error}); "
            "pandapower.diagnostic may find the cause"
        ) from error
    return case, sparse.csc_array(per_unit * (1000 * case["baseMVA"]), dtype=complex)


def _sources(case: dict[str, Any]) -> tuple[np.ndarray, np.ndarray]:
    from pandapower.pypower.idx_bus import BUS_TYPE, REF, VA, VM

    nodes = np.flatnonzero(case["bus"][:, BUS_TYPE] == REF)
    return nodes, case["bus"][nodes, VM] * np.exp(1j * np.deg2rad(case["bus"][nodes, VA]))


def _ratings(net: Any) -> list[float]:
    """In kVA: sn_mva, else max_p_mw, else the set point before its scaling."""
    table = net.sgen
    set_point = np.hypot(numbers(table, "p_mw"), numbers(table, "q_mvar"))
    rating = numbers(table, "sn_mva")
    for fallback in numbers(table, "max_p_mw"), set_point:
        rating = np.where(rating > 0, rating, fallback)
    refuse(net, "sgen", ~(rating > 0), "an inverter needs a rating; set its sn_mva")
    return (1000 * rating).tolist()


def _loads(net: Any, kind: str, ports: list[tuple[Port, ...]]) -> Iterator[Load]:
    table = net[kind]
    if kind == "ward":  # its impedance is among the admittances
        power = numbers(table, "ps_mw") + 1j * numbers(table, "qs_mvar")
    elif kind == "motor":
        shaft = numbers(table, "pn_mech_mw") * numbers(table, "loading_percent")
        active = shaft / numbers(table, "efficiency_percent") * numbers(table, "scaling")
        power = active * (1 + 1j * np.tan(np.arccos(numbers(table, "cos_phi"))))
    else:
        power = (numbers(table, "p_mw") + 1j * numbers(table, "q_mvar")) * numbers(table, "scaling")
    refuse(net, kind, ~np.isfinite(power) & in_service(table), "its power is not a finite number")
    power = 1000 * np.nan_to_num(power)
    shares = _zip_shares(net, kind, "p"), _zip_shares(net, kind, "q")
    rows = zip(row_names(net, kind), ports, power.tolist(), *shares, strict=True)
    for name, connection, kva, zip_p, zip_q in rows:
        yield Load(name, connection, kva.real, kva.imag, zip_p, zip_q)


def _zip_shares(net: Any, kind: str, part: str) -> list[tuple[float, float, float]]:
    wanted = (net.get("user_pf_options") or {}).get("voltage_depend_loads", True)
    impedance, current = (
        np.nan_to_num(numbers(net[kind], f"const_{law}_{part}_percent")) / 100 * bool(wanted)
        for law in "zi"
    )
    return [(z, i, 1 - z - i) for z, i in zip(impedance.tolist(), current.tolist(), strict=True)]
