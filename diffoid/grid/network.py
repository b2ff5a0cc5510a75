"""A circuit reduced to its Z-bus: the impedance between the ports that carry a device."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from diffoid.grid.circuit import GROUND, Circuit, FeederError, Inverter, Load, Port
from diffoid.grid.operators import (
    Operator,
    SparseLU,
    SparseOperator,
    Transfer,
    affine,
    as_operator,
    forced_form,
)

# Past these, sparse factors are faster than the dense matrices, or those take too much memory.
_DENSE_PORTS = {"cpu": 256, "gpu": 4000}
_DENSE_VALUES = {"cpu": 3_000_000, "gpu": 50_000_000}  # ports × nodes
_ZIP_EXPONENTS = (0.0, 1.0, 2.0)


@dataclass(frozen=True, eq=False)
class Connections:
    """Where the devices feed in. Columns of Z·P run over the terms, and in each over the ports."""

    port_rows: sparse.csr_array  # (P, nodes), from the nodes' voltages to the ports'
    exponents: np.ndarray  # (Z, P)
    inverter_share: sparse.csr_array  # (H, P)
    load_p_share: sparse.csr_array  # (L, Z·P)
    load_q_share: sparse.csr_array  # (L, Z·P)
    fixed_injection: np.ndarray  # (Z, P)

    @classmethod
    def of(cls, circuit: Circuit) -> Self:
        loads = (*circuit.loads, *circuit.fixed_loads)
        devices: list[Inverter | Load] = [*circuit.inverters, *loads]
        ports = list(dict.fromkeys(port for device in devices for port in device.ports))
        if not ports:
            raise FeederError("the feeder has no connected load or inverter")
        column = {port: index for index, port in enumerate(ports)}
        exponents, by_p, by_q = _load_terms(loads, column)
        shares = [
            (row, column[port], 1 / len(inverter.ports))
            for row, inverter in enumerate(circuit.inverters)
            for port in inverter.ports
        ]
        count = len(circuit.loads)
        fixed_p, fixed_q = np.reshape([(load.p, load.q) for load in loads[count:]], (-1, 2)).T
        fixed = fixed_p @ by_p[count:] + 1j * (fixed_q @ by_q[count:])
        return cls(
            port_rows=_incidence(ports, circuit.admittance.shape[0]),
            exponents=exponents,
            inverter_share=_matrix(shares, (len(circuit.inverters), len(ports))),
            load_p_share=by_p[:count],
            load_q_share=by_q[:count],
            fixed_injection=-fixed.reshape(exponents.shape),
        )


class Nodes:
    """The nodal equations Y V = I, factorised. The F free nodes are those that no source holds."""

    def __init__(
        self,
        admittance: sparse.sparray,
        sources: np.ndarray,
        source_voltage: np.ndarray,
        port_rows: sparse.csr_array,
    ) -> None:
        whole = sparse.csr_array(admittance, dtype=complex)
        self.sources, self.source_voltage = sources, source_voltage
        self.free = free = np.setdiff1d(np.arange(whole.shape[0]), sources)
        self.admittance = whole[free][:, free]  # (F, F)
        self.port_rows = port_rows[:, free]  # (P, F)
        try:
            self.factors = SparseLU(self.admittance)
        except RuntimeError as error:
            raise FeederError(
                "the admittance matrix is singular: some part of the feeder has no path to a "
                "source or to ground, or a branch has no finite impedance"
            ) from error
        self.idle = np.zeros(whole.shape[0], complex)  # the voltages with no device
        self.idle[sources] = source_voltage
        self.idle[free] = self.factors.solve(-(whole @ self.idle)[free])

        # Losses are what the ports and the sources feed in. A port's current that ends on a source
        # node bypasses the admittances, so it is taken off that source's own current.
        drawn = source_voltage.conj() @ whole[sources]
        self.idle_loss = (drawn @ self.idle).real
        returned = self.factors.solve(drawn[free].conj(), adjoint=True)
        self.loss_slope = port_rows @ self.idle + self.port_rows @ returned
        self.loss_slope -= port_rows[:, sources] @ source_voltage
        if not (np.isfinite(self.idle).all() and np.isfinite(self.loss_slope).all()):
            raise FeederError("an admittance or a source voltage of the feeder is not finite")

    def impedance(self, rows: sparse.csr_array) -> Transfer:
        """(K, P): the rise of `rows` (K, nodes) @ V for each port's current."""
        return Transfer(rows[:, self.free], self.factors, self.port_rows.T)

    def dense_impedance(self, rows: sparse.csr_array) -> np.ndarray:
        return rows[:, self.free] @ self._dense_response

    @cached_property
    def _dense_response(self) -> np.ndarray:
        return self.factors.solve(self.port_rows.T.toarray())

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_dense_response"}


@dataclass(frozen=True, eq=False)
class Network:
    """The linear part of a feeder, seen from the P ports that carry a device.

    Operators multiply row vectors from the right: with the currents `i` (..., P) injected at the
    ports, their voltages are `port_open + i @ port_impedance`. On a large feeder they are sparse.

    An *injection* (..., Z, P) holds the complex power at each port as a sum of Z terms, each to be
    multiplied by the voltage magnitude there to the power of its exponent. That of term 0 is 0. Z
    is 1 where all loads draw constant power, and ZIP loads have the exponents 0, 1 and 2.

    The N *buses* are whatever the network reports: any rows on the nodes' voltages.
    """

    connections: Connections
    nodes: Nodes
    port_open: Tensor  # (P,)
    port_impedance: Operator  # (P, P)
    bus_rows: sparse.csr_array  # (N, nodes)
    bus_open: Tensor  # (N,)
    bus_impedance: Operator  # (P, N)
    supplied: Tensor  # (N,), 1 or 0
    idle_loss: Tensor  # (); losses = idle_loss + Re(conj(i) · (loss_slope + i @ loss_matrix))
    loss_slope: Tensor  # (P,)
    loss_matrix: Operator  # (P, P), Hermitian
    inverter_share: Operator  # (H, P)
    load_p_share: Operator  # (L, Z·P)
    load_q_share: Operator  # (L, Z·P)
    exponents: Tensor  # (Z, P)
    fixed_injection: Tensor  # (Z, P)

    @classmethod
    def of(
        cls,
        connections: Connections,
        nodes: Nodes,
        bus_rows: sparse.csr_array,
        device: torch.device,
    ) -> Self:
        """In the form that suits its size and the device."""
        ports, size = connections.port_rows.shape
        kind, forced = "cpu" if device.type == "cpu" else "gpu", forced_form()
        dense = ports <= _DENSE_PORTS[kind] and ports * size <= _DENSE_VALUES[kind]
        dense = dense if forced is None else forced == "dense"
        impedance: Operator
        loss_matrix: Operator
        if dense:
            impedance = _tensor(nodes.dense_impedance(connections.port_rows).T, device)
            loss_matrix = (impedance + impedance.mH) / 2
        else:
            rise = nodes.impedance(connections.port_rows)
            impedance, loss_matrix = SparseOperator(rise), SparseOperator(0.5 * (rise + rise.H))
        return cls(
            connections=connections,
            nodes=nodes,
            port_open=_tensor(connections.port_rows @ nodes.idle, device),
            port_impedance=impedance,
            **_buses(nodes, bus_rows, dense, device),
            idle_loss=_tensor(nodes.idle_loss, device),
            loss_slope=_tensor(nodes.loss_slope, device),
            loss_matrix=loss_matrix,
            inverter_share=as_operator(connections.inverter_share, dense, device),
            load_p_share=as_operator(connections.load_p_share, dense, device),
            load_q_share=as_operator(connections.load_q_share, dense, device),
            exponents=_tensor(connections.exponents, device),
            fixed_injection=_tensor(connections.fixed_injection, device),
        )

    @property
    def is_dense(self) -> bool:
        return isinstance(self.port_impedance, Tensor)

    def to(self, device: torch.device) -> Self:
        return self.of(self.connections, self.nodes, self.bus_rows, device)

    def single_precision(self) -> Self:
        tensors = {name: value for name, value in vars(self).items() if isinstance(value, Tensor)}
        halved: Any = {
            name: value.to(torch.complex64 if value.is_complex() else torch.float32)
            for name, value in tensors.items()
        }
        return replace(self, **halved)

    def observing(self, rows: sparse.sparray) -> Self:
        """A copy whose buses are `rows` (K, nodes) @ V, such as the currents in branches."""
        return replace(self, **_buses(self.nodes, rows, self.is_dense, self.port_open.device))

    def selecting(self, buses: Tensor) -> Self:
        """A copy that reports only `buses` (K,) of its own."""
        return replace(
            self,
            bus_rows=self.bus_rows[buses.numpy(force=True)],
            bus_open=self.bus_open[buses],
            bus_impedance=self.bus_impedance[:, buses],
            supplied=self.supplied[buses],
        )

    def with_admittance(
        self, admittance: sparse.sparray, source_voltage: np.ndarray | None = None
    ) -> Self:
        """The same nodes, devices and buses with other branches, for one sparse factorisation."""
        voltage = self.nodes.source_voltage if source_voltage is None else source_voltage
        nodes = Nodes(admittance, self.nodes.sources, voltage, self.connections.port_rows)
        return self.of(self.connections, nodes, self.bus_rows, self.port_open.device)

    def injection(self, p: Tensor, q: Tensor, load_p: Tensor, load_q: Tensor) -> Tensor:
        """(..., Z, P) for the inverters' output (..., H) and the loads (..., L)."""
        return self.add_output(self.load_injection(load_p, load_q), p, q)

    def load_injection(self, load_p: Tensor, load_q: Tensor) -> Tensor:
        drawn = torch.complex(load_p @ self.load_p_share, load_q @ self.load_q_share)
        return self.fixed_injection - drawn.unflatten(-1, self.fixed_injection.shape)

    def add_output(self, injection: Tensor, p: Tensor, q: Tensor) -> Tensor:
        output = torch.complex(p @ self.inverter_share, q @ self.inverter_share).unsqueeze(-2)
        if injection.shape[-2] > 1:
            output = torch.nn.functional.pad(output, (0, 0, 0, injection.shape[-2] - 1))
        return injection + output

    def output_directions(self, inverters: slice = slice(None)) -> Tensor:
        """The dense injection (2H, 1, P) of a kW from each inverter, then of a kvar from each."""
        share = _tensor(self.connections.inverter_share[inverters].toarray(), self.port_open.device)
        return torch.cat([share + 0j, share * 1j]).unsqueeze(1)

    def port_voltage(self, current: Tensor) -> Tensor:
        return affine(self.port_open, current, self.port_impedance)

    def bus_phasor(self, current: Tensor) -> Tensor:
        return affine(self.bus_open, current, self.bus_impedance)

    def losses(self, current: Tensor) -> Tensor:
        # The part of the impedance that is not in `loss_matrix` adds only reactive power.
        drop = affine(self.loss_slope, current, self.port_impedance)
        return self.idle_loss + (current.conj() * drop).real.sum(-1)


def reduce_circuit(circuit: Circuit) -> Network:
    """The network on the CPU, from one sparse factorisation."""
    connections = Connections.of(circuit)
    nodes = Nodes(
        circuit.admittance, circuit.source_nodes, circuit.source_voltage, connections.port_rows
    )
    ports = [bus.port or (GROUND, GROUND) for bus in circuit.buses]
    per_unit = sparse.diags_array([1 / bus.nominal for bus in circuit.buses])
    bus_rows = per_unit @ _incidence(ports, circuit.admittance.shape[0])
    return Network.of(connections, nodes, bus_rows, torch.device("cpu"))


def _buses(nodes: Nodes, rows: sparse.sparray, dense: bool, device: torch.device) -> dict[str, Any]:
    """The fields of a `Network` that reports `rows`."""
    rows = sparse.csr_array(rows)
    return {
        "bus_rows": rows,
        "bus_open": _tensor(rows @ nodes.idle, device),
        "bus_impedance": _tensor(nodes.dense_impedance(rows).T, device)
        if dense
        else SparseOperator(nodes.impedance(rows)),
        "supplied": _tensor((abs(rows).sum(1) > 0).astype(float), device),
    }


def _tensor(array: np.ndarray, device: torch.device) -> Tensor:
    return torch.from_numpy(np.array(array, order="C")).to(device)


def _matrix(entries: Sequence[tuple[int, int, float]], shape: tuple[int, int]) -> sparse.csr_array:
    """From (row, column, value); entries in one place add up."""
    rows, columns, values = np.reshape(entries, (-1, 3)).T
    return sparse.csr_array((values, (rows.astype(int), columns.astype(int))), shape)


def _incidence(ports: Sequence[Port], nodes: int) -> sparse.csr_array:
    entries = [
        (row, node, sign)
        for row, port in enumerate(ports)
        for node, sign in zip(port, (1.0, -1.0), strict=True)
        if node != GROUND
    ]
    return _matrix(entries, (len(ports), nodes))


def _load_terms(
    loads: Sequence[Load], column: dict[Port, int]
) -> tuple[np.ndarray, sparse.csr_array, sparse.csr_array]:
    """The exponents (Z, P), and what a kW and a kvar of each load add to the terms (L, Z·P).

    Each port has terms for its own loads only, so Z stays small however many exponents there are.
    """
    laws = [_voltage_laws(load) for load in loads]
    used = {exponent for pair in laws for law in pair for exponent in law}
    common = _ZIP_EXPONENTS if {0.0} < used | {0.0} <= set(_ZIP_EXPONENTS) else (0.0,)
    terms = [{exponent: term for term, exponent in enumerate(common)} for _ in column]
    entries: tuple[list, list] = [], []
    for row, (load, pair) in enumerate(zip(loads, laws, strict=True)):
        for port in load.ports:
            own = terms[column[port]]
            for law, found in zip(pair, entries, strict=True):
                for exponent, share in law.items():
                    place = own.setdefault(exponent, len(own)) * len(column) + column[port]
                    found.append((row, place, share / load.nominal**exponent / len(load.ports)))
    count = max(map(len, terms))
    exponents = np.array([[*own, *[0.0] * (count - len(own))] for own in terms]).T
    shape = len(loads), exponents.size
    return exponents, _matrix(entries[0], shape), _matrix(entries[1], shape)


def _voltage_laws(load: Load) -> list[dict[float, float]]:
    """For its active and its reactive power, the share that goes with each exponent."""
    if load.exponents is not None:
        return [{float(exponent): 1.0} for exponent in load.exponents]
    return [
        {
            exponent: share
            for exponent, share in zip(_ZIP_EXPONENTS, zips[::-1], strict=True)
            if share
        }
        for zips in (load.zip_p, load.zip_q)
    ]
