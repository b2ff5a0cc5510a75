"""Where each inverter sits: the voltage that it reads as 1 pu, and the loads behind its meter."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from diffoid.grid.circuit import Circuit, Inverter, Load
from diffoid.grid.control.capability import Capability
from diffoid.grid.network import Network

_OPPOSITE = -0.87  # the cosine of 150°, halfway between two phases and two legs of a centre tap
_DENSE = 10_000  # inverters times loads


@dataclass(frozen=True, eq=False)
class Sites:
    capability: Capability
    connected: Tensor  # (H,) bool
    nominal: Tensor  # (H,) the voltage across its ports that an inverter reads as 1 pu
    bus_scale: Tensor  # (H,) what it reads with its bus at 1 pu; 1 unless it has its own nominal
    v_max: Tensor  # (H,) the upper limit of its bus, as the inverter reads it
    home_loads: Tensor  # (H, L) sparse, the share of each load that is behind each meter
    _dense_homes: Tensor | None  # (L, H) the same, on a small feeder

    @classmethod
    def of(cls, circuit: Circuit, network: Network) -> Self:
        device, inverters = network.port_open.device, circuit.inverters

        def vector(values: Sequence[object]) -> Tensor:
            return torch.tensor(values, dtype=torch.float64, device=device)

        voltages = list(_voltages(circuit, network.bus_open.tolist()))
        nominal, across, v_max = vector(voltages).reshape(-1, 3).T
        homes = _home_loads(circuit).to(device)
        return cls(
            capability=Capability(inverters, device),
            connected=vector([len(inverter.ports) for inverter in inverters]) > 0,
            nominal=nominal,
            bus_scale=across / nominal,
            v_max=v_max * across / nominal,
            home_loads=homes,
            _dense_homes=homes.to_dense().T.contiguous() if homes.numel() <= _DENSE else None,
        )

    @property
    def rating(self) -> Tensor:
        """(H,) kVA."""
        return self.capability.rating

    def home_load(self, load_p: Tensor) -> Tensor:
        """(B, H) from the loads (B, L)."""
        if self._dense_homes is not None:
            return load_p @ self._dense_homes
        (homes, loads), shares = self.home_loads.indices(), self.home_loads.values()
        none = load_p.new_zeros(len(load_p), len(self.home_loads))
        return none.index_add(1, homes, load_p.index_select(1, loads) * shares)


def _voltages(circuit: Circuit, idle_phasor: Sequence[complex]) -> Iterator[tuple[float, ...]]:
    """Each inverter's nominal voltage, that of its terminals, and its bus's upper limit.

    Where no limited voltage lies across its terminals, theirs is the bus's, times √3 across two
    phases or 2 across two legs.
    """
    limited = {frozenset(bus.port): bus for bus in circuit.buses if bus.port}
    phases = {
        bus.port[0]: (bus, phasor / abs(phasor))
        for bus, phasor in zip(circuit.buses, idle_phasor, strict=True)
        if bus.port and phasor
    }
    for inverter in circuit.inverters:
        port = inverter.ports[0] if inverter.ports else ()
        ends = [phases[node] for node in port if node in phases]
        bus = limited.get(frozenset(port)) or (ends[0][0] if ends else None)
        across, v_max = (bus.nominal, bus.v_max) if bus else (1.0, math.inf)
        if len(ends) == 2 and frozenset(port) not in limited:
            across *= 2 if (ends[0][1] / ends[1][1]).real < _OPPOSITE else math.sqrt(3)
        yield inverter.nominal or across, across, v_max


def _home_loads(circuit: Circuit) -> Tensor:
    """An inverter's home is the load of its name on its phases.

    The other inverters share the other loads on their phases, by their ratings. A storage
    unit goes to the inverter of its name, else to those others, else to all on its phases.
    """
    phases = {bus.port[0] for bus in circuit.buses if bus.port}

    def phases_of(device: Inverter | Load) -> set[int]:
        return {node for port in device.ports for node in port} & phases

    loads = {load.name: load for load in circuit.loads}
    namesakes: dict[str, int] = {}
    others: dict[int, set[int]] = defaultdict(set)
    present: dict[int, set[int]] = defaultdict(set)
    for row, inverter in enumerate(circuit.inverters):
        for node in phases_of(inverter):
            present[node].add(row)
        if inverter.name in loads and phases_of(inverter) & phases_of(loads[inverter.name]):
            namesakes[inverter.name] = row
        else:
            for node in phases_of(inverter):
                others[node].add(row)
    places, shares, consumers = [], [], len(circuit.consumers)
    for column, load in enumerate(circuit.loads):
        if load.name in namesakes:
            rows = {namesakes[load.name]}
        else:
            rows = {row for node in phases_of(load) for row in others[node]}
        if (unit := column - consumers) >= 0:
            beside = {row for node in phases_of(load) for row in present[node]}
            named = {row for row in beside if circuit.inverters[row].name == circuit.storage[unit]}
            rows = named or rows or beside
        total = sum(circuit.inverters[row].rating for row in rows)
        places += [(row, column) for row in rows]
        shares += [circuit.inverters[row].rating / total for row in rows]
    return torch.sparse_coo_tensor(
        torch.tensor(places, dtype=torch.long).reshape(-1, 2).T,
        torch.tensor(shares, dtype=torch.float64),
        (len(circuit.inverters), len(circuit.loads)),
        check_invariants=True,
    ).coalesce()
