"""An OpenDSS script as a circuit with a node for each conductor."""

import itertools
import math
import warnings
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import TypeAlias

from diffoid.grid.circuit import GROUND, Bus, Circuit, Port
from diffoid.grid.readers.common import ReadOptions, some, warn_of_narrowed_plans, with_storage
from diffoid.grid.readers.opendss import devices
from diffoid.grid.readers.opendss.distances import positions, read_links, spans
from diffoid.grid.readers.opendss.engine import solve_script
from diffoid.grid.readers.opendss.grid import NodeGrid, read_branches, read_grid
from diffoid.grid.readers.opendss.inverter_control import with_inverter_controls
from diffoid.grid.readers.opendss.model import SolvedScript, bus_of
from diffoid.grid.readers.opendss.regulators import read_regulators
from diffoid.grid.readers.opendss.script.reader import Script
from diffoid.grid.readers.opendss.set_points import ScriptState

_LAST_PHASE = 3  # by custom, a neutral has a higher number
_ROOT_3 = math.sqrt(3)

_Voltage: TypeAlias = tuple[str, Port | None, float]
"""The end of its name, the nodes that it lies between, and its nominal size in pu."""


def opendss_circuit(path: Path, options: ReadOptions) -> Circuit:
    model, script = solve_script(path)
    model.check_properties()
    devices.require_all_or_none_open(model)
    grid = read_grid(model, bases_listed="voltagebases" in script.options)
    inverters = tuple(devices.inverters(model, grid, options.min_power_factor))
    units = tuple(devices.storage(model, grid))
    loads = with_storage(tuple(devices.loads(model, grid)), units)
    fixed_loads = tuple(devices.generators(model, grid))
    model.require_convergence()  # last, since an element's own error says more
    if unsupplied := devices.unsupplied(model, grid):
        warnings.warn(
            f"{path.name}: no supply reaches {some(unsupplied)}, so their power has no effect",
            stacklevel=4,
        )
    links = read_links(model)
    hosts = {port[0] for group in (inverters, loads) for host in group for port in host.ports}
    circuit = Circuit(
        admittance=grid.admittance,
        source_nodes=grid.index[len(grid.names) :],
        source_voltage=grid.source_voltage,
        buses=tuple(_buses(model, script, grid, options)),
        inverters=inverters,
        loads=loads,
        fixed_loads=fixed_loads,
        storage=tuple(unit.name for unit in units),
        positions=positions(script.coordinates, links, grid, hosts),
        spans=spans(links, grid),
        single_phase=False,
        branches=read_branches(model, grid),
        regulators=read_regulators(model, grid, options.live),
        live=options.live,
        origin=ScriptState.of(model),
        min_power_factor=options.min_power_factor,
    )
    circuit = with_inverter_controls(circuit, model, grid)
    warn_of_narrowed_plans(circuit.inverters)
    devices.warn_of_unequal_limits(circuit.inverters)
    devices.warn_of_cut_out(model)
    return circuit


def _buses(
    model: SolvedScript, script: Script, grid: NodeGrid, options: ReadOptions
) -> Iterator[Bus]:
    """The voltages that customers get, bus by bus."""
    v_min, v_max = (
        limit if option in script.options else math.nan
        for option, limit in zip(("normvminpu", "normvmaxpu"), model.limits, strict=True)
    )
    node_of = {name: node for node, name in enumerate(grid.names)}
    for bus, names in itertools.groupby(model.nodes_by_bus, bus_of):
        nodes = {int(name.rpartition(".")[2]): node_of[name] for name in names}
        voltages = _between_phases if bus in grid.deltas.across else _against_neutral
        for name, port, nominal in voltages(nodes, grid):
            ports = [(grid.node(port[0]), grid.node(port[1]))] if port else []
            yield replace(options.bus(f"{bus}.{name}", ports, v_min, v_max), nominal=nominal)


def _against_neutral(nodes: dict[int, int], grid: NodeGrid) -> Iterator[_Voltage]:
    """Each phase, against its bus's neutral if there is one, and else against ground."""
    others = [n for n, node in nodes.items() if n > _LAST_PHASE and not grid.live[node]]
    neutral = next((nodes[n] for n in sorted(others) if grid.wired[nodes[n]]), GROUND)
    for number, node in nodes.items():
        if number not in others:
            yield str(number), (node, neutral) if grid.live[node] else None, 1.0


def _between_phases(nodes: dict[int, int], grid: NodeGrid) -> Iterator[_Voltage]:
    """The sides of a delta, and the two legs of one that is grounded at the middle of a side."""
    phases = sorted(number for number, node in nodes.items() if grid.live[node])
    earths = [node for _, node in sorted(nodes.items()) if grid.fed[node] and not grid.live[node]]
    sides = list(itertools.combinations(phases, 2))
    if len(phases) == 3:
        sides = list(itertools.pairwise([*phases, phases[0]]))
    for number, node in sorted(nodes.items()):
        if share := grid.deltas.to_ground.get(node):
            yield str(number), (node, earths[0] if earths else GROUND), share * _ROOT_3
        elif number <= _LAST_PHASE and not grid.fed[node]:
            yield str(number), None, 1.0
    for first, second in sides:
        yield f"{first}.{second}", (nodes[first], nodes[second]), _ROOT_3
