"""What a layer's problems have in common, worked out once for each device.

The solvers hold the `Variables` of an instance as one vector x, whose order is set here alone.
The network sees only the *powers* (d - p_c, q_c, ℓ).
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
import torch
from scipy import sparse
from scipy.sparse.linalg import aslinearoperator
from torch import Tensor

from diffoid.dispatch.limits import Limit, VoltageLimit
from diffoid.grid.circuit import Inverter
from diffoid.grid.feeder import Feeder, internals
from diffoid.grid.network import Network
from diffoid.grid.operators import Operator, SparseOperator, as_operator, forced_form

LIMIT_TOLERANCE = 1e-6  # pu by which a solved plan may pass a limit
_SHARING = 1e-4  # in price scales for each mean rating
_PROBES = 128
# A sparse factorisation takes as long for each node as this much dense work, as measured.
_DENSE_WORK, _OVERHEAD_NODES = 15_000, 200
_GPU_SPEED = 20  # at dense work in float64, against a CPU's core; an estimate for a modest GPU
# The last answer of `with_rows`, as most calls watch the same rows.
_SELECTED: WeakKeyDictionary[Network, tuple[Tensor, list[int], dict[str, Any]]] = (
    WeakKeyDictionary()
)
_ON_HOST: WeakKeyDictionary[Network, dict[str, Any]] = WeakKeyDictionary()


class Variables(NamedTuple):
    """The blocks of x, or of anything with an entry for each variable, in the last dimension."""

    presumed: Tensor  # d, (..., H)
    curtailment: Tensor  # p_c
    reactive: Tensor  # q_c
    loads: Tensor  # ℓ: the presumed active and then reactive loads, of those that are uncertain

    def join(self) -> Tensor:
        return torch.cat(self, -1)


@dataclass(frozen=True, eq=False)
class System:
    feeder: Feeder
    network: Network  # reports every bus
    limits: tuple[Limit, ...]
    limit_network: Network  # reports the N phasors of all limits, one limit after another

    # The M of them that a plan can move; of those that move as one, only one.
    rows: Tensor  # (M,) indices
    row_network: Network  # reports those only
    rough_network: Network  # the same in single precision, for approximate derivatives
    row_scale: Tensor  # (M,) kW per pu at the inverter that moves the phasor most
    likely_rows: Tensor  # of those, the few at which a limit is usually met first

    inverters: int  # H
    rating: Tensor  # (H,) `Inverter.planned_rating`
    fixed_injection: Tensor  # (Z, P), of the inverters whose file fixes their kvar
    size: float  # the mean rating, to which tolerances in kW are relative
    idle: Tensor  # (H,) kVA: an inverter that is asked for less is not called on
    can_curtail: Tensor  # (H,) bool
    can_react: Tensor  # (H,) bool
    power_factor_cone: Tensor  # (2, H) of a and b: a (d - p_c) >= b |q_c| is (14d) to (14f)
    sharing: Operator | None  # (n, n), see `_sharing`
    siblings: sparse.csr_array  # (2H, ·): 1 where a p_c or q_c is in a set that shares a connection

    uncertain_p: bool
    uncertain_q: bool
    load_host: Tensor  # (L,) the inverter that shares each load's connection, or -1
    power_rows: sparse.csr_array  # (V, Z·P), the injection of one unit of each power
    power_map: Operator  # (V, Z·P·2), the same in real and imaginary parts
    variable_map: Operator  # (n, Z·P·2), and the same for each variable

    sparse_kkt: bool  # which KKT solver suits the size and the device
    loss_hessian: Tensor  # (V, V), of the losses with nothing connected; empty for the sparse one
    layouts: dict[Any, Any] = field(default_factory=dict)  # the sparse one's cache

    @classmethod
    def of(
        cls,
        feeder: Feeder,
        device: torch.device,
        uncertain_p: bool,
        uncertain_q: bool,
        limits: Sequence[Limit] = (),
    ) -> "System":
        """`limits` are kept beside those of the voltage."""
        limits = (VoltageLimit.of(feeder, device), *limits)
        network, circuit = internals(feeder).network(device), internals(feeder).circuit
        inverters = circuit.inverters

        def vector(values: list, dtype: torch.dtype = torch.float64) -> Tensor:
            return torch.tensor(values, dtype=dtype, device=device)

        power_rows = _power_rows(network, inverters, uncertain_p, uncertain_q)
        sparse_kkt = _suits_sparse_kkt(network, power_rows.shape[0])
        parts = sparse.kron(power_rows.real, [[1, 0]]) + sparse.kron(power_rows.imag, [[0, 1]])
        parts = sparse.csr_array(parts)
        outputs = parts[: len(inverters)]
        by_variable = sparse.vstack([outputs, -outputs, parts[len(inverters) :]])
        terms = power_rows.shape[1] // len(network.port_open)
        nominal = power_rows @ sparse.vstack([sparse.eye_array(len(network.port_open))] * terms)
        rating = feeder.rating.to(device)
        limit_network = _stacked([limit.network for limit in limits])
        reach, swing = _reach(limit_network, nominal, rating)
        siblings = _siblings(feeder)
        movable, likely, first = [], [], 0
        for limit in limits:
            own = limit.distinct[
                reach[first + limit.distinct] * rating.sum() > LIMIT_TOLERANCE / 100
            ]
            movable.append(first + own)
            likely.append(first + limit.likely(limit.network.selecting(own), own))
            first += len(limit.upper)
        rows = torch.cat(movable)
        row_network = limit_network.selecting(rows)
        factors = [inverter.planned_power_factor for inverter in inverters]
        fixed_kvar = vector([inverter.planned_kvar for inverter in inverters])
        hosts = {inverter.ports: h for h, inverter in enumerate(inverters) if inverter.ports}
        return cls(
            feeder=feeder,
            network=network,
            limits=limits,
            limit_network=limit_network,
            rows=rows,
            row_network=row_network,
            rough_network=row_network.single_precision(),
            row_scale=1 / reach[rows],
            likely_rows=torch.cat(likely),
            inverters=len(inverters),
            rating=vector([inverter.planned_rating for inverter in inverters]),
            fixed_injection=network.add_output(
                0 * network.fixed_injection, 0 * fixed_kvar, fixed_kvar
            ),
            # Dropping every such trace at once must not take a voltage past its limit.
            idle=rating * (LIMIT_TOLERANCE / 2 / swing).clamp(max=1e-5),
            size=float(feeder.rating.mean()),
            can_curtail=vector(
                [bool(i.ports) and i.region != "reactive" for i in inverters], torch.bool
            ),
            can_react=vector(
                [
                    bool(inverter.ports) and factor != 1
                    for inverter, factor in zip(inverters, factors, strict=True)
                ],
                torch.bool,
            ),
            power_factor_cone=vector(
                [(1.0, 0.0) if f in (None, 1) else (math.sqrt(1 - f * f), f) for f in factors]
            ).T.contiguous(),
            sharing=_sharing(siblings, power_rows.shape[0], rating, sparse_kkt),
            siblings=siblings,
            uncertain_p=uncertain_p,
            uncertain_q=uncertain_q,
            load_host=vector([hosts.get(load.ports, -1) for load in circuit.loads], torch.long),
            power_rows=power_rows,
            power_map=as_operator(parts, not sparse_kkt, device),
            variable_map=as_operator(by_variable, not sparse_kkt, device),
            sparse_kkt=sparse_kkt,
            loss_hessian=_loss_hessian(network, nominal[:0] if sparse_kkt else nominal),
        )

    @property
    def variables(self) -> int:
        """The n of x."""
        return self.inverters + self.power_rows.shape[0]

    @property
    def power_terms(self) -> int:
        """The Z of the powers: 1 unless there are loads among them that depend on the voltage."""
        return self.power_rows.shape[1] // len(self.network.port_open)

    @cached_property
    def directions(self) -> Tensor:
        """`power_rows` as a dense (V, Z, P), for solvers that form the network's derivatives."""
        shape = self.power_rows.shape[0], self.power_terms, -1
        if isinstance(self.power_map, Tensor):
            return torch.view_as_complex(self.power_map.view(*shape, 2))
        return torch.from_numpy(self.power_rows.toarray().reshape(shape)).to(self.rating.device)

    @property
    def sharing_weight(self) -> float:
        return _SHARING / self.size

    def with_rows(self, rows: Tensor) -> "System":
        """The same with only some of its rows, in ascending order."""
        asked, last, parts = _SELECTED.get(self.row_network, (None, None, {}))
        if rows is not asked and (key := rows.tolist()) != last:  # `tolist` waits for the device
            asked = rows
            with torch.inference_mode(False):  # they outlive this call
                kept = torch.searchsorted(self.rows, rows := rows.clone())
                parts = {
                    "rows": rows,
                    "row_network": self.row_network.selecting(kept),
                    "rough_network": self.rough_network.selecting(kept),
                    "row_scale": self.row_scale[kept],
                }
            _SELECTED[self.row_network] = asked, key, parts
        return replace(self, **parts)

    def on_host(self) -> "System":
        """The same on the CPU, for a solver. Only `limits` stay where they are."""
        if self.row_network not in _ON_HOST:
            own = {each.name: getattr(self, each.name) for each in fields(self)}
            with torch.inference_mode(False), torch.no_grad():  # they outlive this call
                _ON_HOST[self.row_network] = {
                    name: value.to(torch.device("cpu"))
                    for name, value in own.items()
                    if isinstance(value, Tensor | Network)
                }
        # A caller may have chosen other likely rows since.
        return replace(
            replace(self, **_ON_HOST[self.row_network]), likely_rows=self.likely_rows.cpu()
        )

    def by_limit(self, values: Tensor) -> dict[str, Tensor]:
        """`values` (..., N) by the name of their limit."""
        parts = values.split_with_sizes([len(limit.upper) for limit in self.limits], -1)
        return {limit.name: part for limit, part in zip(self.limits, parts, strict=True)}

    def split(self, x: Tensor) -> Variables:
        """Views of x (..., n)."""
        size = self.inverters
        return Variables(*x.split_with_sizes([size, size, size, x.shape[-1] - 3 * size], -1))

    def blocks(self, x: Any) -> tuple[Any, ...]:
        """As `split`, for the rows of a sparse matrix or a cvxpy expression."""
        size = self.inverters
        return *(x[first : first + size] for first in range(0, 3 * size, size)), x[3 * size :]

    def by_inverter(self, x: Tensor) -> Tensor:
        """A view (..., 3, H) of d, p_c and q_c."""
        return x.narrow(-1, 0, 3 * self.inverters).unflatten(-1, (3, -1))

    def setpoints(self, x: Tensor) -> Tensor:
        """A view (..., 2, H) of p_c and q_c."""
        return x.narrow(-1, self.inverters, 2 * self.inverters).unflatten(-1, (2, -1))

    def from_setpoints(self, setpoints: Tensor) -> Tensor:
        """The transpose of `setpoints`: (..., n), with zeros for d and ℓ."""
        padding = self.inverters, self.variables - 3 * self.inverters
        return torch.nn.functional.pad(setpoints.flatten(-2), padding)

    def powers(self, x: Tensor) -> Tensor:
        """(B, V) for x (B, n). The map is linear."""
        presumed, curtailment, reactive, loads = self.split(x)
        return torch.cat([presumed - curtailment, reactive, loads], 1)

    def lift(self, gradient: Tensor, dim: int = -1) -> Tensor:
        """The transpose of `powers`: a gradient in the powers as one in x, along `dim`."""
        size = self.inverters
        output, rest = gradient.split_with_sizes([size, gradient.shape[dim] - size], dim)
        return torch.cat([output, -output, rest], dim)


def _suits_sparse_kkt(network: Network, powers: int) -> bool:
    if forced := forced_form():
        return forced == "sparse"
    ports, nodes = network.connections.port_rows.shape
    speed = 1 if network.port_open.is_cpu else _GPU_SPEED
    return powers * (powers + ports) ** 2 > speed * _DENSE_WORK * (nodes + _OVERHEAD_NODES)


def _power_rows(
    network: Network, inverters: Sequence[Inverter], uncertain_p: bool, uncertain_q: bool
) -> sparse.csr_array:
    connections = network.connections
    loads = [-connections.load_p_share] * uncertain_p + [
        -1j * connections.load_q_share
    ] * uncertain_q
    share = connections.inverter_share
    if loads:
        share = share @ sparse.eye_array(share.shape[1], connections.exponents.size)
    # At a fixed power factor, each kW brings its kvar along.
    output = sparse.diags_array([1 + 1j * inverter.fixed_tangent for inverter in inverters]) @ share
    return sparse.vstack([output, 1j * share, *loads], format="csr")


def _currents(network: Network, powers: sparse.sparray) -> Tensor:
    """(K, P), which the `powers` (K, P) take while nothing else is connected."""
    dense = torch.from_numpy(powers.toarray()).to(network.port_open.device)
    return (dense / network.port_open).conj_physical()


def _loss_hessian(network: Network, nominal: sparse.sparray) -> Tensor:
    currents = _currents(network, nominal)
    return 2 * (currents @ network.loss_matrix @ currents.mH).real.contiguous()


def _reach(network: Network, nominal: sparse.sparray, rating: Tensor) -> tuple[Tensor, Tensor]:
    """How far a kW of any one power moves each phasor (N,), and all ratings together move any ().

    A sparse network is probed with sets of powers instead, which overstates the first a few times.
    """
    size = len(rating)
    if network.is_dense:
        slopes = (_currents(network, nominal) @ network.bus_impedance).abs()
        return slopes.amax(0), (rating @ slopes[:size]).max()
    count = nominal.shape[0] - size  # a kvar moves a phasor as far as a kW
    turns = np.exp(2j * np.pi * np.random.default_rng(0).random(count))  # so that none cancel
    probes = _sets(np.arange(count) % _PROBES, turns) @ nominal[size:]
    reach = (_currents(network, probes) @ network.bus_impedance).abs().amax(0)
    # Currents in one phase add up, so each phase needs only one probe.
    phase = np.angle(nominal[:size] @ network.port_open.numpy(force=True))
    probes = _sets(np.round(phase * 6 / np.pi) % 12, rating.numpy(force=True)) @ nominal[:size]
    return reach, (_currents(network, probes) @ network.bus_impedance).abs().sum(0).max()


def _sets(labels: np.ndarray, values: np.ndarray) -> sparse.csr_array:
    """(distinct labels, K), with each of the K `values` in its label's row."""
    rows = np.unique(labels, return_inverse=True)[1]
    return sparse.csr_array((values, (rows, np.arange(len(rows)))))


def _siblings(feeder: Feeder) -> sparse.csr_array:
    inverters = internals(feeder).circuit.inverters
    numbers = {inverter.ports: h for h, inverter in enumerate(inverters)}
    sets = _sets(np.array([numbers[i.ports] for i in inverters]), np.ones(len(inverters)))
    shared = sets[np.flatnonzero(sets.sum(1) > 1)].T
    return sparse.csr_array(sparse.block_diag([shared, shared]))


def _sharing(
    siblings: sparse.csr_array, powers: int, rating: Tensor, sparse_kkt: bool
) -> Operator | None:
    """The Hessian of a faint cost on unequal duties among inverters with one connection, if any.

    They could otherwise trade duties at no cost, and their shares would have no derivatives.
    """
    if not siblings.nnz:
        return None
    size, weight = len(rating), _SHARING / float(rating.mean())
    members = sparse.eye_array(size + powers, 2 * size, k=-size) @ siblings
    own = sparse.diags_array(weight * members.sum(1))
    means = sparse.diags_array(weight / members.sum(0)) @ members.T
    if sparse_kkt:
        together = aslinearoperator(members) @ aslinearoperator(means)
        return SparseOperator(aslinearoperator(own) - together)
    return as_operator(own - members @ means, True, rating.device)


def _stacked(networks: Sequence[Network]) -> Network:
    """The first network, reporting the buses of all."""
    if len(networks) == 1:
        return networks[0]
    return networks[0].observing(sparse.vstack([network.bus_rows for network in networks]))
