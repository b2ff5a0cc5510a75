"""All that a layer limits, as one list of rows, and their values in scenarios on the AC network."""

from collections.abc import Sequence
from typing import Self
from weakref import WeakKeyDictionary

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from diffoid._compiled import compiles
from diffoid.dispatch.limits import Limit, RatingLimit, VoltageLimit, bounded_values
from diffoid.dispatch.margins.compiled import CompiledValues, wiring_of
from diffoid.dispatch.margins.kernels import Wiring
from diffoid.dispatch.response import Response
from diffoid.grid.control.curves import Curves
from diffoid.grid.feeder import Feeder, internals
from diffoid.grid.flow import magnitude, port_current, solve_currents
from diffoid.grid.internals import CPU, Internals
from diffoid.grid.network import Network
from diffoid.grid.regulators.positions import by_taps, in_order, take

_TOLERANCE = 1e-9  # pu, of a scenario's power flow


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
        # Which row of a branch is worst can change: by phase, or for kVA with the flow's direction.
        circuit = self.inner.circuit
        varies = not circuit.single_phase or bool((circuit.branches.bus >= 0).any())
        self.by_conductor = self.rating is not None and varies
        self._wirings = WeakKeyDictionary[Internals, Wiring]()  # for each position of the taps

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
        powers = [power.flatten(0, 1) for power in (p, q, load_p, load_q)]
        if inner.live:
            groups = by_taps(inner.settle(powers).taps if taps is None else taps)
            parts = [self._values_at(inner.at(at), take(powers, rows)).T for at, rows in groups]
            values = in_order(parts, groups).T
        else:
            values = self._values_at(inner, powers)
        return values.unflatten(1, shape).transpose(0, 1)

    def _values_at(self, frozen: Internals, powers: Sequence[Tensor]) -> Tensor:
        """(N, S) from p, q, load_p and load_q, each (S, ·)."""
        rating = self.rating if self.by_conductor else None
        if compiles(powers[0]):
            rows = len(self.upper) + (len(rating.branches) if rating else 0)
            return CompiledValues.apply(self._wiring(frozen), rows, *powers)
        network = frozen.network(self.upper.device)
        injection = network.injection(*powers)
        current, flowing = solve_currents(network, injection, _TOLERANCE)
        linear = port_current(network, injection, network.port_open)
        current = torch.where(flowing[:, None], current, linear)
        sizes = magnitude(network.bus_phasor(current))
        if self.rating:
            loading = magnitude(frozen.branch_network(current.device).bus_phasor(current))
            sizes = torch.cat([sizes, self.per_unit * loading], 1)
        values = bounded_values(self.limits, sizes)
        return (
            torch.cat([values, rating.by_branch(values[:, self.buses :])], 1) if rating else values
        ).T

    def _wiring(self, frozen: Internals) -> Wiring:
        if frozen not in self._wirings:
            network, (factor_row, branch_row) = (
                frozen.network(CPU),
                np.full((2, len(self.upper)), -1),
            )
            if self.rating:
                branches = frozen.circuit.branches
                rows = sparse.vstack([network.bus_rows, self.per_unit * branches.current])
                network, factor_row[self.buses :] = network.observing(rows), branches.bus
                branch_row[self.buses :] = (
                    len(self.upper) + branches.branch if self.by_conductor else -1
                )
            self._wirings[frozen] = wiring_of(network, factor_row, branch_row)
        return self._wirings[frozen]


def rating_limits(feeder: Feeder, device: torch.device, max_loading: float | None) -> list[Limit]:
    rated = len(internals(feeder).circuit.branches.branch)
    return [RatingLimit.of(feeder, device, max_loading)] if max_loading and rated else []
