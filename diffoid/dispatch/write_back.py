"""A plan or an envelope as the setpoints of the net or the script that its feeder came from."""

import os
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import torch
from torch import Tensor

from diffoid import _checks as checks
from diffoid._checks import TensorLike
from diffoid._files import PathLike, write_text
from diffoid.dispatch.envelopes.envelope import Envelope
from diffoid.dispatch.plan import Plan
from diffoid.grid.control.curves import Curves
from diffoid.grid.feeder import Feeder, internals
from diffoid.grid.internals import CPU
from diffoid.grid.readers.common import some
from diffoid.grid.readers.opendss.set_points import set_point_script, tap_commands
from diffoid.grid.readers.pandapower.regulators import write_taps
from diffoid.grid.readers.pandapower.set_points import with_set_points
from diffoid.grid.regulators.regulator import Regulator

_Index: TypeAlias = int | tuple[int, ...]


def plan_to_pandapower(
    plan: Plan | Envelope,
    feeder: Feeder,
    net: Any,
    index: _Index = (),
    *,
    pv: TensorLike | None = None,
    load_p: TensorLike | None = None,
    load_q: TensorLike | None = None,
) -> Any:
    """A copy of `net` at the plan's powers, for which `pandapower.runpp` gives `plan.voltage`.

    Each sgen gets its planned output and reactive power, each load and storage unit the plan's
    presumed power, and all a scaling of 1. Inverters from `with_inverters` become new sgen rows.
    For a three-phase feeder the same goes for the asymmetric tables and `runpp_3ph`. Live taps go
    to `plan.taps`. Every controller is taken out of service, but for those of live taps.

    Args:
        feeder: the one that the plan was made for.
        net: the pandapower net that the feeder came from.
        index: which plan of a batch.
        pv, load_p, load_q: for an envelope, the step's available power (H,) and loads (L,). The
            net gets the powers that `simulate` finds for them, with the feeder's own curves. By
            default the inverters have full sun, and the loads are the feeder's own.
    """
    step = _step(plan, feeder, index, {"pv": pv, "load_p": load_p, "load_q": load_q})
    net = with_set_points(net, internals(feeder).circuit, step.output, step.demand, step.voltage)
    write_taps(net, step.taps)
    return net


def plan_to_opendss(
    plan: Plan | Envelope,
    feeder: Feeder,
    path: PathLike | None = None,
    index: _Index = (),
    *,
    pv: TensorLike | None = None,
    load_p: TensorLike | None = None,
    load_q: TensorLike | None = None,
) -> str:
    """A script to redirect after the feeder's master file; `Solve` then gives `plan.voltage`.

    Each PVSystem gets its planned output and reactive power, and each load and storage unit the
    plan's presumed power. Inverters from `with_inverters` become new PVSystems. Taps and capacitors
    are put where the plan has them, and the controls are turned off.

    Args:
        feeder: the one that the plan was made for, read from an OpenDSS script.
        path: where to write the script, if anywhere.
        index: which plan of a batch.
        pv, load_p, load_q: for an envelope, as in `plan_to_pandapower`.
    """
    if not isinstance(path, str | os.PathLike | None):
        raise ValueError(f"path is {path!r}, but must name a file; to pick a plan, use index=")
    step = _step(plan, feeder, index, {"pv": pv, "load_p": load_p, "load_q": load_q})
    script = set_point_script(internals(feeder).circuit, step.output, step.demand)
    script += "".join(f"{line}\n" for line in tap_commands(step.taps))
    if path is not None:
        write_text(path, script)
    return script


class _Step(NamedTuple):
    output: np.ndarray  # (H,) complex kVA
    demand: np.ndarray  # (L,) complex kVA
    voltage: np.ndarray  # (N,)
    taps: list[tuple[Regulator, float]]  # of the live regulators


@torch.no_grad()
def _step(
    plan: Plan | Envelope, feeder: Feeder, index: _Index, given: dict[str, TensorLike | None]
) -> _Step:
    place = _checked_index(plan, index)
    if isinstance(plan, Envelope):
        p, q, load_p, load_q, voltage, taps = _under_envelope(plan[place].to(CPU), feeder, given)
    elif named := [name for name, value in given.items() if value is not None]:
        raise ValueError(f"{named[0]} is for an envelope; a plan has its own presumed powers")
    else:
        p, q, load_p, load_q, voltage, taps = _as_planned(plan, place, feeder)
    regulators = internals(feeder).circuit.regulators
    live = [pair for pair in zip(regulators, taps.tolist(), strict=False) if pair[0].control]
    return _Step((p + 1j * q).numpy(), (load_p + 1j * load_q).numpy(), voltage.numpy(), live)


def _as_planned(plan: Plan, place: tuple[int, ...], feeder: Feeder) -> tuple[Tensor, ...]:
    """p, q, load_p, load_q, the voltages and the taps."""
    inner, output = internals(feeder), plan.presumed - plan.curtailment
    fields = output, plan.reactive, plan.presumed_load_p, plan.presumed_load_q, plan.voltage
    p, q, load_p, load_q, voltage = (field[place].detach().cpu().double() for field in fields)
    if len(load_p) == len(feeder.load_names):
        load_p, load_q = (
            inner.as_loads("load_p", load_p, CPU),
            inner.as_loads("load_q", load_q, CPU),
        )
    if (len(p), len(load_p)) != (len(feeder.inverter_names), len(inner.load_names)):
        raise ValueError(
            f"plan has {len(p)} inverters and {len(load_p)} loads, so it is not for {feeder}"
        )
    if inner.live and plan.taps.shape != (*plan.solved.shape, len(feeder.regulator_names)):
        raise ValueError(f"plan has no taps for {some(feeder.regulator_names)}")
    if not inner.plain_inverters:
        p, q = inner.deliver(p, q)
    return p, q, load_p, load_q, voltage, plan.taps[place] if inner.live else p[:0]


def _under_envelope(
    envelope: Envelope, feeder: Feeder, given: dict[str, TensorLike | None]
) -> tuple[Tensor, ...]:
    """The same six, for the one step of `envelope`."""
    inner, inverters = internals(feeder), len(feeder.inverter_names)
    if (count := len(envelope.export_limit)) != inverters:
        raise ValueError(f"the envelope has {count} inverters, so it is not for {feeder}")
    own = {"pv": feeder.rating, "load_p": inner.load_p, "load_q": inner.load_q}
    values = own | {name: value for name, value in given.items() if value is not None}
    pv = checks.as_tensor("pv", values["pv"], CPU, size=(inverters, "inverter"), minimum=0.0)
    load_p, load_q = (inner.as_loads(name, values[name], CPU) for name in ("load_p", "load_q"))
    for name, power in zip(own, (pv, load_p, load_q), strict=True):
        if power.ndim > 1:
            raise ValueError(f"{name} has shape {tuple(power.shape)}, but must be for one step")
    response, powers = envelope._response, (inner.usable(pv), load_p, load_q)
    delivery = response.deliver(inner, *powers[:2])
    state, flow = response.under_curves(
        feeder, feeder.curves or Curves(), powers, delivery, "raise"
    )
    return state.p, state.q, load_p.detach(), load_q.detach(), flow.voltage, flow.taps


def _checked_index(plan: Plan | Envelope, index: _Index) -> tuple[int, ...]:
    batch, place = tuple(plan.solved.shape), index if isinstance(index, tuple) else (index,)
    if len(place) != len(batch) or not all(
        isinstance(at, int | np.integer) and -size <= at < size
        for at, size in zip(place, batch, strict=True)
    ):
        raise ValueError(f"index is {index!r}, but must pick one plan of the batch {batch}")
    if not plan.solved[place]:
        raise ValueError(f"that plan has no set points: {np.array(plan.status, object)[place]}")
    return place
