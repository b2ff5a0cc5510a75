"""Each bus's voltage base: the script's own, checked against its transformers, or else theirs."""

import math
import statistics
import warnings
from collections import defaultdict
from collections.abc import Iterator

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from diffoid.grid.circuit import FeederError
from diffoid.grid.readers.common import some
from diffoid.grid.readers.opendss.model import Element, SolvedScript, bus_of
from diffoid.grid.readers.opendss.rules import BRANCHES, WINDINGS
from diffoid.grid.readers.opendss.services import STRAY_VOLTS

_FIT = 1.101  # a winding may be wound this far above or below its level, as 440 V is for 400 V
_ROOT_3 = math.sqrt(3)


def node_bases(
    model: SolvedScript, idle: np.ndarray, deltas: dict[str, float], *, listed: bool
) -> np.ndarray:
    """(nodes,) in volts to ground.

    Args:
        idle: (nodes,) the complex volts with no device connected.
        deltas: the idle volts between the phases of each delta bus. Its base is theirs over √3.
        listed: whether the script gives bases of its own. If not, OpenDSS's defaults may be there.
    """
    index = {bus: row for row, bus in enumerate(model.bases)}
    buses = np.array([index[bus_of(node)] for node in model.nodes])
    names, given = np.array(list(index)), np.array(list(model.bases.values()))
    highest = np.zeros(len(names))
    np.maximum.at(highest, buses, abs(idle))
    live = highest > STRAY_VOLTS
    across = np.array([deltas.get(name, 0.0) for name in index])
    highest = np.where(across > 0, across / _ROOT_3, highest)
    rated = _rated_levels(model, np.append(idle, 0), buses, given, across)
    # OpenDSS picks a base by the voltage to ground, which says nothing about a delta.
    given = np.where((across > 0) & (abs(given / rated - 1) > _FIT - 1), 0.0, given)
    missing = ~(given > 0)
    with np.errstate(divide="ignore"):
        off = np.maximum(rated / given, given / rated)
    misfit = live & ~missing & (off > (_FIT if listed else 1.01))
    # OpenDSS gives a bus the nearest listed base, however far off that is.
    replaced = misfit & ~(_is_near(highest, given) & listed)
    bases = np.where(missing | replaced, np.where(np.isnan(rated), 1000.0, rated), given)
    if (wrong := np.flatnonzero(live & ~_is_near(highest, bases))).size:
        bus = wrong[0]
        raise FeederError(
            f"bus {str(names[bus])!r} is at {highest[bus]:.0f} V with no load, or "
            f"{highest[bus] / bases[bus]:.2g} pu; check the kV of its transformer, and list its "
            "level in `Set VoltageBases`"
        )
    cases = defaultdict(list)
    for bus in np.flatnonzero(misfit & listed):
        cases[_line_kv(given[bus]), _line_kv(rated[bus]), replaced[bus]].append(names[bus])
    for (base, fitting, taken), where in cases.items():
        effect = "diffoid takes that" if taken else "until then, its voltages in pu mislead"
        warnings.warn(
            f"the voltage base of bus {some(where)}, {base} kV line to line, does not fit its "
            f"transformer; {fitting} would, in `Set VoltageBases`, and {effect}",
            stacklevel=2,
        )
    return bases[buses]


def _is_near(volts: np.ndarray, bases: np.ndarray) -> np.ndarray:
    return (0.5 * bases < volts) & (volts < 2 * bases)


def _line_kv(volts: float) -> str:
    kv = _ROOT_3 * volts / 1000
    return f"{kv:.3g}" if kv < 10 else f"{kv:.4g}"


def _rated_levels(
    model: SolvedScript, idle: np.ndarray, buses: np.ndarray, given: np.ndarray, across: np.ndarray
) -> np.ndarray:
    """(buses,) the volts to ground that the sources and windings on each voltage level are for.

    It is NaN where there is none. `idle` ends with a 0 for the ground.
    """
    level = _levels(model, idle, buses, len(given))
    claims: dict[int, list[tuple[float, float]]] = defaultdict(list)
    for element in model.enabled("vsource", *WINDINGS):
        for node, kva, volts in _ratings(element, idle, across[buses]):
            claims[level[buses[node]]].append((kva, volts))
    rated = np.full(len(given), np.nan)
    for each, found in claims.items():
        # A substation's winding is often wound high, so the many service transformers outvote it.
        usual = statistics.median_low(volts for _, volts in found)
        rated[each] = max(c for c in found if c[0] == math.inf or abs(c[1] / usual - 1) < 0.01)[1]
    # A bus that is added after `CalcVoltageBases` takes the base of its neighbours.
    known = np.zeros(len(given))
    np.maximum.at(known, level, np.where(abs(given / rated[level] - 1) < _FIT - 1, given, 0))
    return np.where((given > 0) | (known[level] == 0), rated[level], known[level])


def _levels(model: SolvedScript, idle: np.ndarray, buses: np.ndarray, size: int) -> np.ndarray:
    """(buses,) a label that those share which no transformer parts, other than a regulator."""
    links = []
    for branch in model.enabled(*BRANCHES):
        if branch.kind not in WINDINGS or _is_regulator(branch):
            live = abs(idle[branch.nodes]).max(1) > STRAY_VOLTS
            ends = buses[branch.nodes.max(1)[live]]
            links += [(ends[0], end) for end in ends[1:]]
    pairs = np.array(links, int).reshape(-1, 2).T
    graph = sparse.csr_array((np.ones(len(links)), pairs), shape=(size, size))
    return connected_components(graph, directed=False)[1]


def _is_regulator(transformer: Element) -> bool:
    conns = transformer.words("conns")
    one_rating = len(set(transformer.numbers("kvs"))) == 1
    return one_rating and (transformer.phases > 1 or len(set(conns)) == 1)


def _ratings(
    element: Element, idle: np.ndarray, across: np.ndarray
) -> Iterator[tuple[int, float, float]]:
    """A node, the kVA and the rated volts to ground of a source, or of each live winding.

    `across` (nodes,) is the idle voltage between the phases on a delta, and else 0.
    """
    if element.kind == "vsource":
        terminals = [(element.nodes[0], math.inf, element.number("basekv"))]
        # OpenDSS spaces a source's phases evenly, and basekv is between two neighbours.
        share = 0.5 / math.sin(math.pi / element.phases) if element.phases > 1 else 1.0
    elif _is_regulator(element):
        return
    else:
        kvas, kvs = element.numbers("kvas"), element.numbers("kvs")
        terminals, share = list(zip(element.nodes, kvas, kvs, strict=True)), 1 / _ROOT_3
    for nodes, kva, kv in terminals:
        volts = idle[nodes]
        if not (abs(volts).max() > STRAY_VOLTS and kv > 0):
            continue
        if element.kind != "vsource" and element.phases == 1:
            # It runs from a phase to the neutral, to another phase, or to the opposite leg.
            found = abs(volts).max() / max(abs(volts[0] - volts[1]), 1e-9)
            share = min((1.0, 1 / _ROOT_3, 0.5), key=lambda option: abs(option - found))
            if whole := across[nodes.max()]:  # it is a side of the delta, half of one, or a ray
                found = whole / _ROOT_3 / max(abs(volts[0] - volts[1]), 1e-9)
                share = min((1 / _ROOT_3, 2 / _ROOT_3, 1.0), key=lambda option: abs(option - found))
        yield int(nodes.max()), kva, 1000 * kv * share
