"""The KKT system with the nodes' voltages kept as unknowns, which makes it sparse.

Its unknowns are the step in x, a mean for each set of inverters that share a connection, the step
y of each row's multiplier, and at each free node the steps v of the voltage and λ of the
multiplier of Kirchhoff's current law. Eliminating all but x gives the K of `DenseKKT`. Islands
share no entry, so each is factorised apart; only the risk and the fairness, of low rank, join them.

The matrix is the Hessian of a sum of products of linear forms in the unknowns. The forms are
fixed (`SparseForms`), and an iterate only changes their coefficients.
"""

from dataclasses import dataclass

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from diffoid._batch import Batched
from diffoid.dispatch.interior.kkt import Curvature, Solve
from diffoid.dispatch.interior.ldl import Factors, Pattern
from diffoid.dispatch.problem import Problem
from diffoid.grid.flow import OperatingPoint, largest
from diffoid.grid.network import Nodes

# Of the pivots of x and y: in prices and mean ratings, and as a share of the diagonal.
_REGULARISATION, _EXACT_REGULARISATION = (1e-9, 1e-14), (1e-12, 3e-16)
_NEGLIGIBLE = 1e-6  # of the diagonal: a column of the risk's factor that adds less is left out
_KEPT_LAYOUTS = 4
_PAIRS = np.triu_indices(3)


class SparseForms:
    """The forms of one system and set of rows, in the order of `SparseKKT`'s coefficients."""

    def __init__(self, problem: Problem) -> None:
        system, network = problem.system, problem.system.row_network
        self.nodes = nodes = network.nodes
        size, variables, free = system.inverters, problem.rest.shape[1], len(nodes.free)
        sets = system.siblings.shape[1]
        self.rows = slice(variables + sets, variables + sets + len(system.rows))
        self.negative = len(system.rows) + 2 * free  # eigenvalues, where K is positive definite
        unknowns = sparse.eye_array(self.rows.stop + 4 * free, format="csr")
        x, means, y = (
            unknowns[:variables],
            unknowns[variables : self.rows.start],
            unknowns[self.rows],
        )
        presumed, curtailment, reactive, loads = own = system.blocks(x)

        # v and λ have no diagonal of their own to pivot on, but their sum and difference have:
        # resistance and inductance both give an admittance a positive real part once turned by 45°.
        first, second = (
            unknowns[start::4] + 1j * unknowns[start + 1 :: 4]
            for start in (self.rows.stop, self.rows.stop + 2)
        )
        balance = np.sqrt(node_impedance(nodes) * system.size)
        voltage = sparse.diags_array(balance) @ (first + second)
        multiplier = sparse.diags_array((-1j) ** 0.5 / balance) @ (first - second)

        power = system.power_rows.T @ sparse.vstack([presumed - curtailment, reactive, loads])
        rise, price = nodes.port_rows @ voltage, nodes.port_rows @ multiplier
        causes = [power, rise, *[rise.conj()] * (len(network.exponents) > 1)]
        ports, causes = rise.shape[0], sparse.vstack(causes, format="csr")
        at_cause = np.arange(causes.shape[0]) % ports
        row = network.bus_rows[:, nodes.free] @ voltage
        terms = [
            (causes, price[at_cause]),
            (row, y),
            (causes, rise[at_cause]),
            (row, row.conj()),
            (row, row),
        ]
        if system.power_terms > 1:
            terms.append((power.tocsr(), rise.conj()[at_cause[: power.shape[0]]]))
        terms += [(x, x), *((own[a], own[b]) for a, b in zip(*_PAIRS, strict=True)), (y, y)]
        levels = problem.level_map
        if levels is None:
            terms.append((presumed, presumed))
        elif levels.count > 1:
            index, weight = (part[0].numpy(force=True) for part in (levels.index, levels.weight))
            level = sparse.csr_array(
                (weight, (index, np.arange(variables))), (levels.count, variables)
            )
            terms.append((level @ x, level @ x))
        setpoints = sparse.vstack([curtailment, reactive])
        unequal = sparse.diags_array(system.siblings.sum(1)) @ setpoints - system.siblings @ means
        terms += [(unequal, unequal), ((nodes.admittance @ voltage).conj(), multiplier)]
        self.constant = np.concatenate(
            [np.full(2 * size, system.sharing_weight / 2), np.ones(free)]
        )
        self.shared = 2 * size
        self.pattern = Pattern(terms)

    @classmethod
    def of(cls, problem: Problem) -> "SparseForms":
        """From the system's cache, as a layer mostly watches the same rows call after call."""
        system, levels = problem.system, problem.level_map
        rows = system.rows.numpy(force=True).tobytes()
        key = system.row_network.nodes, rows, None if levels is None else levels.count
        layout = system.layouts.pop(key, None) or cls(problem)
        system.layouts[key] = layout
        for old in list(system.layouts)[:-_KEPT_LAYOUTS]:
            system.layouts.pop(old, None)
        return layout


def node_impedance(nodes: Nodes) -> np.ndarray:
    """(F,) in pu for each kW: roughly how far an inverter or a load can move each free node."""
    every = sparse.eye_array(len(nodes.idle), format="csr")[nodes.free]
    phases = np.random.default_rng(0).random((nodes.port_rows.shape[0], 4))
    moved = abs(nodes.impedance(every).solved(np.exp(2j * np.pi * phases))).mean(1)
    return np.maximum(moved, 1 / abs(nodes.admittance).sum(1))


@dataclass
class SparseKKT(Batched):
    """See `KKTSolver`. The fields are the coefficients of the network's forms."""

    layout: SparseForms
    response: (
        Tensor  # (B, ·): of conj(current) at each port, to its powers, its rise and conj(rise)
    )
    unit: Tensor  # (B, M), each row's phasor over its magnitude, conjugated
    hessian: Tensor  # (B, ·)
    prices: Tensor  # (B, 1), the size of the multipliers, which the matrix is divided by
    exact: bool

    @classmethod
    def at(
        cls,
        problem: Problem,
        point: OperatingPoint,
        multipliers: tuple[Tensor, Tensor] | None = None,
        sweeps: int | None = None,
    ) -> "SparseKKT":
        """The terms are those of `OperatingPoint.curvature`, with the tangents left as unknowns."""
        uncertain, inverse = problem.system.power_terms > 1, point.inverse_voltage.conj()
        causes = [point.term_factor * inverse[:, None] if uncertain else inverse[:, None]]
        causes += [
            part.conj()[:, None] for part in (point.mirror, point.direct) if part is not None
        ]
        response, unit = torch.cat(causes, 1), point.unit.conj_physical()
        price, by_row = multipliers or (torch.zeros_like(inverse), torch.zeros_like(point.voltage))
        hessian = response * (problem.c_L[:, None] - price.conj())[:, None]
        bend = by_row / (4 * point.voltage)
        rest = [bend, -bend * unit.square()]
        if point.direct is not None:
            along, around = point.load_bend(price)
            hessian[:, -2] += (along - around) / 2 * point.port_unit.conj().square()
            hessian[:, -1] += (along + around) / 2
        if uncertain:
            growth = price.conj()[:, None] * point.term_slope / 2
            hessian[:, :-2] += growth * point.port_unit.conj()[:, None]
            rest.append((growth * point.port_unit[:, None]).flatten(1))
        return cls(
            layout=SparseForms.of(problem),
            response=response.flatten(1),
            unit=unit,
            hessian=torch.cat([hessian.flatten(1), *rest], 1),
            prices=problem.price_scale().maximum(largest(price)[:, None] / 10),
            exact=multipliers is not None and sweeps is None,
        )

    def factorise(self, problem: Problem, curvature: Curvature, running: Tensor) -> Solve:
        system, layout, prices = problem.system, self.layout, self.prices
        variables, weight = problem.rest.shape[1], (curvature.rows / prices).clamp(min=1e-200)
        local, columns, signs = _local_terms(problem, curvature, prices, weight)
        network = torch.cat([-self.response, self.unit], 1)
        stiffest = curvature.diagonal.clone()
        system.by_inverter(stiffest).add_(curvature.inverters.diagonal(0, 1, 2).mT)
        least, share = _EXACT_REGULARISATION if self.exact else _REGULARISATION
        by_x = least / system.size + share * stiffest.abs() / prices
        shift = np.zeros((len(prices), layout.pattern.size))
        shift[:, :variables] = _host(by_x)
        shift[:, layout.rows] = _host(-least * system.size / system.row_scale.square())
        sharing = _host(problem.price_scale() / prices)
        network_, hessian, local_, columns_ = map(
            _host, (network, self.hessian / prices, local, columns)
        )

        def factors_of(row: int, hessian: np.ndarray) -> Factors:
            constant = layout.constant.copy()
            constant[: layout.shared] *= sharing[row]
            coefficients = np.concatenate([network_[row], hessian, local_[row], constant])
            used = columns_[row].any(1)
            return Factors(
                layout.pattern, coefficients, shift[row], columns_[row, used], signs[used]
            )

        factors = {}
        for row in np.flatnonzero(_host(running)).tolist():
            found = factors_of(row, hessian[row])
            if not self.exact and not (found.regular and found.negative == layout.negative):
                self._make_convex(problem, row)
                del found  # hands its solver on
                found = factors_of(row, _host(self.hessian[row] / prices[row]))
            factors[row] = found

        def solve(by_x: Tensor, by_row: Tensor) -> tuple[Tensor, Tensor]:
            right = np.zeros(shift.shape)
            right[:, :variables] = _host(-by_x * problem.free / prices)
            right[:, layout.rows] = _host(-by_row / (prices * weight))
            solution = np.zeros(shift.shape)
            for row, found in factors.items():
                tolerance = 1e-9 if self.exact else 1e-3
                solution[row] = found.solve(right[row], variables, tolerance)
            unknowns = torch.from_numpy(solution).to(by_x.device)
            # The multipliers' own step gives a binding row's tiny change to full precision.
            rise = (unknowns[:, layout.rows] - by_row / prices) / weight
            return unknowns[:, :variables] * problem.free, rise

        return solve

    def _make_convex(self, problem: Problem, row: int) -> None:
        """As `DenseKKT.make_convex`. Only the ratings' discs keep their curvature."""
        system, ports = problem.system, self.response.shape[1]
        bends = slice(ports, ports + 2 * len(system.rows))
        priced = self.hessian[row, bends][: len(system.rows)].real > 0
        is_rating = torch.ones_like(problem.limit_upper[row], dtype=torch.bool)
        system.by_limit(is_rating)["voltage"].fill_(False)
        discs = priced & is_rating[system.rows]
        convex = torch.zeros_like(self.hessian[row])
        convex[:ports] = 0.1 * problem.c_L[row] * self.response[row]
        convex[bends] = torch.where(discs.repeat(2), self.hessian[row, bends], 0)
        self.hessian[row] = convex


def _local_terms(
    problem: Problem, curvature: Curvature, prices: Tensor, weight: Tensor
) -> tuple[Tensor, Tensor, np.ndarray]:
    """The coefficients of the forms in x and y; the part of low rank (B, ·, n); and its signs."""
    size, levels, risk = problem.system.inverters, problem.level_map, curvature.risk
    batch, variables = problem.rest.shape
    halves = prices.new_tensor(np.where(np.equal(*_PAIRS), 0.5, 1.0))[:, None]
    blocks = (curvature.inverters[:, _PAIRS[0], _PAIRS[1]] * halves).flatten(1)
    # A stiff spring holds each variable that is not free.
    diagonal = torch.where(problem.free, curvature.diagonal, 1e100)
    local = [diagonal / (2 * prices), blocks / prices, -0.5 / weight]
    columns = prices.new_zeros(batch, 0, variables)
    if risk is None:
        local.append(prices.new_zeros(batch, size))
    else:
        scale = problem.c_R[:, None] / prices
        if levels is not None and levels.count == 1:  # one level, which all variables share
            factor = risk.dense().clamp(min=0).sqrt()
        else:
            local.append(scale * risk.diagonal / 2)
            floor = risk.diagonal[..., None].clamp(min=1e-200)
            matters = (risk.factor.square() / floor).sum(1, keepdim=True) > _NEGLIGIBLE
            factor = (risk.factor * matters)[:, :, matters.any(0)[0]]
            if factor.shape[2] > factor.shape[1]:  # the rank is no more than the levels
                factor = torch.linalg.qr(factor.mT, mode="r").R.mT
        columns = problem.level_gradient((factor * scale[..., None].sqrt()).mT)
    signs = np.ones(columns.shape[1])
    if curvature.fairness is not None:
        fairness = curvature.fairness.mT / prices[..., None].sqrt()
        setpoints = torch.stack([fairness, torch.zeros_like(fairness)], 2)
        columns = torch.cat([columns, problem.system.from_setpoints(setpoints)], 1)
        signs = np.concatenate([signs, -np.ones(fairness.shape[1])])
    return torch.cat(local, 1), columns * problem.free[:, None], signs


def _host(tensor: Tensor) -> np.ndarray:
    return tensor.numpy(force=True)
