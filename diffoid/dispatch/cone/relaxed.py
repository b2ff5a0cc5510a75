"""The paper's SOCP and SDP relaxations of the network, (13b) to (13e), and their exactness."""

import cvxpy as cp
import numpy as np
import torch
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order
from torch import Tensor

from diffoid._batch import indices
from diffoid.dispatch.cone.grid_model import GridPoint
from diffoid.dispatch.cone.lifting import Lifting
from diffoid.dispatch.cone.program import Draft
from diffoid.dispatch.problem import Problem, Solution, Status
from diffoid.dispatch.system import LIMIT_TOLERANCE, System
from diffoid.grid.circuit import GROUND, Circuit
from diffoid.grid.feeder import internals
from diffoid.grid.flow import magnitude, solve_currents

MAX_CLIQUE = 24  # a solve takes time as its sixth power
_LOSS_TOLERANCE = 1e-6  # of the sum of the ratings


class RelaxedGrid:
    """The cone program holds the whole network, so the local model is zero."""

    exact = True

    def __init__(self, system: System, network: str) -> None:
        circuit = internals(system.feeder).circuit
        _require_expressible(system, circuit, network)
        self._lifting = lifting = Lifting(circuit)
        _require_topology(lifting, circuit, network)
        self._system, self._network = system, network
        self._unit = float(system.rating.mean())
        devices = (*circuit.inverters, *circuit.loads, *circuit.fixed_loads)
        ports = dict.fromkeys(port for device in devices for port in device.ports)  # type: ignore[attr-defined]
        nodes = [node for node, _ in ports]
        self._port_vertex, self._port_square = lifting.vertex[nodes], abs(lifting.idle[nodes]) ** 2
        nodes = [bus.port[0] if bus.port else 0 for bus in circuit.buses]
        self._bus_vertex = lifting.vertex[nodes]
        self._bus_idle = system.network.bus_open.cpu().numpy()
        self._voltage_dependent = len(system.network.fixed_injection) > 1

        starts, ends = np.array(list(lifting.lines)).T
        graph = sparse.csr_array((np.ones(len(starts)), (starts, ends)), (lifting.vertices,) * 2)
        self._parents = breadth_first_order(graph, 0, directed=False)[1].clip(min=0).astype(int)
        self._squares = lifting.squares()
        self._to_parents = lifting.products(list(enumerate(self._parents.tolist())))
        self._losses = sparse.csr_array(lifting.powers().real.sum(0)[None])
        self._cliques = {}
        for order in {len(clique) for clique in lifting.cliques}:
            cliques = (clique for clique in lifting.cliques if len(clique) == order)
            pairs = [(i, j) for clique in cliques for i in clique for j in clique]
            self._cliques[order] = lifting.products(pairs)

    def declare(self, draft: Draft) -> cp.Expression | None:
        lifting, system, unit = self._lifting, self._system, self._unit
        lifted = draft.output("lifted", lifting.size)

        def affine(matrix: sparse.csr_array) -> cp.Expression:
            matrix = matrix.copy()
            matrix.eliminate_zeros()
            return matrix[:, :-1] @ lifted + matrix[:, [-1]].toarray()[:, 0]

        draft.constraints.append(affine(lifting.identities()) == 0)
        powers, ports = lifting.powers()[1:] / unit, len(self._port_vertex)
        gather = sparse.eye_array(lifting.vertices, format="csc")[1:, self._port_vertex]
        directions = system.directions[:, 0].cpu().numpy().T
        for part in "real", "imag":
            injected = sparse.csr_array(getattr(directions, part)) @ draft.powers
            injected += draft.parameter(f"load_{part}", ports)
            if self._voltage_dependent:
                squares = cp.multiply(self._port_square, affine(self._squares[self._port_vertex]))
                injected += cp.multiply(draft.parameter(f"shunt_{part}", ports), squares)
            draft.constraints.append(affine(getattr(powers, part)) == gather @ injected)

        for order in sorted(self._cliques):
            blocks = lifting.blocks(order)
            if order == 2:  # semidefinite of order 2 is a second-order cone
                first, last = affine(blocks[::4].real), affine(blocks[3::4].real)
                across = (affine(2 * blocks[1::4].real), affine(2 * blocks[1::4].imag))
                draft.constraints.append(cp.SOC(first + last, cp.vstack([*across, first - last])))
                continue
            for start in range(0, blocks.shape[0], order**2):
                block = _real_form(blocks[start : start + order**2], order)
                draft.constraints.append(affine(block).reshape((2 * order,) * 2, order="C") >> 0)
        draft.costs.append(draft.parameter("loss_weight") * affine(self._losses / unit)[0])

        rows = system.rows.cpu().numpy()
        if not len(rows):
            return None
        squares = cp.multiply(
            abs(self._bus_idle[rows]) ** 2, affine(self._squares[self._bus_vertex[rows]])
        )
        both, size = cp.hstack([squares, squares]), 2 * len(rows)
        slope, offset = draft.parameter("limit_slope", size), draft.parameter("limit_offset", size)
        return cp.multiply(slope, both) - offset

    def about(self, problem: Problem, x: Tensor, current: Tensor, multipliers: Tensor) -> GridPoint:
        zero, powers = x.new_zeros(()), len(problem.system.directions)
        return GridPoint(
            gradient=torch.zeros_like(x),
            hessian=zero.expand(len(x), powers, powers),
            jacobian=zero.expand(len(x), len(problem.system.rows), powers),
            excess=torch.zeros_like(multipliers),
        )

    def select(self, point: GridPoint, watched: Tensor, multipliers: Tensor) -> Tensor:
        return torch.ones_like(watched)

    def values(self, problem: Problem, point: GridPoint, watched: Tensor) -> dict[str, Tensor]:
        values = {"loss_weight": problem.c_L / problem.price_scale()[:, 0]}
        for name, term in ("load", 0), ("shunt", -1):
            power = problem.load_injection[:, term] / self._unit
            values |= {f"{name}_real": power.real, f"{name}_imag": power.imag}
        # The limits on |V|², scaled to the slope that those on |V| have at their bound.
        lower, upper = problem.row_limits()
        slope = torch.cat([1 / upper, -1 / lower.clamp(min=0.5)], 1).detach()
        slope = slope * problem.system.row_scale.repeat(2) / (2 * self._unit)
        offset = slope * torch.cat([upper, lower], 1).square()
        return values | {"limit_slope": slope, "limit_offset": offset}

    def spread(self, multipliers: Tensor, watched: Tensor) -> Tensor:
        return multipliers

    def with_graph(
        self, problem: Problem, x: Tensor, point: GridPoint, multipliers: Tensor
    ) -> GridPoint:
        return point

    def recover(self, lifted: Tensor) -> dict[str, Tensor]:
        """The voltage, phasor, losses and rank_gap of a `Plan`, from ξ (B, ·)."""
        device = lifted.device
        size = _apply(self._squares, lifted).clamp(min=1e-12).sqrt()
        angle, parents = _apply(self._to_parents, lifted).angle(), self._parents
        while parents.any():  # each pass doubles the path that is summed
            angle = angle + angle[:, torch.as_tensor(parents, device=device)]
            parents = parents[parents]
        vertex = torch.as_tensor(self._bus_vertex, device=device)
        idle = torch.as_tensor(self._bus_idle, device=device)
        fields = {
            "voltage": size[:, vertex] * idle.abs(),
            "phasor": torch.polar(size, angle)[:, vertex] * idle,
            "losses": _apply(self._losses, lifted)[:, 0],
        }
        if self._network == "sdp":
            ratios = []
            for order, products in self._cliques.items():
                blocks = _apply(products, lifted.detach()).unflatten(1, (-1, order, order))
                values = torch.linalg.eigvalsh(blocks)
                ratios.append(values[..., -2] / values[..., -1])
            fields["rank_gap"] = torch.cat(ratios, 1).amax(1).clamp(min=0)
        return fields


def _apply(matrix: sparse.csr_array, lifted: Tensor) -> Tensor:
    """One of the lifting's maps at ξ (B, ·), with a graph."""
    entries = matrix.tocoo()
    rows, columns, values = (
        torch.as_tensor(array, device=lifted.device)
        for array in (entries.row.astype(int), entries.col.astype(int), entries.data)
    )
    terms = torch.nn.functional.pad(lifted, (0, 1), value=1.0)[:, columns] * values
    return terms.new_zeros(len(lifted), matrix.shape[0]).index_add(1, rows, terms)


def _real_form(block: sparse.csr_array, order: int) -> sparse.csr_array:
    """[[Re, -Im], [Im, Re]] row by row. It is semidefinite exactly when the block is."""
    parts = sparse.vstack([block.real, -block.imag, block.imag], format="csr")
    real, negated, imaginary = np.arange(3 * order**2).reshape(3, order, order)
    return parts[np.block([[real, negated], [imaginary, real]]).ravel()]


def _require_expressible(system: System, circuit: Circuit, network: str) -> None:
    def refuse(reason: str) -> None:
        raise ValueError(f'network={network!r} {reason}; use network="ac"')

    loads = (*circuit.loads, *circuit.fixed_loads)
    ports = [port for device in (*circuit.inverters, *loads) for port in device.ports]  # type: ignore[attr-defined]
    ports += [bus.port for bus in circuit.buses if bus.port]
    if not circuit.single_phase or any(second != GROUND for _, second in ports):
        refuse("needs a single-phase feeder, or a balanced one's equivalent, with no neutral wire")
    if len(circuit.source_nodes) == circuit.admittance.shape[0]:
        refuse("has nothing to relax, as every bus is a slack")
    for load in loads:
        if load.ports and (load.zip_p[1] or load.zip_q[1]):
            refuse(f"cannot express load {load.name!r}: a constant current is not linear in V")
        if load.ports and not set(load.exponents or ()) <= {0, 2}:
            refuse(f"cannot express load {load.name!r}: its voltage exponents are not 0 or 2")
    if len(system.limits) > 1:
        refuse(f"cannot keep a limit on the {system.limits[1].name}")
    if system.directions[:, 1:].any():
        refuse("cannot express loads that are both uncertain and voltage-dependent")


def _require_topology(lifting: Lifting, circuit: Circuit, network: str) -> None:
    widest = max(lifting.cliques, key=len)
    if network == "socp" and len(widest) > 2:
        on_loop = (
            bus for bus in circuit.buses if bus.port and lifting.vertex[bus.port[0]] == widest[-1]
        )
        where = next((f" through bus {bus.name!r}" for bus in on_loop), "")
        raise ValueError(
            f"network='socp' needs a radial feeder, but this one has a loop, or a path between two "
            f'slacks,{where}; use network="sdp" or "ac"'
        )
    if len(widest) > MAX_CLIQUE:
        raise ValueError(
            f"network='sdp' needs a block of {len(widest)} buses for this feeder's meshes, and "
            f'the limit is {MAX_CLIQUE}; use network="ac"'
        )


@torch.no_grad()
def check_exactness(problem: Problem, solution: Solution) -> None:
    """Set `relaxation_gap`, and mark and explain the solved elements that are inexact."""
    system, relaxed = problem.system, solution.overrides
    current, flowing = solve_currents(system.network, problem.injection(solution.x))
    voltage = magnitude(system.network.bus_phasor(current)) * system.network.supplied
    gap = relaxed["losses"] - system.network.losses(current)
    relaxed["relaxation_gap"] = gap
    exact = flowing & (gap.abs() <= _LOSS_TOLERANCE * system.rating.sum())
    exact &= (voltage - relaxed["voltage"]).abs().amax(1) <= LIMIT_TOLERANCE / 2
    for row in indices((solution.status == Status.SOLVED) & ~exact).tolist():
        effect = _effect(problem, voltage[row], relaxed["voltage"][row], bool(flowing[row]))
        solution.status[row] = Status.INEXACT
        solution.notes[row] = (
            f"the relaxation invents {float(gap[row]):.3g} kW of losses, because "
            f'{_cause(problem, solution, row)}; {effect}; use network="ac"'
        )


def _cause(problem: Problem, solution: Solution, row: int) -> str:
    burning = float(problem.c_L[row])
    curtailing = float(
        (problem.system.split(problem.linear).curtailment + problem.group)[row].max()
    )
    if not burning:
        return "losses cost nothing at c_L = 0"
    if not (solution.row_price[row] > 1e-6 * problem.price_scale()[row]).any():
        return "its V is not of rank one"
    if burning < curtailing:
        return (
            f"burning a kW in the lines costs c_L = {burning:g} and curtailing it costs "
            f"c_P + c_z = {curtailing:g}"
        )
    return "a V that is not of rank one lowers the voltage for less than the inverters can"


def _effect(problem: Problem, voltage: Tensor, relaxed: Tensor, flowing: bool) -> str:
    if not flowing:
        return "on the real network the voltage collapses"
    bus = int((voltage - relaxed).abs().argmax())
    return (
        f"on the real network bus {problem.system.feeder.bus_names[bus]!r} is at "
        f"{float(voltage[bus]):.6f} pu and not {float(relaxed[bus]):.6f} pu"
    )
