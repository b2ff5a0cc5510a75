"""The public face of a feeder."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Literal, Self, overload

import torch
from torch import Tensor

from diffoid import _checks as checks
from diffoid._checks import TensorLike
from diffoid._defaults import RESPONSE_DELAY
from diffoid._implicit import eager
from diffoid.grid import edits
from diffoid.grid.circuit import Circuit
from diffoid.grid.control.curves import Curves, check_curves
from diffoid.grid.control.sites import Sites
from diffoid.grid.control.stability import Stability, loop_gain
from diffoid.grid.distances import SparseCorrelation, distance_correlation, sparse_correlation
from diffoid.grid.fishbone import fishbone_circuit
from diffoid.grid.flow import COLLAPSE, OperatingPoint, PowerFlow, magnitude, solve_currents
from diffoid.grid.network import Network, reduce_circuit
from diffoid.grid.readers.common import ReadOptions
from diffoid.grid.readers.pandapower.circuit import pandapower_circuit
from diffoid.grid.validation import check_circuit

_CPU = torch.device("cpu")
_CHUNK_VALUES = 1 << 17  # of a power flow's currents: enough to hide overhead, and still cached


class Feeder:
    """A network with H inverters, L loads, N limited voltages and B lines and transformers.

    Build one with `Feeder.fishbone`, `Feeder.from_pandapower` or `diffoid.read_feeder`. It never
    changes once built.
    """

    def __init__(self, circuit: Circuit) -> None:
        check_circuit(circuit)
        self._circuit = circuit
        with torch.inference_mode(False):
            self._networks = {_CPU: reduce_circuit(circuit)}

    @classmethod
    def fishbone(cls, houses: int = 20, *, span: float = 30.0) -> Self:
        """The paper's feeder: two houses on each pole, and poles `span` metres apart.

        Beyond 20 houses the ratings repeat, and the pole line gains parallel conductors so that
        the voltage rise stays near that of the paper's feeder.
        """
        return cls(fishbone_circuit(houses, span))

    @classmethod
    def from_pandapower(
        cls,
        net: Any,
        *,
        v_min: float | None = None,
        v_max: float | None = None,
        min_power_factor: float = 0.85,
    ) -> Self:
        """The feeder of a pandapower net, which is left as it is. Its sgen rows are the inverters.

        Inverters, loads, voltages and branches keep the order of their tables. A net with
        asymmetric loads or sgens has three phases, and a voltage for each.

        Args:
            v_min, v_max: limits in pu for every bus. By default the net's min_vm_pu and
                max_vm_pu, else 0.9 and 1.1.
            min_power_factor: of the inverters, also of those that `with_inverters` adds.

        Raises:
            FeederError: names an element that is damaged or cannot be modelled.
        """
        return cls(pandapower_circuit(net, ReadOptions(v_min, v_max, min_power_factor)))

    @property
    def inverter_names(self) -> tuple[str, ...]:
        return tuple(inverter.name for inverter in self._circuit.inverters)

    @property
    def load_names(self) -> tuple[str, ...]:
        return tuple(load.name for load in self._circuit.loads)

    @property
    def bus_names(self) -> tuple[str, ...]:
        return tuple(bus.name for bus in self._circuit.buses)

    @property
    def branch_names(self) -> tuple[str, ...]:
        """The lines and transformers, such as "line.L1", in the order of `loading`."""
        return self._circuit.branches.names

    @property
    def rating(self) -> Tensor:
        """(H,) apparent power ratings S_h in kVA."""
        return _vector([inverter.rating for inverter in self._circuit.inverters])

    @property
    def v_min(self) -> Tensor:
        """(N,) lower limits in pu; 0 at a bus with no supply."""
        return _vector([bus.v_min if bus.port else 0.0 for bus in self._circuit.buses])

    @property
    def v_max(self) -> Tensor:
        """(N,) upper limits in pu."""
        return _vector([bus.v_max for bus in self._circuit.buses])

    @property
    def load_p(self) -> Tensor:
        """(L,) the active loads in the feeder's source, in kW."""
        return _vector([load.p for load in self._circuit.loads])

    @property
    def load_q(self) -> Tensor:
        """(L,) the reactive loads in the feeder's source, in kvar."""
        return _vector([load.q for load in self._circuit.loads])

    @property
    def curves(self) -> Curves | None:
        """The local control that the inverters run, from OpenDSS's InvControl or `with_curves`.

        Tuning, training and the commands simulate with it; `simulate` only if it is passed.
        """
        return self._circuit.curves and self._circuit.curves.detach()

    def with_curves(self, curves: Curves | None) -> Self:
        """A copy whose inverters run these curves, or none."""
        if curves is not None:
            curves = check_curves(curves, len(self._circuit.inverters)).detach()
        return type(self)(replace(self._circuit, curves=curves))

    def with_inverters(self, rating_kva: TensorLike, at: str | Sequence[str] | None = None) -> Self:
        """A copy with an inverter at every load, or at the loads that `at` names.

        Each takes its load's name and phases. They follow the feeder's own inverters, in the
        order of `at`.

        Args:
            rating_kva: a number, or one for each new inverter.
        """
        return type(self)(edits.add_inverters(self._circuit, rating_kva, at))

    def with_regions(
        self, region: str | Sequence[str] = "power_factor", *, min_power_factor: TensorLike = 0.85
    ) -> Self:
        """A copy whose inverters keep to other operating regions (Fig. 1).

        Args:
            region: for all inverters or for each: "reactive" (a), "curtailment" (b), "joint" (c)
                or "power_factor" (d).
            min_power_factor: a number or (H,), in (0, 1]. It binds in region (d) only.
        """
        return type(self)(edits.set_regions(self._circuit, region, min_power_factor))

    def with_zip_loads(self, active: TensorLike, reactive: TensorLike | None = None) -> Self:
        """A copy whose loads depend on the voltage (the remark in II-B).

        Args:
            active: (3,) or (L, 3), the shares of constant impedance, current and power.
            reactive: the same for reactive power; by default as `active`.
        """
        return type(self)(edits.set_zip_shares(self._circuit, active, reactive))

    @eager
    def power_flow(
        self,
        p: TensorLike,
        q: TensorLike,
        load_p: TensorLike,
        load_q: TensorLike,
        *,
        on_failure: str = "raise",
    ) -> PowerFlow:
        """The exact, differentiable AC power flow, (1b) and (1c).

        Args:
            p, q: (..., H) the inverters' output in kW and kvar. Negative q is absorbed.
            load_p, load_q: (..., L) the loads at nominal voltage, in kW and kvar.
            on_failure: "raise" a `SolveError` on voltage collapse, or "mask" those elements.
        """
        checks.require_choice("on_failure", on_failure, ("raise", "mask"))
        device, dtype = checks.placement(p, q, load_p, load_q)
        network = self._network(device)
        batch, powers = self._flatten_powers(device, p, q, load_p, load_q)
        rows = max(64, _CHUNK_VALUES // len(network.port_open))
        parts, currents = [], []
        for chunk in zip(*(power.split(rows) for power in powers), strict=True):
            current, converged = solve_currents(network, network.injection(*chunk))
            currents.append(current)
            phasor = network.bus_phasor(current)
            voltage = magnitude(phasor) * network.supplied
            parts.append((voltage, network.losses(current), phasor, converged))
        voltage, losses, phasor, converged = (
            torch.cat(part).reshape(batch + part[0].shape[1:]) for part in zip(*parts, strict=True)
        )
        if on_failure == "raise":
            _require_converged(converged)
        complex_dtype = torch.promote_types(dtype, torch.complex64)
        loading = partial(self._flow_loading, currents, voltage, dtype)
        return PowerFlow(
            voltage.to(dtype), losses.to(dtype), phasor.to(complex_dtype), converged, loading
        )

    @eager
    def voltage_sensitivity(
        self,
        p: TensorLike = 0.0,
        q: TensorLike = 0.0,
        load_p: TensorLike = 0.0,
        load_q: TensorLike = 0.0,
    ) -> tuple[Tensor, Tensor]:
        """∂|V|/∂p in pu/kW and ∂|V|/∂q in pu/kvar, each (..., N, H), with no graph.

        This is the appendix's relation (17), inverted, for any feeder and with no approximation.
        The arguments are those of `power_flow`; by default nothing is connected.
        """
        device, dtype = checks.placement(p, q, load_p, load_q)
        network = self._network(device)
        with torch.no_grad():
            batch, powers = self._flatten_powers(device, p, q, load_p, load_q)
            injection = network.injection(*powers)
            current, converged = solve_currents(network, injection)
            _require_converged(converged.reshape(batch))
            point = OperatingPoint(network, injection, current)
            shape = len(current), 2, len(self._circuit.buses), len(self._circuit.inverters)
            slopes = torch.empty(shape, dtype=dtype, device=device)
            for inverters, part in point.output_slopes():
                slopes[..., inverters] = part.mT
        by_p, by_q = slopes.reshape(batch + shape[1:]).unbind(-3)
        return by_p, by_q

    def stability(
        self,
        curves: Curves | None = None,
        *,
        response_time: TensorLike | None = None,
        delay: float = RESPONSE_DELAY,
    ) -> Stability:
        """Whether real inverters would settle on `curves`, by default the feeder's, or oscillate.

        Args:
            response_time: in seconds, in place of that of the curves.
            delay: the seconds from reading a voltage to acting on it.
        """
        curves = check_curves(curves or self.curves or Curves(), len(self._circuit.inverters))
        if response_time is not None:
            curves = replace(curves, response_time=response_time)  # type: ignore[arg-type]
        gain, worst = loop_gain(self._network(_CPU), self._sites(_CPU), curves.detach(), delay)
        inverter = self.inverter_names[worst] if gain else None
        return Stability(loop_gain=float(gain), inverter=inverter, delay=delay)

    @overload
    def correlation(self, length: float = ..., *, sparse: Literal[False] = ...) -> Tensor: ...
    @overload
    def correlation(self, length: float = ..., *, sparse: bool) -> Tensor | SparseCorrelation: ...
    def correlation(
        self, length: float = 300.0, *, sparse: bool = False
    ) -> Tensor | SparseCorrelation:
        """(H, H) correlation exp(-distance / length) of the inverters' forecast errors.

        Distances are in metres: straight where the source has coordinates, else along the lines.

        Args:
            sparse: for thousands of inverters, return in place of the matrix an object for
                `sample_scenarios` and `sensitivities` whose cost grows only as H does.
        """
        if sparse:
            return sparse_correlation(self._circuit, length)
        return torch.from_numpy(distance_correlation(self._circuit, length))

    def __repr__(self) -> str:
        circuit = self._circuit
        return (
            f"Feeder({len(circuit.buses)} buses, {len(circuit.inverters)} inverters, "
            f"{len(circuit.loads)} loads)"
        )

    def __getstate__(self) -> dict[str, Any]:
        # A pickle must open on a machine without this one's devices.
        return {"_circuit": self._circuit, "_networks": {_CPU: self._networks[_CPU]}}

    def _network(self, device: torch.device) -> Network:
        if device not in self._networks:
            with torch.inference_mode(False):  # the copy outlives the call that asks for it
                self._networks[device] = self._networks[_CPU].to(device)
        return self._networks[device]

    def _branch_network(self, device: torch.device) -> Network:
        """The network whose buses are the R rows of the circuit's `Branches`."""
        cache = vars(self).setdefault("_branch_networks", {})  # a pickle leaves it out
        if device not in cache:
            network, rows = self._network(device), self._circuit.branches.current
            with torch.inference_mode(False):
                cache[device] = network.observing(rows if rows.shape[0] else network.bus_rows[:0])
        return cache[device]

    def _loading(self, current: Tensor, voltage: Tensor) -> Tensor:
        """(..., B) for the ports' currents (..., P) and the buses' voltages (..., N)."""
        rows = self._branch_network(current.device).bus_phasor(current)
        return self._circuit.branches.loading(magnitude(rows), voltage)

    def _flow_loading(self, currents: list[Tensor], voltage: Tensor, dtype: torch.dtype) -> Tensor:
        # It is worked out when first read, but has a graph if the power flow had one.
        with torch.inference_mode(False), torch.set_grad_enabled(voltage.requires_grad):
            voltages = voltage.reshape(-1, voltage.shape[-1]).split([len(c) for c in currents])
            loading = torch.cat(list(map(self._loading, currents, voltages)))
            return loading.reshape(*voltage.shape[:-1], loading.shape[-1]).to(dtype)

    def _sites(self, device: torch.device) -> Sites:
        found = vars(self).setdefault("_found_sites", {})  # a pickle leaves them out
        if device not in found:
            with torch.inference_mode(False):
                found[device] = Sites.of(self._circuit, self._network(device))
        return found[device]

    def _flatten_powers(
        self, device: torch.device, *values: TensorLike
    ) -> tuple[tuple[int, ...], list[Tensor]]:
        """The batch shape of p, q, load_p and load_q, and each as a checked (B, ·) tensor."""
        inverters = (len(self._circuit.inverters), "inverter")
        loads = (len(self._circuit.loads), "load")
        sizes = {"p": inverters, "q": inverters, "load_p": loads, "load_q": loads}
        powers = {
            name: checks.as_tensor(name, value, device, size=size)
            for (name, size), value in zip(sizes.items(), values, strict=True)
        }
        batch = checks.batch_shape({name: power.shape[:-1] for name, power in powers.items()})
        return batch, [checks.flatten_batch(power, batch, 1) for power in powers.values()]


def _vector(values: Sequence[float]) -> Tensor:
    return torch.tensor(values, dtype=torch.float64, device=_CPU)


def _require_converged(converged: Tensor) -> None:
    if failures := int((~converged).sum()):
        raise checks.batch_error("the power flow", ~converged, [COLLAPSE] * failures)
