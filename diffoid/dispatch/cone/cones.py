"""The derivative of the projection Π on the dual cones. It is block diagonal."""

from collections.abc import Callable
from typing import TypeAlias

import clarabel
import numpy as np
from scipy import sparse

ZERO, POS, SOC = clarabel.ZeroConeT, clarabel.NonnegativeConeT, clarabel.SecondOrderConeT
PSD, EXP = clarabel.PSDTriangleConeT, clarabel.ExponentialConeT

Cones: TypeAlias = tuple[tuple[type, int, int], ...]
"""Runs of like cones in the order of the rows: Clarabel's class, the size, and how many."""

_STEEPEST = 1e30  # rays of the exponential cone with a larger |ρ| are its edges
_BISECTIONS = 60


def projection_slope(cones: Cones, v: np.ndarray) -> sparse.csr_array:
    """The derivative (m, m) of Π at v (m,)."""
    values, columns, widths, start = [], [], [], 0
    for kind, size, count in cones:
        width = size * (size + 1) // 2 if kind is PSD else size if kind in (SOC, EXP) else 1
        rows = start + np.arange(size if kind in (ZERO, POS) else count * width).reshape(-1, width)
        with np.errstate(all="ignore"):  # each formula is also evaluated where it is not used
            values.append(_SLOPES[kind](v[rows]).ravel())
        columns.append(rows.repeat(width, 0).ravel())
        widths.append(np.full(rows.size, width))
        start += rows.size
    starts = np.concatenate([[0], *widths]).cumsum()
    return sparse.csr_array((np.concatenate(values), np.concatenate(columns), starts), (start,) * 2)


def _outer(vectors: np.ndarray) -> np.ndarray:
    return vectors[:, :, None] * vectors[:, None]


def _second_order(v: np.ndarray) -> np.ndarray:
    """1 along the nearest ray, 0 along its normal, and a share in between around the axis."""
    height, radius = v[:, :1], np.linalg.norm(v[:, 1:], axis=1, keepdims=True)
    outward = np.nan_to_num(v[:, 1:] / radius)
    ray, normal = (np.hstack([np.full_like(height, sign), outward]) for sign in (1, -1))
    share = np.nan_to_num((1 + height / radius) / 2).clip(0, 1)[..., None]
    identity = np.eye(v.shape[1])
    curved = share * (identity - _outer(normal) / 2) + (1 - share) * _outer(ray) / 2
    return np.where((abs(height) < radius)[..., None], curved, share * identity)


def _semidefinite(v: np.ndarray) -> np.ndarray:
    """Divided differences of max(λ, 0), in the basis of the eigenvectors' products."""
    order = int(np.sqrt(2 * v.shape[1]))
    i, j = np.tril_indices(order)
    scale, matrix = np.where(i == j, np.sqrt(0.5), 1), np.zeros((len(v), order, order))
    matrix[:, i, j] = v / scale
    values, vectors = np.linalg.eigh(matrix)
    first, second = vectors[:, i], vectors[:, j]
    basis = (first[..., i] * second[..., j] + first[..., j] * second[..., i]) * _outer(scale[None])
    kept, sizes = values.clip(min=0), abs(values)
    share = np.nan_to_num((kept[:, i] + kept[:, j]) / (sizes[:, i] + sizes[:, j]))
    return (basis * share[:, None]) @ basis.mT


def _exponential(v: np.ndarray) -> np.ndarray:
    """By Moreau, Π(v) is v plus the projection of -v on the cone s exp(r / s) ≤ t.

    Outside that cone and its polar, -v = a (ρ, 1, exp ρ) + b (1, 1 - ρ, -exp -ρ) with a, b > 0: a
    ray and its normal. Near an edge exp ρ overflows, so both are kept as unit vectors.
    """
    r, s, t = -v.T
    low = np.fmax(np.where(r > 0, 1 - s / r, np.nan), np.where(s < 0, r / s, -np.inf))
    high = np.fmin(np.where(r < 0, 1 - s / r, np.nan), np.where(s > 0, r / s, np.inf))
    low, high = (np.arcsinh(end.clip(-_STEEPEST, _STEEPEST)) for end in (low, high))
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        rho = np.sinh(middle)
        up, down = np.exp(rho.clip(max=0)), np.exp(-rho.clip(min=0))
        height = ((rho - 1) * r + s) * up**2 - (r - rho * s) * down**2
        above = height > t * (rho**2 - rho + 1) * up * down
        low, high = np.where(above, low, middle), np.where(above, middle, high)
    pair = np.array([[rho * down, down, up], [up, (1 - rho) * up, -down]]).transpose(0, 2, 1)
    lengths = np.linalg.norm(pair, axis=2)
    ray, normal = pair = pair / lengths[..., None]
    along, away = (-v * pair).sum(2).clip(min=0)
    bend = np.exp(rho) * (lengths[0] / lengths[1]) ** 3
    share = np.nan_to_num(along / (along + away * bend))
    slope = _outer(normal) + (1 - share)[:, None, None] * _outer(np.cross(ray, normal))
    face = (r <= 0) & (s <= 0)
    slope[face] = np.eye(3) * np.stack([r > 0, s <= 0, t <= 0], 1)[face, None]
    slope[(s > 0) & (t > 0) & (r <= s * np.log(t / s))] = 0
    slope[(r > 0) & (t < 0) & (s <= r * (1 + np.log(-t / r)))] = np.eye(3)
    return slope


_SLOPES: dict[type, Callable[[np.ndarray], np.ndarray]] = {
    ZERO: np.ones_like,
    POS: lambda v: np.heaviside(v, 0.5),
    SOC: _second_order,
    PSD: _semidefinite,
    EXP: _exponential,
}
