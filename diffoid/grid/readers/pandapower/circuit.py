"""A pandapower net as a circuit: balanced as in `runpp`, or in three phases as in `runpp_3ph`."""

import math
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from diffoid.grid.circuit import GROUND, Bus, Circuit, FeederError, Inverter, Load, Port
from diffoid.grid.readers.common import (
    ReadOptions,
    grounded_ports,
    some,
    warn_of_set_points,
    with_storage,
)
from diffoid.grid.readers.generators import RegulatingGenerator, held_powers
from diffoid.grid.readers.pandapower.case import Conductors, convert, three_phases
from diffoid.grid.readers.pandapower.devices import DeviceRow, NetDevices, limit, table_devices
from diffoid.grid.readers.pandapower.distances import positions, spans
from diffoid.grid.readers.pandapower.ratings import read_branches
from diffoid.grid.readers.pandapower.regulators import read_regulators
from diffoid.grid.readers.pandapower.tables import (
    checked_copy,
    in_service,
    is_one_of,
    is_unbalanced,
    numbers,
    refuse,
    require_net,
    row_names,
)


def pandapower_circuit(net: Any, options: ReadOptions) -> Circuit:
    require_net(net)
    copy = checked_copy(net)
    if not any(
        (in_service(table) & in_service(copy.bus)[table["bus"].to_numpy(int)]).any()
        for table in (copy.ext_grid, copy.gen[numbers(copy.gen, "slack") == 1])
    ):
        raise FeederError("the net has no slack in service; add an ext_grid")
    devices = NetDevices.of(net)
    case, balanced = convert(copy)
    nodes = balanced.admittance.shape[0]
    node_of_bus = copy._pd2ppc_lookups["bus"][: len(copy.bus)]
    node_of_bus = np.where(node_of_bus < nodes, node_of_bus, -1)
    places = _BusNodes(copy, node_of_bus)
    fixed = [each for kind in ("motor", "ward") for each in table_devices(net, kind)]
    generation = [replace(sgen, kva=-sgen.kva) for sgen in devices.inverters]
    demand = [*devices.loads, *devices.storage, *fixed, *generation]
    fixed += _held_generators(net, places, balanced, demand)
    fixed = [each for each in fixed if places.node(each) >= 0]
    conductors = _unbalanced(copy, balanced) if is_unbalanced(net) else balanced
    phases = conductors.phases
    units = [unit for unit in devices.storage if places.node(unit) >= 0]
    _warn_of_devices(net, devices, [*units, *fixed], phases)
    inverters = tuple(places.inverter(sgen, phases, options) for sgen in devices.inverters)
    kw = [sgen.kva.real for sgen in devices.inverters]
    warn_of_set_points(inverters, kw, "sn_mva, max_p_mw, min_q_mvar or max_q_mvar")
    size, points = conductors.admittance.shape[0], positions(copy, node_of_bus, nodes)
    return Circuit(
        admittance=conductors.admittance,
        source_nodes=conductors.source_nodes,
        source_voltage=conductors.source_voltage,
        buses=tuple(_buses(net, node_of_bus, phases, options)),
        inverters=inverters,
        loads=with_storage(
            [places.load(each, phases) for each in devices.loads],
            [places.load(each, phases) for each in devices.storage],
        ),
        storage=tuple(unit.name for unit in devices.storage),
        fixed_loads=tuple(places.load(each, phases) for each in fixed),
        branches=read_branches(net, copy, case, conductors, node_of_bus),
        positions=None if points is None else np.resize(points.repeat(phases, 0), (size, 2)),
        spans=spans(copy, case, phases),
        single_phase=phases == 1,
        min_power_factor=options.min_power_factor,
        regulators=read_regulators(net, copy, conductors, node_of_bus, options.live),
        live=options.live,
        origin=devices,
    )


class _BusNodes:
    """Where the rows of a converted net connect."""

    def __init__(self, copy: Any, node_of_bus: np.ndarray) -> None:
        self._copy, self._node_of_bus = copy, node_of_bus
        self._nodes: dict[str, list[int]] = {}

    def node(self, device: DeviceRow) -> int:
        """In the balanced case; -1 where it is out of service or has no supply."""
        if device.kind not in self._nodes:
            table = self._copy[device.kind]
            nodes = self._node_of_bus[table["bus"].to_numpy(int)]
            self._nodes[device.kind] = np.where(in_service(table), nodes, -1).tolist()
        return self._nodes[device.kind][device.row]

    def ports(self, device: DeviceRow, phases: int) -> tuple[Port, ...]:
        if (node := self.node(device)) < 0:
            return ()
        if phases == 1:
            return ((node, GROUND),)
        return tuple(
            (3 * node + phase, 3 * node + (phase + 1) % 3 if device.delta else GROUND)
            for phase in device.phases
        )

    def inverter(self, sgen: DeviceRow, phases: int, options: ReadOptions) -> Inverter:
        return Inverter(
            sgen.name,
            self.ports(sgen, phases),
            sgen.rating,
            options.min_power_factor,
            rated_power=sgen.limits[0],
            max_output=sgen.limits[0],
            reactive_range=sgen.limits[1:],
            fixed_kvar=sgen.kva.imag,
        )

    def load(self, device: DeviceRow, phases: int) -> Load:
        load = Load(device.name, self.ports(device, phases), device.kva.real, device.kva.imag)
        if phases == 1:  # runpp_3ph has only constant powers
            return replace(load, zip_p=device.zip_p, zip_q=device.zip_q)
        return replace(load, nominal=math.sqrt(3)) if device.delta else load


def _buses(net: Any, node_of_bus: np.ndarray, phases: int, options: ReadOptions) -> Iterator[Bus]:
    # pandapower writes 0 and 2 for a bus without limits, once another bus has some.
    v_min, v_max = numbers(net.bus, "min_vm_pu"), numbers(net.bus, "max_vm_pu")
    limits = np.where(v_min == 0, np.nan, v_min), np.where(v_max == 2, np.nan, v_max)
    for name, node, low, high in zip(row_names(net, "bus"), node_of_bus, *limits, strict=True):
        for phase, ports in enumerate(grounded_ports(phases * node + np.arange(phases)), 1):
            yield options.bus(name if phases == 1 else f"{name}.{phase}", ports, low, high)


def _unbalanced(copy: Any, balanced: Conductors) -> Conductors:
    try:
        return three_phases(copy, balanced)
    except FeederError as error:
        warnings.warn(
            "the net's asymmetric loads and sgens are spread over the three phases, as in runpp, "
            f"so it is read as balanced and one phase may be further off: {error}",
            stacklevel=2,
        )
        return balanced


def _held_generators(
    net: Any, places: _BusNodes, balanced: Conductors, demand: Sequence[DeviceRow]
) -> list[DeviceRow]:
    """The gens that hold a voltage and are no slack, as fixed loads."""
    table = net.gen
    rows = [DeviceRow(name, "gen", row, 0j) for row, name in enumerate(row_names(net, "gen"))]
    regulating = np.array([places.node(row) >= 0 for row in rows], bool)
    regulating &= numbers(table, "slack") != 1
    if not regulating.any():
        return []
    chosen, none = net.get("user_pf_options") or {}, np.full(len(table), np.inf)
    p = 1000 * numbers(table, "p_mw")
    if chosen.get("enforce_p_lims"):
        p = p.clip(limit(table, "min_p_mw"), limit(table, "max_p_mw"))
    p = p * numbers(table, "scaling")
    refuse(net, "gen", regulating & ~np.isfinite(p), "its power is not a finite number")
    low, high = -none, none
    if chosen.get("enforce_q_lims"):
        low, high = limit(table, "min_q_mvar"), limit(table, "max_q_mvar")
    columns = np.stack([p, numbers(table, "vm_pu"), low, high], axis=1).tolist()
    rows = [row for row in rows if regulating[row.row]]
    powers = held_powers(
        [RegulatingGenerator(row.name, places.node(row), *columns[row.row]) for row in rows],
        balanced.admittance,
        balanced.source_nodes,
        balanced.source_voltage,
        [places.load(device, 1) for device in demand],
    )
    return [replace(row, kva=-power) for row, power in zip(rows, powers, strict=True)]


def _warn_of_devices(net: Any, devices: NetDevices, fixed: list[DeviceRow], phases: int) -> None:
    if devices.idle:
        warnings.warn(
            f"sgen {some([sgen.name for sgen in devices.idle])} has neither power nor a rating, so "
            "it is no inverter here; to dispatch it, set its sn_mva",
            stacklevel=2,
        )
    if phases == 1:
        return
    typed = {kind: is_one_of(net[kind], "type", "wye", "delta") for kind in devices.names}
    missed = [each for each in fixed if each.kind != "gen"]
    missed += [e for e in (*devices.loads, *devices.inverters) if not typed[e.kind][e.row]]
    if missed:
        warnings.warn(
            f"{some([f'{each.kind} {each.name}' for each in missed])} counts here, in wye, though "
            "runpp_3ph leaves out all but the loads and sgens whose type is wye or delta",
            stacklevel=2,
        )
