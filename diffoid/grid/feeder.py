"""The public face of a feeder."""

from collections.abc import Sequence
from dataclasses import replace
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
from diffoid.grid.control.stability import Stability, loop_gain
from diffoid.grid.distances import SparseCorrelation, distance_correlation, sparse_correlation
from diffoid.grid.fishbone import fishbone_circuit
from diffoid.grid.flow import OperatingPoint, PowerFlow, solve_currents
from diffoid.grid.internals import CPU, Internals, require_converged
from diffoid.grid.network import reduce_circuit
from diffoid.grid.readers.common import ReadOptions
from diffoid.grid.readers.pandapower.circuit import pandapower_circuit
from diffoid.grid.regulators.positions import take
from diffoid.grid.validation import check_circuit


class Feeder:
    """A network with H inverters, L loads, N limited voltages and B lines and transformers.

    Build one with `Feeder.fishbone`, `Feeder.from_pandapower` or `diffoid.read_feeder`. It never
    changes once built.
    """

    def __init__(self, circuit: Circuit) -> None:
        check_circuit(circuit)
        with torch.inference_mode(False):
            self._internals = Internals(circuit, reduce_circuit(circuit))

    @property
    def _circuit(self) -> Circuit:
        return self._internals.circuit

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
        regulators: str = "frozen",
    ) -> Self:
        """The feeder of a pandapower net, which is left as it is. Its sgen rows are the inverters.

        Inverters, loads, voltages and branches keep the order of their tables. A net with
        asymmetric loads or sgens has three phases, and a voltage for each.

        Args:
            v_min, v_max: limits in pu for every bus. By default the net's min_vm_pu and
                max_vm_pu, else 0.9 and 1.1.
            min_power_factor: of the inverters, also of those that `with_inverters` adds.
            regulators: "frozen" keeps taps and switched capacitors where the tables have them. With
                "live" their controls move them; see `docs/regulators.md`.

        Raises:
            FeederError: names an element that is damaged or cannot be modelled.
        """
        options = ReadOptions(v_min, v_max, min_power_factor, regulators)
        return cls(pandapower_circuit(net, options))

    @property
    def inverter_names(self) -> tuple[str, ...]:
        return tuple(inverter.name for inverter in self._circuit.inverters)

    @property
    def load_names(self) -> tuple[str, ...]:
        return tuple(load.name for load in self._circuit.consumers)

    @property
    def storage_names(self) -> tuple[str, ...]:
        """The storage units. Their powers may follow the loads', wherever loads are given."""
        return self._circuit.storage

    @property
    def bus_names(self) -> tuple[str, ...]:
        return tuple(bus.name for bus in self._circuit.buses)

    @property
    def branch_names(self) -> tuple[str, ...]:
        """The lines and transformers, such as "line.L1", in the order of `loading`."""
        return self._circuit.branches.names

    @property
    def regulator_names(self) -> tuple[str, ...]:
        """The transformers and capacitors that have a control, in the order of `taps`."""
        return tuple(regulator.name for regulator in self._circuit.regulators)

    @property
    def regulators(self) -> str:
        """How it was read: with "live" or with "frozen" regulators."""
        return "live" if self._circuit.live else "frozen"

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
        return _vector([load.p for load in self._circuit.consumers])

    @property
    def load_q(self) -> Tensor:
        """(L,) the reactive loads in the feeder's source, in kvar."""
        return _vector([load.q for load in self._circuit.consumers])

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
            on_failure: "raise" a `SolveError` on voltage collapse or hunting, or "mask" them.
        """
        checks.require_choice("on_failure", on_failure, ("raise", "mask"))
        device, dtype = checks.placement(p, q, load_p, load_q)
        batch, powers = self._internals.flatten_powers(device, p, q, load_p, load_q)
        return self._internals.flow(
            self._internals.settle(powers), powers, batch, dtype, on_failure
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
        with torch.no_grad():
            batch, powers = self._internals.flatten_powers(device, p, q, load_p, load_q)
            shape = len(powers[0]), 2, len(self._circuit.buses), len(self._circuit.inverters)
            slopes = torch.empty(shape, dtype=dtype, device=device)
            converged = torch.ones(len(slopes), dtype=torch.bool, device=device)
            for taps, rows in self._internals.settle(powers).groups():
                network = self._internals.at(taps).network(device)
                injection = network.injection(*take(powers, rows))
                current, converged[rows] = solve_currents(network, injection)
                if converged.all():
                    point = OperatingPoint(network, injection, current)
                    for inverters, part in point.output_slopes():
                        slopes[rows, :, :, inverters] = part.mT.to(dtype)
            require_converged(converged.reshape(batch))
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
        gain, worst = loop_gain(
            self._internals.network(CPU), self._internals.sites(CPU), curves.detach(), delay
        )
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
        return {"_circuit": self._circuit, "_networks": {CPU: self._internals.network(CPU)}}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._internals = Internals(state["_circuit"], state["_networks"][CPU])


def internals(feeder: Feeder) -> Internals:
    """All that code outside `grid/` may use of a feeder, besides its public members."""
    return feeder._internals


def feeder_of(inner: Internals) -> Feeder:
    """The public face of a frozen or an edited copy, which needs no second check."""
    feeder = object.__new__(Feeder)
    feeder._internals = inner
    return feeder


def _vector(values: Sequence[float]) -> Tensor:
    return torch.tensor(values, dtype=torch.float64, device=CPU)
