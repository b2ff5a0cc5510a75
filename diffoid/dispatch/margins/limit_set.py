"""All that a layer limits, as one list of rows, and their values in scenarios on the AC network."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, Self

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from diffoid._compiled import arrays, compiles
from diffoid.dispatch.limits import Limit, RatingLimit, VoltageLimit, bounded_values
from diffoid.dispatch.margins.kernels import scenario_flows
from diffoid.dispatch.response import Response
from diffoid.grid.control.curves import Curves
from diffoid.grid.feeder import Feeder, internals
from diffoid.grid.flow import magnitude, port_current, solve_currents
from diffoid.grid.network import Network
from diffoid.grid.regulators.positions import in_order, take
from diffoid.grid.regulators.settling import Settled

_TOLERANCE = 1e-9  # pu, of a scenario's power flow
_CACHED_CELLS = 40_000  # times lanes, of the kernel; and no fewer lanes than fill its vectors well
_LANES = 32, 128


class LimitSet:
    """N rows in pu: each bus's voltage, then the current of each rated conductor."""

    def __init__(self, feeder: Feeder, limits: Sequence[Limit], network: Network) -> None:
        """`network` reports the phasors of all `limits`."""
        self.feeder, self.inner = feeder, internals(feeder)
        self.limits, self.network = tuple(limits), network
        self.upper = torch.cat([limit.upper for limit in limits])
        self.buses = len(limits[0].upper)
        self.is_rating = torch.arange(len(self.upper), device=self.upper.device) >= self.buses
        self.rating = limits[-1] if isinstance(limits[-1], RatingLimit) else None
        self.per_unit = float(self.upper[-1]) / self.rating.max_loading if self.rating else 0.0
        self.by_conductor = self.rating is not None and not self.inner.circuit.single_phase

    @classmethod
    def of(cls, feeder: Feeder, device: torch.device, max_loading: float | None) -> Self:
        limits = [VoltageLimit.of(feeder, device), *rating_limits(feeder, device, max_loading)]
        rows = sparse.vstack([limit.network.bus_rows for limit in limits])
        return cls(feeder, limits, limits[0].network.observing(rows))

    def explain(self, values: Tensor, bounds: Tensor, remedy: str | None) -> str:
        """Name the row whose value (N,) is furthest above its bound."""
        row = int((values - bounds).argmax())
        limit, own = (
            (self.limits[0], row) if row < self.buses else (self.limits[1], row - self.buses)
        )
        return limit.explain(own, float(values[row]), float(bounds[row]), remedy)

    def values(
        self, response: Response, curves: Curves | None, pv: Tensor, load_p: Tensor, load_q: Tensor
    ) -> Tensor:
        """(B, N, S) once the inverters have responded to the powers (B, S, ·), and taps settled.

        If they are `by_conductor`, the highest row of each branch follows. A scenario that
        collapses takes its first-order values, which are high only if the PV is to blame.
        """
        inner, shape = self.inner, pv.shape[:2]
        delivery = _, p, q = response.for_each_scenario().deliver(inner, pv, load_p)
        taps = None
        if curves is not None:
            state, flow = response.under_curves(self.feeder, curves, (pv, load_p, load_q), delivery)
            p, q, taps = state.p, state.q, flow.taps.flatten(0, 1).numpy(force=True)
        powers = [p, q, load_p, load_q]
        graph = torch.is_grad_enabled() and any(power.requires_grad for power in powers)
        if compiles(pv) and not (graph or inner.live):
            return self._compiled_values(powers)

        powers = [power.flatten(0, 1) for power in powers]
        settled = inner.settle(powers) if taps is None else Settled(taps, taps > np.inf, ())
        groups, device = settled.groups(), pv.device
        parts = [
            self._sizes(at, take(powers, rows), settled.start(rows, device)) for at, rows in groups
        ]
        sizes = in_order(parts, groups)
        values = bounded_values(self.limits, sizes)
        if self.rating and self.by_conductor:
            values = torch.cat([values, self.rating.by_branch(values[:, self.buses :])], 1)
        return values.unflatten(0, shape).mT

    def _sizes(
        self, taps: tuple[float, ...], powers: Sequence[Tensor], start: Tensor | None
    ) -> Tensor:
        frozen, device = self.inner.at(taps), self.upper.device
        network = frozen.network(device)
        injection = network.injection(*powers)
        current, flowing = solve_currents(network, injection, _TOLERANCE, start)
        if not flowing.all():
            linear = port_current(network, injection, network.port_open)
            current = torch.where(flowing[:, None], current, linear)
        sizes = magnitude(network.bus_phasor(current))
        if not self.rating:
            return sizes
        loading = magnitude(frozen.branch_network(device).bus_phasor(current))
        return torch.cat([sizes, self.per_unit * loading], 1)

    def _compiled_values(self, powers: Sequence[Tensor]) -> Tensor:
        (batch, count, _), (*_, cell_count, _, branch_row) = powers[0].shape, self._kernel_inputs
        blocks = -(-count // min(max(_CACHED_CELLS // cell_count, _LANES[0]), _LANES[1]))
        lanes = -(-count // blocks)
        branches = len(self.rating.branches) if self.rating and self.by_conductor else 0
        values = np.empty((batch, len(branch_row) + branches, count))
        given = tuple(arrays(*powers))
        scenario_flows(batch * -(-count // lanes), lanes, given, *self._kernel_inputs, values)
        return torch.from_numpy(values)

    @cached_property
    def _kernel_inputs(self) -> tuple[Any, ...]:
        network, connections = self.network, self.network.connections
        own = connections.inverter_share
        shares = tuple(
            (share.row.astype(np.uint32), share.col.astype(np.uint32), share.data.astype(float))
            for each in (own, own, -connections.load_p_share, -connections.load_q_share)
            for share in [sparse.coo_array(each)]
        )
        to_ports, to_rows = (
            _assignments(network, rows) for rows in (connections.port_rows, network.bus_rows)
        )
        factor_row, branch_row = np.full((2, len(self.upper)), -1)
        if self.rating and self.rating.bus is not None:
            factor_row[self.buses :] = self.rating.bus.numpy()
        if self.rating and self.by_conductor:
            branch_row[self.buses :] = len(self.upper) + self.rating.branch.numpy()
        fixed, exponents, port_open, row_open = arrays(
            network.fixed_injection, network.exponents, network.port_open, network.bus_open
        )
        cell_count = 1 + int(max(to_ports[0].max(), to_rows[0].max()))
        maps = port_open, to_ports, row_open, to_rows
        return shares, fixed, exponents, *maps, cell_count, factor_row, branch_row


def rating_limits(feeder: Feeder, device: torch.device, max_loading: float | None) -> list[Limit]:
    rated = len(internals(feeder).circuit.branches.branch)
    return [RatingLimit.of(feeder, device, max_loading)] if max_loading and rated else []


def _assignments(network: Network, rows: sparse.csr_array) -> tuple[np.ndarray, ...]:
    """From the ports' currents to `rows` @ V: by sparse factors, or directly if that is cheaper."""
    factored, ports = network.nodes.impedance(rows).assignments, len(network.port_open)
    if len(factored[-1]) + 2 * len(factored[0]) < rows.shape[0] * ports:
        return factored
    matrix = sparse.csr_array(network.nodes.dense_impedance(rows))
    parts = ports + np.arange(rows.shape[0]), matrix.indptr, matrix.indices
    return *(part.astype(np.uint32) for part in parts), matrix.data
