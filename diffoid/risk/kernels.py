"""Compiled twins of the passes over scenarios. Each names its torch code, and fills its outputs."""

import math

import numpy as np
from numpy import ndarray

from diffoid._compiled import batch_kernel, subroutine

_MAX_STEPS = 100


@subroutine
def _hinge(position: float) -> tuple[float, float, float]:
    """`unit_hinge`."""
    inside = min(max(position, 0.0), 1.0)
    bump = inside - inside * inside
    slope = inside * (inside + 2 * bump)
    return slope * (position - 0.5) + 1.5 * bump * bump, slope, bump


@subroutine
def _shares(values: ndarray, rest: float, alpha: float, width: float) -> tuple[float, float, float]:
    """The sums of `_hinge` at `values - alpha`, and at `rest` more values that are zero."""
    scale = 0.5 / width
    value, slope, bump = _hinge(0.5 - alpha * scale)
    value, slope, bump = rest * value, rest * slope, rest * bump
    for k in range(len(values)):
        parts = _hinge((values[k] - alpha) * scale + 0.5)
        value, slope, bump = value + parts[0], slope + parts[1], bump + parts[2]
    return value, slope, bump


@subroutine
def _threshold(values: ndarray, rest: float, mass: float, width: float) -> float:
    """`smooth_threshold` of one instance, by Newton's method within a bracket."""
    low = high = 0.0 if rest else values[0]
    for value in values:
        low, high = min(low, value), max(high, value)
    low, high = low - width, high + width
    alpha = (low + high) / 2
    for _ in range(_MAX_STEPS):
        _, share, bump = _shares(values, rest, alpha, width)
        if abs(share - mass) <= 1e-12 * mass:
            break
        low, high = (alpha, high) if share > mass else (low, alpha)
        newton = alpha + (share - mass) * width / (3 * bump)
        if newton == alpha:
            break
        alpha = newton if low < newton < high else (low + high) / 2
    # In a gap between two values any α will do. Take its middle.
    above, below = math.inf, 0.0 if rest and alpha > 0 else -math.inf
    for value in values:
        above, below = (min(above, value), below) if value > alpha else (above, max(below, value))
    in_gap = 2 * width < above - below < math.inf and mass == math.floor(mass)
    if in_gap and _shares(values, rest, (above + below) / 2, width)[1] == mass:
        return (above + below) / 2
    return alpha


@subroutine
def _surplus(
    scenarios: ndarray, weight: ndarray, level: ndarray, inner: ndarray, surplus: ndarray
) -> None:
    """The smoothed surplus (K,) of one instance's tail (R, K)."""
    for k in range(len(surplus)):
        surplus[k] = 0.0
    for r in range(len(scenarios)):
        scale, start, size = 0.5 / inner[r], level[r] - inner[r], 2 * weight[r] * inner[r]
        for k in range(len(surplus)):
            surplus[k] += size * _hinge((scenarios[r, k] - start) * scale)[0]


@batch_kernel
def threshold(
    first: int,
    last: int,
    values: ndarray,
    rest: float,
    mass: ndarray,
    width: ndarray,
    alpha: ndarray,
) -> None:
    """`smooth_threshold`."""
    for b in range(first, last):
        alpha[b, 0] = _threshold(values[b], rest, mass[b, 0], width[b, 0])


@batch_kernel
def tail_model(
    first: int,
    last: int,
    scenarios: ndarray,
    weight: ndarray,
    mass: ndarray,
    anchor: ndarray,
    level: ndarray,
    inner: ndarray,
    outer: ndarray,
    rest: float,
    anchor_weight: float,
    outputs: tuple[ndarray, ...],
) -> None:
    """`Tail.model`."""
    value, gradient, diagonal, factor, used = outputs
    _, levels, kept = scenarios.shape
    surplus, share, root = np.empty(kept), np.empty(kept), np.empty(kept)
    for b in range(first, last):
        _surplus(scenarios[b], weight[b], level[b], inner[b], surplus)
        count, width = mass[b, 0], outer[b, 0]
        alpha = _threshold(surplus, rest, count, width)
        above, shares, density = _shares(surplus, rest, alpha, width)
        density += 1e-300
        value[b], used[b] = alpha + 2 * width * above / count, 0
        miss, bend = (shares - count) / density, 3 / (width * count)
        for k in range(kept):
            above, slope, bump = _hinge((surplus[k] - alpha) * (0.5 / width) + 0.5)
            share[k], root[k] = (slope - bump * miss) / count, math.sqrt(bump * bend)
            used[b] += above * surplus[k] != 0
        rest_root = math.sqrt(rest * _hinge(0.5 - alpha * (0.5 / width))[2] * bend)

        for r in range(levels):
            scale, start = 0.5 / inner[b, r], level[b, r] - inner[b, r]
            pull = stiffness = mean = 0.0
            for k in range(kept):
                _, slope, bump = _hinge((scenarios[b, r, k] - start) * scale)
                factor[b, r, k] = slope
                pull += share[k] * slope
                stiffness += share[k] * bump
                mean += root[k] * root[k] * slope
            mean, own = mean / (bend * density), weight[b, r]
            for k in range(kept):
                factor[b, r, k] = (factor[b, r, k] - mean) * root[k] * own
            factor[b, r, kept] = -mean * rest_root * own
            held, slope, bump = _hinge((anchor[b, r] - start) * scale)
            value[b] += anchor_weight * own * held / scale
            gradient[b, r] = -own * (pull + anchor_weight * slope)
            diagonal[b, r] = 6 * own * scale * (max(stiffness, 0.0) + anchor_weight * bump)


@batch_kernel
def tail_pull_back(
    first: int,
    last: int,
    scenarios: ndarray,
    weight: ndarray,
    mass: ndarray,
    anchor: ndarray,
    level: ndarray,
    inner: ndarray,
    outer: ndarray,
    rest: float,
    anchor_weight: float,
    seed: ndarray,
    outputs: tuple[ndarray, ...],
) -> None:
    """The backward pass of `Tail.gradient` from `seed` (B, R), to the first seven arguments."""
    by_scenario, by_weight, by_mass, by_anchor, by_level, by_inner, by_outer = outputs
    _, levels, kept = scenarios.shape
    # One more column stands for the scenarios outside the tail.
    surplus, share, by_share = np.zeros(kept + 1), np.empty(kept + 1), np.empty(kept + 1)
    density, by_surplus = np.empty(kept + 1), np.empty(kept + 1)
    for b in range(first, last):
        count, width = mass[b, 0], outer[b, 0]
        _surplus(scenarios[b], weight[b], level[b], inner[b], surplus[:kept])
        alpha = _threshold(surplus[:kept], rest, count, width)
        nearest, total, miss = math.inf, 0.0, -count
        for k in range(kept + (rest > 0)):
            nearest = min(nearest, abs(surplus[k] - alpha))
        for k in range(kept + 1):
            _, share[k], bump = _hinge((surplus[k] - alpha) * (0.5 / width) + 0.5)
            density[k] = bump + 1e-12 * (abs(surplus[k] - alpha) <= nearest * (1 + 1e-6))
            repeats, by_share[k] = 1.0 if k < kept else rest, 0.0
            total, miss = total + repeats * density[k], miss + repeats * share[k]
        for r in range(levels):
            scale, start = 0.5 / inner[b, r], level[b, r] - inner[b, r]
            pull = -weight[b, r] * seed[b, r] / count
            for k in range(kept):
                by_share[k] += pull * _hinge((scenarios[b, r, k] - start) * scale)[1]

        mean = held = widening = 0.0
        for k in range(kept):
            share[k] = (share[k] - density[k] / total * miss) / count
            mean, held = mean + density[k] / total * by_share[k], held + share[k] * by_share[k]
        for k in range(kept + 1):
            offset = (surplus[k] - alpha) * (0.5 / width)
            by_surplus[k] = (by_share[k] - mean) * _hinge(offset + 0.5)[2] * (3 / width)
            widening -= 2 * by_surplus[k] * offset * (1.0 if k < kept else rest)
        by_mass[b, 0], by_outer[b, 0] = mean - held, widening

        for r in range(levels):
            scale, start, own = 0.5 / inner[b, r], level[b, r] - inner[b, r], weight[b, r]
            pull = -6 * own * seed[b, r] * scale
            position = (anchor[b, r] - start) * scale
            _, slope, bump = _hinge(position)
            by_anchor[b, r] = moved = anchor_weight * pull * bump
            slopes, spread, values = anchor_weight * slope, moved * (position - 0.5), 0.0
            for k in range(kept):
                position = (scenarios[b, r, k] - start) * scale
                value, slope, bump = _hinge(position)
                by_scenario[b, r, k] = change = pull * share[k] * bump + own * by_surplus[k] * slope
                moved, spread = moved + change, spread + change * (position - 0.5)
                slopes, values = slopes + share[k] * slope, values + by_surplus[k] * value
            by_level[b, r], by_inner[b, r] = -moved, 2 * (own * values - spread)
            by_weight[b, r] = values / scale - seed[b, r] * slopes


@batch_kernel
def exact_surplus(
    first: int, last: int, scenarios: ndarray, level: ndarray, weight: ndarray, surplus: ndarray
) -> None:
    """`Ensemble.surplus` with no widths."""
    _, count, levels = scenarios.shape
    for b in range(first, last):
        for s in range(count):
            total = 0.0
            for r in range(levels):
                total += weight[b, r] * max(scenarios[b, s, r] - level[b, r], 0.0)
            surplus[b, s] = total


@batch_kernel
def smooth_surplus(
    first: int,
    last: int,
    scenarios: ndarray,
    offset: ndarray,
    scale: ndarray,
    weight: ndarray,
    surplus: ndarray,
) -> None:
    """`Ensemble.surplus`, where a scenario's position on its hinge is offset + scale · scenario."""
    _, count, levels = scenarios.shape
    for b in range(first, last):
        for s in range(count):
            total = 0.0
            for r in range(levels):
                total += weight[b, r] * _hinge(offset[b, r] + scale[b, r] * scenarios[b, s, r])[0]
            surplus[b, s] = total


@batch_kernel
def moments(
    first: int, last: int, scenarios: ndarray, weight: ndarray, total: ndarray, columns: ndarray
) -> None:
    """`_moments`. `columns` (3, B, R) starts at zero, and takes the mean, square and top."""
    _, count, levels = scenarios.shape
    for b in range(first, last):
        mean, square, top = columns[0, b], columns[1, b], columns[2, b]
        for r in range(levels):
            top[r] = scenarios[b, 0, r]
        for s in range(count):
            weighted = 0.0
            for r in range(levels):
                shifted = scenarios[b, s, r] - scenarios[b, 0, r]
                weighted += weight[b, r] * shifted
                mean[r] += shifted
                square[r] += shifted * shifted
                top[r] = max(top[r], scenarios[b, s, r])
            total[b, s] = weighted
        for r in range(levels):
            mean[r], square[r] = mean[r] / count, square[r] / count


@batch_kernel
def moments_gradient(
    first: int, last: int, scenarios: ndarray, by_total: ndarray, columns: ndarray, result: ndarray
) -> None:
    """`_add_moments_gradient`."""
    ties = np.empty(scenarios.shape[2])
    _, count, levels = scenarios.shape
    for b in range(first, last):
        by_inner, mean, weight = columns[b, 0], columns[b, 1], columns[b, 2]
        top, by_top = columns[b, 3], columns[b, 4]
        for r in range(levels):
            ties[r] = 0.0
        for s in range(count):
            for r in range(levels):
                ties[r] += scenarios[b, s, r] == top[r]
        for r in range(levels):
            ties[r] = by_top[r] / ties[r]
        for s in range(count):
            shared = by_total[b, s]
            for r in range(levels):
                own = scenarios[b, s, r]
                smooth = (own - mean[r]) * by_inner[r] + shared * weight[r]
                result[b, s, r] += smooth + (ties[r] if own == top[r] else 0.0)
