"""Changed copies of a circuit. `Feeder`'s `with_` methods document the arguments."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

import torch

from diffoid import _checks as checks
from diffoid._checks import TensorLike
from diffoid.grid.circuit import Circuit, Inverter, Load
from diffoid.grid.control.stacking import with_more_inverters
from diffoid.grid.readers.common import some

_CPU = torch.device("cpu")


def add_inverters(
    circuit: Circuit, rating_kva: TensorLike, at: str | Sequence[str] | None
) -> Circuit:
    hosts = circuit.consumers if at is None else _named_loads(circuit, at)
    if not hosts:
        raise ValueError("there is no load to put an inverter at")
    taken = {inverter.name for inverter in circuit.inverters}
    if clashes := [load.name for load in hosts if load.name in taken]:
        raise ValueError(
            f"the feeder already has an inverter named {some(clashes)}; "
            "choose the other loads with `at`"
        )
    ratings = _one_each("rating_kva", rating_kva, len(hosts), "new inverter")
    checks.require("rating_kva", ratings, ratings > 0, "positive")
    added = tuple(
        Inverter(load.name, load.ports, rating, circuit.min_power_factor)
        for load, rating in zip(hosts, ratings.tolist(), strict=True)
    )
    curves = with_more_inverters(circuit.curves, len(circuit.inverters), len(added))
    return replace(circuit, inverters=circuit.inverters + added, curves=curves)


def set_regions(
    circuit: Circuit, region: str | Sequence[str], min_power_factor: TensorLike
) -> Circuit:
    inverters = circuit.inverters
    regions = [region] * len(inverters) if isinstance(region, str) else list(region)
    if len(regions) != len(inverters):
        raise ValueError(
            f"region has {len(regions)} entries; give one name, or one for each of the "
            f"{len(inverters)} inverters"
        )
    factors = _one_each("min_power_factor", min_power_factor, len(inverters), "inverter")
    changed = tuple(
        replace(inverter, region=name, min_power_factor=factor)
        for inverter, name, factor in zip(inverters, regions, factors.tolist(), strict=True)
    )
    return replace(circuit, inverters=changed)


def set_zip_shares(circuit: Circuit, active: TensorLike, reactive: TensorLike | None) -> Circuit:
    loads = circuit.consumers
    shares = []
    reactive = active if reactive is None else reactive
    for name, value in ("active", active), ("reactive", reactive):
        share = checks.as_tensor(name, value, _CPU, size=(3, "of impedance, current and power"))
        if share.shape[:-1] not in ((), (len(loads),)):
            raise ValueError(
                f"{name} has shape {tuple(share.shape)}, not (3,) or ({len(loads)}, 3)"
            )
        total = share.sum(-1)
        checks.require(f"the sum of {name}", total, (total - 1).abs() < 1e-6, "1")
        shares.append(share.expand(len(loads), 3).tolist())
    changed = tuple(
        replace(load, zip_p=tuple(zip_p), zip_q=tuple(zip_q), exponents=None)
        for load, zip_p, zip_q in zip(loads, *shares, strict=True)
    )
    return replace(circuit, loads=changed + circuit.loads[len(loads) :])


def _one_each(name: str, value: TensorLike, count: int, what: str) -> torch.Tensor:
    values = checks.as_tensor(name, value, _CPU, size=(count, what))
    if values.ndim > 1:
        raise ValueError(f"{name} has shape {tuple(values.shape)}, not ({count},)")
    return values


def _named_loads(circuit: Circuit, at: str | Sequence[str]) -> tuple[Load, ...]:
    """The loads with these names. Letter case counts only where it tells two loads apart."""
    names = [at] if isinstance(at, str) else [str(name) for name in at]
    folded = Counter(load.name.casefold() for load in circuit.consumers)
    known = {load.name.casefold(): load for load in circuit.consumers}
    known = {name: load for name, load in known.items() if folded[name] == 1}
    known |= {load.name: load for load in circuit.consumers}
    if unknown := [name for name in names if name not in known and name.casefold() not in known]:
        raise ValueError(
            f"at names {some(unknown)}, but the feeder's loads are "
            f"{some([load.name for load in circuit.consumers])}"
        )
    loads = tuple(known.get(name) or known[name.casefold()] for name in names)
    if repeated := [load.name for load, count in Counter(loads).items() if count > 1]:
        raise ValueError(f"at names {some(repeated)} more than once; name each load once")
    return loads
