"""What stands behind each grid meter, and the balance of a home: load = net + PV − storage."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from diffoid.data.meters.alignment import Aligned, Powers
from diffoid.data.meters.channels import are_two_meters, is_import
from diffoid.data.meters.series import BATTERY, NET, USAGE, MeterSeries, Quantity
from diffoid.data.tables.table import warn
from diffoid.data.tables.timestamps import DAY
from diffoid.data.tables.words import concepts
from diffoid.grid.circuit import Inverter, Load
from diffoid.grid.feeder import Feeder, internals
from diffoid.grid.readers.common import some

_RECENT_DAYS = 14
_ABOVE_RATING = 1.1


class MeteredHomes:
    """For each load that is no storage unit: its inverters, and its units' places among the loads.

    They are those with its name, or else those that share its connection with no other load.
    """

    def __init__(self, feeder: Feeder) -> None:
        circuit = internals(feeder).circuit
        self._loads, self.count = circuit.consumers, len(circuit.consumers)
        self.inverters = self._behind(circuit.inverters, feeder.inverter_names)
        units = self._behind(circuit.loads[self.count :], feeder.storage_names)
        self.storage = [[self.count + unit for unit in own] for own in units]

    def _behind(self, devices: Sequence[Inverter | Load], names: Sequence[str]) -> list[list[int]]:
        by_name = {name: [at] for at, name in enumerate(names)}
        sharing, by_ports = Counter(load.ports for load in self._loads), defaultdict(list)
        for at, device in enumerate(devices):
            if device.ports and sharing[device.ports] == 1:
                by_ports[device.ports].append(at)
        return [by_name.get(load.name) or by_ports[load.ports] for load in self._loads]


def settle_kinds(series: Sequence[MeterSeries], homes: MeteredHomes) -> None:
    """Decide what "usage" and "consumption" are, by what else each home has."""
    by_home = defaultdict(list)
    for one in series:
        if one.quantity.kind in ("load", USAGE, *NET) and one.quantity.variant is None:
            by_home[one.quantity.device].append(one)
    with_pv = {one.quantity.device for one in series if one.quantity.kind in ("pv", "forecast")}
    for home, own in by_home.items():
        usage = [one for one in own if one.quantity.kind == USAGE]
        for one in filter(_is_named_export, usage):
            if any(are_two_meters(one, other) for other in usage if not _is_named_export(other)):
                one.quantity = one.quantity._replace(kind="export")
        kinds = {one.quantity.kind for one in own}
        if any((one.values < 0).any() for one in usage if one.quantity.kind == USAGE):
            meter = "net"
        else:
            meter = "net" if "net" in kinds else "import" if "export" in kinds else "load"
        loads = [one for one in own if one.quantity.kind == "load"]
        exports = [one for one in own if one.quantity.kind == "export"]
        # A controlled load alone is a part of what the grid meter reads.
        metered = all(one.channel.role == "addition" for one in loads) or (
            kinds == {"load", "export"}
            and (
                with_pv.isdisjoint(homes.inverters[home])
                or any(is_import(one, exports[0]) for one in loads if one.channel.role == "whole")
            )
        )
        for one in own:
            if one.quantity.kind == USAGE or (metered and one in loads):
                one.quantity = one.quantity._replace(kind=meter)


def _is_named_export(series: MeterSeries) -> bool:
    return "export" in concepts(Path(series.places.source).stem)


class Balance(NamedTuple):
    pv: Powers | None  # of every inverter
    loads: Powers | None  # without the storage units
    storage: dict[int, np.ndarray]  # the charging power of each unit whose power is known
    estimated: list[int]  # inverters


def balance(
    aligned: Aligned, feeder: Feeder, homes: MeteredHomes, title: str, needs_pv: bool
) -> Balance:
    """Complete each home's powers from its grid meter's.

    With its PV, that gives the load, and with its load the PV. With neither, the PV is estimated.
    """
    powers, columns = aligned.powers, {}
    for kind in powers.keys() & {"pv", "load", *NET, *BATTERY}:
        for at, quantity in enumerate(powers[kind].quantities):
            columns[quantity] = powers[kind].values[:, at], powers[kind].series[at]
    charging: dict[int, np.ndarray] = {}
    for (kind, device, _), (values, _series) in columns.items():
        if kind in BATTERY:
            charging[device] = charging.get(device, 0) + (
                -values if kind == "discharge" else values
            )
    storage = {unit: values for unit, values in charging.items() if unit >= homes.count}
    meters = {q.device: q for q in columns if q.kind in ("net", "import")}
    if needs_pv:
        _warn_of_idle_storage(feeder, homes, {*storage}, {*meters}, title)
    if not meters:
        return Balance(powers.get("pv"), powers.get("load"), storage, [])

    rating, names = feeder.rating.numpy(), internals(feeder).load_names
    estimated: list[int] = []
    varied = any(q.variant is not None for q in columns if q.kind == "pv")
    for home, meter in sorted(meters.items()):
        (net, series), name, inverters = columns[meter], names[home], homes.inverters[home]
        where = f"{series[0].places.source}: {series[0].label!r} is a net load"
        unknown = [at for at in inverters if Quantity("pv", at) not in columns]
        if varied or (unknown and not needs_pv):
            raise ValueError(f"{where}, which needs plain pv_ columns; give load_{name} instead")
        known = [columns[Quantity("pv", at)][0] for at in inverters if at not in unknown]
        pv = np.sum(known, axis=0) if known else np.zeros(len(net))
        if exported := columns.get(Quantity("export", home)):
            net = net - np.abs(exported[0])
        elif meter.kind == "import" and pv.any():
            raise ValueError(
                f"{where} without what was exported; add export_{name}, or if it is the load "
                f"itself, head it or map it as load_{name}"
            )
        if not inverters and not homes.storage[home] and net.min() < 0:
            raise ValueError(f"{where}, but no inverter has its name or its bus; give load_{name}")
        stored = [charging[at] for at in (home, *homes.storage[home]) if at in charging]
        load = net + pv - sum(stored)
        if unknown:
            size = rating[unknown].sum()
            if measured := columns.get(Quantity("load", home)):
                output = (measured[0] - load).clip(min=0)
            else:
                least = np.abs(exported[0]) if exported and not (known or stored) else 0
                output = estimate_pv(load, least, size, aligned.step)
            if output.max() > _ABOVE_RATING * size:
                warn(
                    f"{series[0].places.source}: {name!r} exports {output.max():.3g} kW, more than "
                    f"its inverters' {size:.3g} kVA; look at the unit and at the feeder's ratings"
                )
            for at in unknown:
                columns[Quantity("pv", at)] = output * rating[at] / size, series
            load, estimated = load + output, estimated + unknown
        elif (load < -0.05 * np.abs(load).max()).mean() > 0.05 and not homes.storage[home]:
            warn(f"{where}, and negative even with its PV; power from the grid counts as positive")
        columns.setdefault(Quantity("load", home), (load, series))

    def gather(kind: str) -> Powers | None:
        quantities = sorted((q for q in columns if q.kind == kind), key=lambda q: q.device)
        if not quantities:
            return None
        values = np.stack([columns[quantity][0] for quantity in quantities], axis=1)
        seconds = next(iter(powers.values())).seconds
        return Powers(quantities, values, [columns[q][1] for q in quantities], seconds)

    return Balance(gather("pv"), gather("load"), storage, sorted(estimated))


def estimate_pv(net: np.ndarray, least: np.ndarray | float, rating: float, step: int) -> np.ndarray:
    """The PV behind a meter that reads `net`: while it exports, the export and the usual load.

    The usual load is the mean import, in the steps with no export, of the last `_RECENT_DAYS`. So
    no estimate depends on a later step. `least` is an export that the PV is known to cover.
    """
    surplus = np.maximum(-net, least).clip(min=0)
    dark = surplus == 0
    sums = np.cumsum([net * dark, dark], axis=1)
    window = _RECENT_DAYS * DAY // step
    sums[:, window:] -= sums[:, :-window].copy()
    usual = sums[0] / sums[1].clip(min=1)
    return np.where(dark, 0, np.maximum(surplus, np.minimum(usual - net, rating)))


def _warn_of_idle_storage(
    feeder: Feeder, homes: MeteredHomes, given: set[int], metered: set[int], title: str
) -> None:
    """A unit behind a grid meter is part of what that reads."""
    covered = given.union(*(homes.storage[home] for home in metered))
    idle = [name for at, name in enumerate(feeder.storage_names, homes.count) if at not in covered]
    if idle:
        warn(
            f"{title} has no column for the storage {some(idle)}, which is idle at every step; "
            f"give its power, with charging as positive, in a column such as storage_{idle[0]}"
        )
