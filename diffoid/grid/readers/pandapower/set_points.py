"""The powers of a circuit's inverters and loads, written to the net that it came from."""

import copy
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from diffoid._checks import import_extra
from diffoid.grid.circuit import Circuit
from diffoid.grid.readers.common import some
from diffoid.grid.readers.pandapower.devices import DeviceRow, NetDevices
from diffoid.grid.readers.pandapower.regulators import LAWS
from diffoid.grid.readers.pandapower.tables import in_service, numbers, require_net, row_names


def with_set_points(
    net: Any, circuit: Circuit, output: np.ndarray, demand: np.ndarray, voltage: np.ndarray
) -> Any:
    """A copy of the net at the inverters' `output` (H,) and the loads' `demand` (L,), in kVA.

    Its controls are off, or set to the `voltage` (N,) in pu that those powers lead to.
    """
    require_net(net)
    devices = circuit.origin if isinstance(circuit.origin, NetDevices) else NetDevices.of(net)
    hosts = _hosts(net, circuit, devices)
    net, inverters = copy.deepcopy(net), list(devices.inverters)
    counts = {kind: len(names) for kind, names in devices.names.items()}
    for host, inverter in zip(hosts, circuit.inverters[len(inverters) :], strict=True):
        kind = _sgen_table(host)
        inverters.append(replace(host, kind=kind, row=counts[kind], rating=inverter.rating))
        counts[kind] += 1
    _add_rows(net, inverters[len(devices.inverters) :], hosts)
    for group, powers in (inverters, output), ((*devices.loads, *devices.storage), demand):
        for kind in {device.kind for device in group}:
            _write(net, kind, group, powers / 1000, typed=not circuit.single_phase)
    if "controller" in net:
        # Live regulators are part of the plan, which holds where they settle.
        kinds = [type(each).__name__ for each in net.controller["object"]]
        net.controller["in_service"] &= np.isin(kinds, list(LAWS)) & circuit.live
    (net.get("user_pf_options") or {}).pop("enforce_p_lims", None)  # it would undo curtailment
    if circuit.single_phase and len(voltage) == len(net.bus) and len(net.gen):
        found = voltage[net.bus.index.get_indexer(net.gen["bus"])]
        holds = in_service(net.gen) & (numbers(net.gen, "slack") != 1) & (found > 0)
        net.gen["vm_pu"] = np.where(holds, found, numbers(net.gen, "vm_pu"))
    return net


def _sgen_table(host: DeviceRow) -> str:
    return host.kind.replace("load", "sgen")


def _hosts(net: Any, circuit: Circuit, devices: NetDevices) -> list[DeviceRow]:
    """The load of each inverter that was added. The net may have their rows from another plan."""
    loads = {load.name: load for load in devices.loads}
    names, own = [inverter.name for inverter in circuit.inverters], len(devices.inverters)
    hosts = [loads[name] for name in names[own:] if name in loads]
    _require_rows("load", list(loads), [load.name for load in circuit.consumers])
    _require_rows("storage", [unit.name for unit in devices.storage], list(circuit.storage))
    _require_rows("sgen", [each.name for each in (*devices.inverters, *hosts)], names)
    for kind, expected in devices.names.items():
        found = row_names(net, kind)
        added = [host.name for host in hosts if _sgen_table(host) == kind]
        _require_rows(kind, found, expected + added[: max(len(found) - len(expected), 0)])
    return hosts


def _require_rows(kind: str, found: list[str], expected: list[str]) -> None:
    if found != expected:
        raise ValueError(
            f"the feeder did not come from this net: its {kind} rows are "
            f"{some(found) or 'none'}, and the feeder's {some(expected) or 'none'}"
        )


def _add_rows(net: Any, added: Sequence[DeviceRow], hosts: Sequence[DeviceRow]) -> None:
    pandapower = import_extra("pandapower", "pandapower")
    for table, kind in ("load", "sgen"), ("asymmetric_load", "asymmetric_sgen"):
        pairs = zip(added, hosts, strict=True)
        new = [(each, host.row) for each, host in pairs if each.kind == kind]
        if not (new := [(each, row) for each, row in new if each.row >= len(net[kind])]):
            continue
        rows = [row for _, row in new]
        buses = net[table]["bus"].to_numpy()[rows]
        columns: dict[str, Any] = {
            "sn_mva": [each.rating / 1000 for each, _ in new],
            "name": [each.name for each, _ in new],
            "in_service": in_service(net[table])[rows],
        }
        if kind == "sgen":
            pandapower.create_sgens(net, buses, p_mw=0.0, type="PV", **columns)
            continue
        for place, bus in enumerate(buses):
            own = {key: values[place] for key, values in columns.items()}
            pandapower.create_asymmetric_sgen(net, bus, **own)


def _write(
    net: Any, kind: str, devices: Sequence[DeviceRow], mva: np.ndarray, *, typed: bool
) -> None:
    """`typed` also says wye or delta, without which `runpp_3ph` leaves a row out."""
    table = net[kind]
    power, delta = np.zeros((len(table), 3), complex), np.zeros(len(table), bool)
    total = np.zeros(len(table), complex)
    for device, own in zip(devices, mva, strict=True):
        if device.kind == kind:
            power[device.row, list(device.phases)] = own / len(device.phases)
            total[device.row], delta[device.row] = own, device.delta
    asymmetric = kind.startswith("asymmetric")
    parts = dict(zip(("_a", "_b", "_c"), power.T, strict=True)) if asymmetric else {"": total}
    columns: dict[str, Any] = {"scaling": 1.0}
    for part, values in parts.items():
        columns |= {f"p{part}_mw": values.real, f"q{part}_mvar": values.imag}
    if typed:
        columns["type"] = np.where(delta, "delta", "wye").astype(object)
    net[kind] = table.assign(**columns)
