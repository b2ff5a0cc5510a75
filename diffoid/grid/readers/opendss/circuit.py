"""An OpenDSS script as a circuit with a node for each conductor."""

import math
import warnings
from collections.abc import Iterator
from pathlib import Path

from diffoid.grid.circuit import GROUND, Bus, Circuit
from diffoid.grid.readers.common import ReadOptions, some
from diffoid.grid.readers.opendss import devices
from diffoid.grid.readers.opendss.distances import positions, read_links, spans
from diffoid.grid.readers.opendss.engine import solve_script
from diffoid.grid.readers.opendss.grid import NodeGrid, read_branches, read_grid
from diffoid.grid.readers.opendss.inverter_control import with_inverter_controls
from diffoid.grid.readers.opendss.model import SolvedScript
from diffoid.grid.readers.opendss.regulators import read_regulators
from diffoid.grid.readers.opendss.script.reader import Script
from diffoid.grid.readers.opendss.set_points import ScriptState

_LAST_PHASE = 3  # by custom, a neutral has a higher number


def opendss_circuit(path: Path, options: ReadOptions) -> Circuit:
    model, script = solve_script(path)
    devices.require_all_or_none_open(model)
    grid = read_grid(model, bases_listed="voltagebases" in script.options)
    inverters = tuple(devices.inverters(model, grid, options.min_power_factor))
    loads = tuple(devices.loads(model, grid))
    fixed_loads = tuple(devices.fixed_loads(model, grid))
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
        positions=positions(script.coordinates, links, grid, hosts),
        spans=spans(links, grid),
        single_phase=False,
        branches=read_branches(model, grid),
        regulators=read_regulators(model, grid, options.live),
        live=options.live,
        origin=ScriptState.of(model),
        min_power_factor=options.min_power_factor,
    )
    return with_inverter_controls(circuit, model, grid)


def _buses(
    model: SolvedScript, script: Script, grid: NodeGrid, options: ReadOptions
) -> Iterator[Bus]:
    """Each phase, against its bus's neutral if there is one, and else against ground."""
    v_min, v_max = (
        limit if option in script.options else math.nan
        for option, limit in zip(("normvminpu", "normvmaxpu"), model.limits, strict=True)
    )
    node_of = {name: node for node, name in enumerate(grid.names)}
    phases = []
    neutrals: dict[str, list[tuple[int, int]]] = {}
    for name in model.nodes_by_bus:
        bus, _, number = name.rpartition(".")
        node = node_of[name]
        if grid.live[node] or int(number) <= _LAST_PHASE:
            phases.append((name, bus, node))
        elif grid.wired[node]:
            neutrals.setdefault(bus, []).append((int(number), node))
    for name, bus, node in phases:
        neutral = min(neutrals[bus])[1] if bus in neutrals else GROUND
        ports = [(grid.node(node), grid.node(neutral))] if grid.live[node] else []
        yield options.bus(name, ports, v_min, v_max)
