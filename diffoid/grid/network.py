"""A circuit reduced to an impedance matrix between its ports."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Self

import numpy as np
import torch
from scipy import sparse
from scipy.sparse.linalg import splu
from torch import Tensor

from diffoid.grid.circuit import GROUND, Circuit, FeederError, Inverter, Load, Port


@dataclass(frozen=True, eq=False)
class Network:
    """The linear part of a feeder, seen from the P ports that carry a device.

    Matrices multiply row vectors from the right: with the currents `i` (..., P) injected at the
    ports, their voltages are `port_open + i @ port_impedance`.

    An *injection* (..., Z, P) holds the complex power at each port as a polynomial in the voltage
    magnitude there. Z is 1 where all loads draw constant power, and 3 otherwise.
    """

    port_open: Tensor  # (P,)
    port_impedance: Tensor  # (P, P)
    bus_open: Tensor  # (N,)
    bus_impedance: Tensor  # (P, N)
    supplied: Tensor  # (N,), 1 or 0
    idle_loss: Tensor  # (); losses = idle_loss + Re(conj(i) · (loss_slope + i @ loss_matrix))
    loss_slope: Tensor  # (P,)
    loss_matrix: Tensor  # (P, P), Hermitian
    inverter_share: Tensor  # (H, P)
    load_share: Tensor  # (L, P)
    load_p_polynomial: Tensor  # (Z, L)
    load_q_polynomial: Tensor  # (Z, L)
    fixed_injection: Tensor  # (Z, P)

    def to(self, device: torch.device) -> Self:
        return replace(self, **{f.name: getattr(self, f.name).to(device) for f in fields(self)})

    def injection(self, p: Tensor, q: Tensor, load_p: Tensor, load_q: Tensor) -> Tensor:
        """(..., Z, P) for the inverters' output (..., H) and the loads (..., L)."""
        return self.add_output(self.load_injection(load_p, load_q), p, q)

    def load_injection(self, load_p: Tensor, load_q: Tensor) -> Tensor:
        return self.fixed_injection - torch.complex(
            (load_p.unsqueeze(-2) * self.load_p_polynomial) @ self.load_share,
            (load_q.unsqueeze(-2) * self.load_q_polynomial) @ self.load_share,
        )

    def add_output(self, injection: Tensor, p: Tensor, q: Tensor) -> Tensor:
        output = torch.complex(p @ self.inverter_share, q @ self.inverter_share).unsqueeze(-2)
        if injection.shape[-2] > 1:
            output = torch.nn.functional.pad(output, (0, 0, 0, 2))
        return injection + output

    def output_directions(self) -> Tensor:
        """The injection (2H, 1, P) of a kW from each inverter, then of a kvar from each."""
        return torch.cat([self.inverter_share + 0j, self.inverter_share * 1j]).unsqueeze(1)

    def port_voltage(self, current: Tensor) -> Tensor:
        return self.port_open + current @ self.port_impedance

    def bus_phasor(self, current: Tensor) -> Tensor:
        return self.bus_open + current @ self.bus_impedance

    def losses(self, current: Tensor) -> Tensor:
        drop = self.loss_slope + current @ self.loss_matrix
        return self.idle_loss + (current.conj() * drop).real.sum(-1)


def reduce_circuit(circuit: Circuit) -> Network:
    """Eliminate every node, with one sparse factorisation."""
    devices: list[Inverter | Load] = [*circuit.inverters, *circuit.loads, *circuit.fixed_loads]
    ports = list(dict.fromkeys(port for device in devices for port in device.ports))
    if not ports:
        raise FeederError("the feeder has no connected load or inverter")
    nodes = circuit.admittance.shape[0]
    port_rows = _incidence(ports, nodes)
    bus_rows = sparse.diags_array([1 / bus.nominal for bus in circuit.buses]) @ _incidence(
        [bus.port or (GROUND, GROUND) for bus in circuit.buses], nodes
    )
    idle, response = _node_voltages(circuit, port_rows)
    port_open, impedance = port_rows @ idle, (port_rows @ response).T

    # Losses are what the ports and the sources feed in. A port's current that ends on a source
    # node bypasses the admittances, so it is taken off that source's own current.
    sources = circuit.source_nodes
    drawn = circuit.source_voltage.conj() @ sparse.csr_array(circuit.admittance)[sources]
    source_slope = drawn @ response - port_rows[:, sources] @ circuit.source_voltage.conj()

    voltage_dependent = any(
        any(load.zip_p[:2]) or any(load.zip_q[:2])
        for load in (*circuit.loads, *circuit.fixed_loads)
    )
    terms = 3 if voltage_dependent else 1
    load_p, load_q = _polynomials(circuit.loads, terms)
    fixed_p, fixed_q = _polynomials(circuit.fixed_loads, terms)
    fixed = fixed_p * [load.p for load in circuit.fixed_loads]
    fixed = fixed + 1j * fixed_q * [load.q for load in circuit.fixed_loads]
    arrays = {
        "port_open": port_open,
        "port_impedance": impedance,
        "bus_open": bus_rows @ idle,
        "bus_impedance": (bus_rows @ response).T,
        "supplied": [float(bus.port is not None) for bus in circuit.buses],
        "idle_loss": (drawn @ idle).real,
        "loss_slope": port_open + source_slope.conj(),
        "loss_matrix": (impedance + impedance.conj().T) / 2,
        "inverter_share": _shares(circuit.inverters, ports),
        "load_share": _shares(circuit.loads, ports),
        "load_p_polynomial": load_p,
        "load_q_polynomial": load_q,
        "fixed_injection": -fixed @ _shares(circuit.fixed_loads, ports),
    }
    return Network(**{k: torch.from_numpy(np.array(v, order="C")) for k, v in arrays.items()})


def _node_voltages(circuit: Circuit, port_rows: sparse.csr_array) -> tuple[np.ndarray, np.ndarray]:
    """The voltages with no device (nodes,), and their rise for each port's current (nodes, P)."""
    admittance = sparse.csr_array(circuit.admittance, dtype=complex)
    nodes = admittance.shape[0]
    free = np.setdiff1d(np.arange(nodes), circuit.source_nodes)
    idle = np.zeros(nodes, complex)
    idle[circuit.source_nodes] = circuit.source_voltage
    response = np.zeros((nodes, port_rows.shape[0]), complex)
    if free.size:
        try:
            factor = splu(admittance[free][:, free].tocsc())
        except RuntimeError as error:
            raise FeederError(
                "the admittance matrix is singular: some part of the feeder has no path to a "
                "source or to ground, or a branch has no finite impedance"
            ) from error
        idle[free] = factor.solve(-(admittance @ idle)[free])
        response[free] = factor.solve(port_rows[:, free].T.toarray().astype(complex))
    if not (np.isfinite(idle).all() and np.isfinite(response).all()):
        raise FeederError("an admittance or a source voltage of the feeder is not finite")
    return idle, response


def _incidence(ports: Sequence[Port], nodes: int) -> sparse.csr_array:
    rows = sparse.lil_array((len(ports), nodes))
    for row, port in enumerate(ports):
        for node, sign in zip(port, (1.0, -1.0), strict=True):
            if node != GROUND:
                rows[row, node] += sign
    return rows.tocsr()


def _shares(devices: Sequence[Inverter | Load], ports: Sequence[Port]) -> np.ndarray:
    column = {port: index for index, port in enumerate(ports)}
    shares = np.zeros((len(devices), len(ports)))
    for row, device in enumerate(devices):
        for port in device.ports:
            shares[row, column[port]] += 1 / len(device.ports)
    return shares


def _polynomials(loads: Sequence[Load], terms: int) -> tuple[np.ndarray, np.ndarray]:
    """Each load's active and reactive coefficients of |V|⁰, |V|¹ and |V|², as (terms, L)."""
    scale = np.array([load.nominal for load in loads]) ** -np.arange(3.0)[:, None]
    active = np.array([load.zip_p[::-1] for load in loads]).reshape(-1, 3).T
    reactive = np.array([load.zip_q[::-1] for load in loads]).reshape(-1, 3).T
    return (active * scale)[:terms], (reactive * scale)[:terms]
