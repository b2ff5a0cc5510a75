"""An OpenDSS script as a circuit with a node for each conductor."""

import math
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from diffoid.grid.circuit import GROUND, Bus, Circuit
from diffoid.grid.readers import opendss_devices as devices
from diffoid.grid.readers.common import Settings, some
from diffoid.grid.readers.opendss_engine import require_convergence, solved
from diffoid.grid.readers.opendss_grid import Grid, read_grid
from diffoid.grid.readers.opendss_map import positions, read_links, spans
from diffoid.grid.readers.opendss_script import Script

_LAST_PHASE = 3  # by custom, a neutral has a higher number


def opendss_circuit(path: Path, settings: Settings) -> Circuit:
    with solved(path) as (engine, script):
        grid = read_grid(engine)
        buses = tuple(_buses(engine, script, grid, settings))
        inverters = tuple(devices.inverters(engine, grid, settings.min_power_factor))
        loads = tuple(devices.loads(engine, grid))
        fixed_loads = tuple(devices.fixed_loads(engine, grid))
        require_convergence(engine)  # last, since an element's own error says more
        links = read_links(engine)
    if grid.unsupplied:
        warnings.warn(
            f"{path.name}: no supply reaches {some(grid.unsupplied)}, so their power has no effect",
            stacklevel=4,
        )
    hosts = {port[0] for group in (inverters, loads) for host in group for port in host.ports}
    return Circuit(
        admittance=grid.admittance,
        source_nodes=np.array(grid.index[len(grid.names) :]),
        source_voltage=grid.source_voltage,
        buses=buses,
        inverters=inverters,
        loads=loads,
        fixed_loads=fixed_loads,
        positions=positions(script.coordinates, links, grid, hosts),
        spans=spans(links, grid),
        single_phase=False,
        min_power_factor=settings.min_power_factor,
    )


def _buses(engine: Any, script: Script, grid: Grid, settings: Settings) -> Iterator[Bus]:
    """Each phase, against its bus's neutral if there is one, and else against ground."""
    v_min = engine.Settings.NormVminpu() if "normvminpu" in script.options else math.nan
    v_max = engine.Settings.NormVmaxpu() if "normvmaxpu" in script.options else math.nan
    node_of = {name: node for node, name in enumerate(grid.names)}
    phases, neutrals = [], {}
    for name in engine.Circuit.AllNodeNames():
        bus, _, number = name.rpartition(".")
        node = node_of[name]
        if grid.live[node] or int(number) <= _LAST_PHASE:
            phases.append((name, bus, node))
        elif grid.wired[node]:
            neutrals[bus] = min(neutrals.get(bus, (math.inf, node)), (int(number), node))
    for name, bus, node in phases:
        neutral = neutrals[bus][1] if bus in neutrals else GROUND
        port = (grid.node(node), grid.node(neutral)) if grid.live[node] else None
        yield settings.bus(name, port, v_min, v_max)
