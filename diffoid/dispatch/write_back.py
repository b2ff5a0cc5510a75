"""A plan as the set points of a pandapower net."""

import copy
from typing import Any

import numpy as np

from diffoid._checks import import_extra
from diffoid.dispatch.plan import Plan
from diffoid.grid.feeder import Feeder
from diffoid.grid.readers.common import some
from diffoid.grid.readers.pandapower.tables import in_service, require_net, row_names


def plan_to_pandapower(
    plan: Plan, feeder: Feeder, net: Any, index: int | tuple[int, ...] = ()
) -> Any:
    """A copy of `net` at the plan's powers, for which `pandapower.runpp` gives `plan.voltage`.

    Each sgen gets its planned output and reactive power, each load the load that the plan provides
    for, and both a scaling of 1. Inverters from `with_inverters` become new sgen rows.

    Args:
        feeder: the one that the plan was made for.
        net: the pandapower net that the feeder came from.
        index: which plan of a batch.
    """
    require_net(net)
    index = _checked_index(plan, index)
    output, reactive, load_p, load_q = (
        power[index].detach().cpu().double().numpy() / 1000
        for power in (
            plan.presumed - plan.curtailment,
            plan.reactive,
            plan.presumed_load_p,
            plan.presumed_load_q,
        )
    )
    if (len(output), len(load_p)) != (len(feeder.inverter_names), len(feeder.load_names)):
        raise ValueError(
            f"plan has {len(output)} inverters and {len(load_p)} loads, so it is not for {feeder}"
        )
    hosts = _hosts(feeder, net)
    net = copy.deepcopy(net)
    if added := len(hosts):
        import_extra("pandapower", "pandapower").create_sgens(
            net,
            net.load["bus"].to_numpy()[hosts],
            p_mw=0.0,
            sn_mva=feeder.rating[-added:].numpy() / 1000,
            name=feeder.inverter_names[-added:],
            type="PV",
            in_service=in_service(net.load)[hosts],
        )
    net["sgen"] = net.sgen.assign(p_mw=output, q_mvar=reactive, scaling=1.0)
    net["load"] = net.load.assign(p_mw=load_p, q_mvar=load_q, scaling=1.0)
    return net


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


def _hosts(feeder: Feeder, net: Any) -> list[int]:
    """The load's row for each of the feeder's inverters that the net lacks."""
    own, added = feeder.inverter_names[: len(net.sgen)], feeder.inverter_names[len(net.sgen) :]
    rows = {name: row for row, name in enumerate(feeder.load_names)}
    for kind, names in (
        ("load", feeder.load_names),
        ("sgen", own + tuple(name for name in added if name not in rows)),
    ):
        if (found := tuple(row_names(net, kind))) != names:
            raise ValueError(
                f"the feeder did not come from this net: its {kind} rows are "
                f"{some(found) or 'none'}, and the feeder's {some(names) or 'none'}"
            )
    return [rows[name] for name in added]
