"""A plan as the set points of the pandapower net or OpenDSS script that its feeder came from."""

import os
from typing import Any

import numpy as np

from diffoid._files import PathLike, write_text
from diffoid.dispatch.plan import Plan
from diffoid.grid.feeder import Feeder, internals
from diffoid.grid.readers.common import some
from diffoid.grid.readers.opendss.set_points import set_point_script, tap_commands
from diffoid.grid.readers.pandapower.regulators import write_taps
from diffoid.grid.readers.pandapower.set_points import with_set_points
from diffoid.grid.regulators.regulator import Regulator


def plan_to_pandapower(
    plan: Plan, feeder: Feeder, net: Any, index: int | tuple[int, ...] = ()
) -> Any:
    """A copy of `net` at the plan's powers, for which `pandapower.runpp` gives `plan.voltage`.

    Each sgen gets its planned output and reactive power, each load the plan's presumed load, and
    both a scaling of 1. Inverters from `with_inverters` become new sgen rows. For a three-phase
    feeder the same goes for the asymmetric tables and `runpp_3ph`. Live taps go to `plan.taps`.

    Args:
        feeder: the one that the plan was made for.
        net: the pandapower net that the feeder came from.
        index: which plan of a batch.
    """
    net = with_set_points(net, internals(feeder).circuit, *_powers(plan, feeder, index))
    write_taps(net, _live_taps(plan, feeder, index))
    return net


def plan_to_opendss(
    plan: Plan, feeder: Feeder, path: PathLike | None = None, index: int | tuple[int, ...] = ()
) -> str:
    """A script to redirect after the feeder's master file; `Solve` then gives `plan.voltage`.

    Each PVSystem gets its planned output and reactive power, and each load the plan's presumed
    load. Inverters from `with_inverters` become new PVSystems. Taps and capacitors are put where
    the plan has them, and the controls are turned off.

    Args:
        feeder: the one that the plan was made for, read from an OpenDSS script.
        path: where to write the script, if anywhere.
        index: which plan of a batch.
    """
    if not isinstance(path, str | os.PathLike | None):
        raise ValueError(f"path is {path!r}, but must name a file; to pick a plan, use index=")
    script = set_point_script(internals(feeder).circuit, *_powers(plan, feeder, index))
    script += "".join(f"{line}\n" for line in tap_commands(_live_taps(plan, feeder, index)))
    if path is not None:
        write_text(path, script)
    return script


def _powers(
    plan: Plan, feeder: Feeder, index: int | tuple[int, ...]
) -> tuple[np.ndarray, np.ndarray]:
    """One plan's complex output (H,) and loads (L,), in kVA."""
    place = _checked_index(plan, index)
    p, q, load_p, load_q = (
        power[place].detach().cpu().double().numpy()
        for power in (
            plan.presumed - plan.curtailment,
            plan.reactive,
            plan.presumed_load_p,
            plan.presumed_load_q,
        )
    )
    if (len(p), len(load_p)) != (len(feeder.inverter_names), len(feeder.load_names)):
        raise ValueError(
            f"plan has {len(p)} inverters and {len(load_p)} loads, so it is not for {feeder}"
        )
    return p + 1j * q, load_p + 1j * load_q


def _live_taps(
    plan: Plan, feeder: Feeder, index: int | tuple[int, ...]
) -> list[tuple[Regulator, float]]:
    regulators = internals(feeder).circuit.regulators
    if not internals(feeder).live:
        return []
    if plan.taps.shape != (*plan.solved.shape, len(regulators)):
        raise ValueError(f"plan has no taps for {some(feeder.regulator_names)}")
    return [
        pair for pair in zip(regulators, plan.taps[index].tolist(), strict=True) if pair[0].control
    ]


def _checked_index(plan: Plan, index: int | tuple[int, ...]) -> tuple[int, ...]:
    batch, place = tuple(plan.solved.shape), index if isinstance(index, tuple) else (index,)
    if len(place) != len(batch) or not all(
        isinstance(at, int | np.integer) and -size <= at < size
        for at, size in zip(place, batch, strict=True)
    ):
        raise ValueError(f"index is {index!r}, but must pick one plan of the batch {batch}")
    if not plan.solved[place]:
        raise ValueError(f"that plan has no set points: {np.array(plan.status, object)[place]}")
    return place
