"""The feeder's internal interface: what the package may use, and its users may not."""

from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import TypeAlias

import numpy as np
import torch
from torch import Tensor

from diffoid import _checks as checks
from diffoid._batch import indices
from diffoid._checks import TensorLike
from diffoid.grid.circuit import Circuit
from diffoid.grid.control.sites import Sites
from diffoid.grid.flow import COLLAPSE, PowerFlow, magnitude, solve_currents
from diffoid.grid.network import Network
from diffoid.grid.regulators.positions import Groups, TapCache, TapStamps, in_order, take
from diffoid.grid.regulators.settling import Settled, Settler

CPU = torch.device("cpu")
_CHUNK_VALUES = 1 << 17  # of a power flow's currents: enough to hide overhead, and still cached
_CACHED_BYTES = 640_000_000  # in the networks that are kept for other taps, on all devices together
_CACHED_TAPS = 512
_SPARSE_BYTES = 1600  # about, for each node of a sparse matrix with its factors

Respond: TypeAlias = Callable[["Internals", np.ndarray], Sequence[Tensor]]


class Internals:
    """A circuit, and all that is worked out from it once. `internals(feeder)` gives a feeder's."""

    def __init__(self, circuit: Circuit, network: Network) -> None:
        self.circuit = circuit
        self._networks = {CPU: network}
        self._branch_networks: dict[torch.device, Network] = {}
        self._sites: dict[torch.device, Sites] = {}
        self._kept_in: TapCache[Internals] | None = None

    def __reduce__(self) -> tuple[type, tuple[Circuit, Network]]:
        return Internals, (self.circuit, self._networks[CPU])

    @property
    def live(self) -> bool:
        """Whether any regulator moves."""
        return bool(self.settler.live)

    @property
    def load_names(self) -> tuple[str, ...]:
        """The loads, and after them the storage units, which draw power while they charge."""
        return tuple(load.name for load in self.circuit.loads)

    @property
    def load_p(self) -> Tensor:
        """(L,) the file's kW for each of `load_names`."""
        return torch.tensor(
            [load.p for load in self.circuit.loads], dtype=torch.float64, device=CPU
        )

    @property
    def load_q(self) -> Tensor:
        return torch.tensor(
            [load.q for load in self.circuit.loads], dtype=torch.float64, device=CPU
        )

    def network(self, device: torch.device) -> Network:
        if device not in self._networks:
            with torch.inference_mode(False):  # the copy outlives the call that asks for it
                self._networks[device] = self._networks[CPU].to(device)
            self._make_room()
        return self._networks[device]

    @cached_property
    def settler(self) -> Settler:
        return Settler(self.circuit, self._networks[CPU])

    @cached_property
    def _stamps(self) -> TapStamps:
        return TapStamps(self.circuit)

    @cached_property
    def frozen(self) -> "TapCache[Internals]":
        return TapCache(_CACHED_TAPS)

    def at(self, taps: tuple[float, ...]) -> "Internals":
        """The feeder with its regulators frozen at `taps`."""

        def build() -> Internals:
            circuit = self._stamps.circuit_at(taps)
            frozen = Internals(circuit, self._networks[CPU].with_admittance(circuit.admittance))
            frozen._sites, frozen._kept_in = self._sites, self.frozen
            frozen._make_room()
            return frozen

        return self.frozen.get(taps, build) if self.live and taps else self

    @property
    def nbytes(self) -> int:
        """What its networks hold so far, on all devices."""
        networks = *self._networks.values(), *self._branch_networks.values()
        tensors = {
            id(v): v for each in networks for v in vars(each).values() if isinstance(v, Tensor)
        }
        ports, nodes = self._networks[CPU].connections.port_rows.shape
        response = 16 * ports * nodes * any(each.is_dense for each in networks)  # in `Nodes`
        return sum(tensor.nbytes for tensor in tensors.values()) + response + _SPARSE_BYTES * nodes

    def _make_room(self) -> None:
        """The others in its cache will grow as it has, so fewer of them fit."""
        if (cache := self._kept_in) is not None:
            cache.size = max(1, min(cache.size, _CACHED_BYTES // self.nbytes))

    def edited(self, circuit: Circuit) -> "Internals":
        """With a `circuit` that differs in its limits or its curves, and so shares the network."""
        return Internals(circuit, self._networks[CPU])

    def deliver(self, offered: Tensor, reactive: Tensor) -> tuple[Tensor, Tensor]:
        """The kW and kvar (..., H) of inverters that are offered and asked for these, by no curve.

        The output is capped at the rating, and q is clipped to what is left at that output. Both
        keep to the file's limits. An inverter at a fixed kvar or power factor gives that instead.
        """
        return self.sites(offered.device).capability.deliver(offered, reactive)

    def usable(self, available: Tensor) -> Tensor:
        """The part of the `available` kW (..., H) that is within the file's limits on P.

        The rest is no more curtailed than a cloud is, so clip before planning or responding.
        """
        return self.sites(available.device).capability.usable(available)

    @cached_property
    def plain_inverters(self) -> bool:
        """Whether `deliver(p, 0)` is just `(min(p, rating), 0)`."""
        return not any(i.is_fixed or i.is_capped for i in self.circuit.inverters)

    def settle(self, powers: Sequence[Tensor], respond: Respond | None = None) -> Settled:
        """Where the regulators rest at p, q, load_p and load_q, each (B, ·).

        `respond` gives the p and q, in some rows, of inverters that depend on the voltage. Further
        `powers` only tell the elements apart.
        """

        def inject(taps: tuple[float, ...], rows: np.ndarray) -> tuple[Network, Tensor]:
            frozen, own = self.at(taps), take(powers, rows)
            network = frozen.network(own[0].device)
            output = own[:2] if respond is None else respond(frozen, rows)
            return network, network.injection(*output, *own[2:4])

        return self.settler.settle(powers, inject)

    def flow(
        self,
        settled: Settled,
        powers: Sequence[Tensor],
        batch: tuple[int, ...],
        dtype: torch.dtype,
        on_failure: str,
    ) -> PowerFlow:
        """The power flow of p, q, load_p and load_q, each (B, ·), at the `settled` taps."""
        device, ports = powers[0].device, len(self._networks[CPU].port_open)
        groups, parts, currents = settled.groups(max(64, _CHUNK_VALUES // ports)), [], []
        for taps, rows in groups:
            network = self.at(taps).network(device)
            injection = network.injection(*take(powers, rows))
            current, converged = solve_currents(
                network, injection, start=settled.start(rows, device)
            )
            currents.append(current)
            phasor = network.bus_phasor(current)
            voltage = magnitude(phasor) * network.supplied
            parts.append((voltage, network.losses(current), phasor, converged))
        voltage, losses, phasor, converged = (
            in_order(part, groups).reshape(batch + part[0].shape[1:])
            for part in zip(*parts, strict=True)
        )
        hunting = torch.from_numpy(settled.hunting.any(1)).to(device).reshape(batch) & converged
        converged = converged & ~hunting
        if on_failure == "raise":
            require_converged(converged, settled)
        return PowerFlow(
            voltage.to(dtype),
            losses.to(dtype),
            phasor.to(torch.promote_types(dtype, torch.complex64)),
            converged,
            torch.from_numpy(settled.taps).to(device, dtype).reshape(*batch, settled.taps.shape[1]),
            hunting,
            partial(self._flow_loading, groups, currents, voltage, dtype),
        )

    def branch_network(self, device: torch.device) -> Network:
        """The network whose buses are the R rows of the circuit's `Branches`."""
        cache = self._branch_networks
        if device not in cache:
            network, rows = self.network(device), self.circuit.branches.current
            with torch.inference_mode(False):
                cache[device] = network.observing(rows if rows.shape[0] else network.bus_rows[:0])
            self._make_room()
        return cache[device]

    def loading(self, current: Tensor, voltage: Tensor) -> Tensor:
        """(..., B) for the ports' currents (..., P) and the buses' voltages (..., N)."""
        rows = self.branch_network(current.device).bus_phasor(current)
        return self.circuit.branches.loading(magnitude(rows), voltage)

    def _flow_loading(
        self, groups: Groups, currents: list[Tensor], voltage: Tensor, dtype: torch.dtype
    ) -> Tensor:
        # It is worked out when first read, but has a graph if the power flow had one.
        with torch.inference_mode(False), torch.set_grad_enabled(voltage.requires_grad):
            flat = [voltage.reshape(-1, voltage.shape[-1])]
            parts = [
                self.at(taps).loading(current, *take(flat, rows))
                for (taps, rows), current in zip(groups, currents, strict=True)
            ]
            loading = in_order(parts, groups)
            return loading.reshape(*voltage.shape[:-1], loading.shape[-1]).to(dtype)

    def sites(self, device: torch.device) -> Sites:
        found = self._sites
        if device not in found:
            with torch.inference_mode(False):
                found[device] = Sites.of(self.circuit, self.network(device))
        return found[device]

    def as_loads(
        self,
        name: str,
        value: TensorLike,
        device: torch.device,
        dtype: torch.dtype | None = torch.float64,
    ) -> Tensor:
        """The checked argument (..., L) whose `name` has "load_p" or "load_q" in it.

        A number, or values that stop before the storage units, leave those at their file's power.
        """
        loads, units = self.circuit.loads, len(self.circuit.storage)
        if units:
            value = checks.as_tensor(name, value, device, dtype=dtype)
            if value.shape[-1:] in ((), (len(loads) - units,)):
                own = value.new_tensor([s.q if "load_q" in name else s.p for s in loads[-units:]])
                batch = value.shape[:-1]
                parts = value.expand(*batch, len(loads) - units), own.expand(*batch, units)
                value = torch.cat(parts, -1)
        return checks.as_tensor(name, value, device, size=(len(loads), "load"), dtype=dtype)

    def flatten_powers(
        self, device: torch.device, *values: TensorLike
    ) -> tuple[tuple[int, ...], list[Tensor]]:
        """The batch shape of p, q, load_p and load_q, and each as a checked (B, ·) tensor."""
        inverters = (len(self.circuit.inverters), "inverter")
        p, q, load_p, load_q = values
        powers = {
            "p": checks.as_tensor("p", p, device, size=inverters),
            "q": checks.as_tensor("q", q, device, size=inverters),
            "load_p": self.as_loads("load_p", load_p, device),
            "load_q": self.as_loads("load_q", load_q, device),
        }
        batch = checks.batch_shape({name: power.shape[:-1] for name, power in powers.items()})
        return batch, [checks.flatten_batch(power, batch, 1) for power in powers.values()]


def require_converged(converged: Tensor, settled: Settled | None = None) -> None:
    if not converged.all():
        failed = indices(~converged.flatten()).tolist()
        reasons = [(settled and settled.status(row)) or COLLAPSE for row in failed]
        raise checks.batch_error("the power flow", ~converged, reasons)
