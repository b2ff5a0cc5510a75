"""From a network to the arrays of `kernels.scenario_flows`, and that kernel as a torch function."""

from typing import Any

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from diffoid._compiled import arrays
from diffoid.dispatch.margins.kernels import Wiring, scenario_flows
from diffoid.grid.network import Network

_CACHED_CELLS = 40_000  # times lanes
_LEAST_LANES, _MOST_LANES = 32, 96  # fewer would not fill the processor's vectors well


def wiring_of(network: Network, factor_row: np.ndarray, branch_row: np.ndarray) -> Wiring:
    connections, own = network.connections, network.connections.inverter_share
    shares = tuple(
        (share.row.astype(np.uint32), share.col.astype(np.uint32), share.data.astype(float))
        for each in (own, own, -connections.load_p_share, -connections.load_q_share)
        for share in [sparse.coo_array(each)]
    )
    to_ports = _assignments(network, connections.port_rows)
    to_rows = _assignments(network, network.bus_rows)
    fixed, exponents, port_open, row_open = arrays(
        network.fixed_injection, network.exponents, network.port_open, network.bus_open
    )
    cell_count = 1 + int(max(to_ports[0].max(), to_rows[0].max()))
    maps = to_ports, to_rows, cell_count, factor_row, branch_row
    return Wiring(shares, fixed, exponents, port_open, row_open, *maps)


class CompiledValues(torch.autograd.Function):
    """(`rows`, S) from p, q, load_p and load_q, each (S, ·)."""

    @staticmethod
    def forward(ctx: Any, wiring: Wiring, rows: int, *powers: Tensor) -> Tensor:
        ctx.wiring = wiring
        ctx.save_for_backward(*powers)
        none = tuple(np.empty((0, 0)) for _ in powers)
        return torch.from_numpy(_run(wiring, powers, rows, none[0], none))

    @staticmethod
    def backward(ctx: Any, seeds: Tensor) -> tuple[Tensor | None, ...]:
        gradients = tuple(np.zeros(power.shape) for power in ctx.saved_tensors)
        _run(
            ctx.wiring, ctx.saved_tensors, len(seeds), np.array(seeds.numpy(), order="C"), gradients
        )
        return None, None, *map(torch.from_numpy, gradients)


def _run(wiring: Wiring, powers: tuple[Tensor, ...], rows: int, *backward: Any) -> np.ndarray:
    count = len(powers[0])
    lanes = min(max(_CACHED_CELLS // wiring.cell_count, _LEAST_LANES), _MOST_LANES, count)
    values = np.empty((rows, count))
    scenario_flows(-(-count // lanes), lanes, wiring, tuple(arrays(*powers)), values, *backward)
    return values


def _assignments(network: Network, rows: sparse.csr_array) -> tuple[np.ndarray, ...]:
    """From the ports' currents to `rows` @ V: by sparse factors, or directly if that is cheaper."""
    factored, ports = network.nodes.impedance(rows).assignments, len(network.port_open)
    if len(factored[-1]) + 2 * len(factored[0]) < rows.shape[0] * ports:
        return factored
    matrix = sparse.csr_array(network.nodes.dense_impedance(rows))
    parts = ports + np.arange(rows.shape[0]), matrix.indptr, matrix.indices
    return *(part.astype(np.uint32) for part in parts), matrix.data
