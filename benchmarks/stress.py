"""Solve many random feasible instances, and count what goes wrong."""

import argparse
import math
import os
import sys
import warnings
from collections import Counter, defaultdict

import numpy as np
import torch
from torch import Tensor
from tqdm import trange

import diffoid
from benchmarks.instances import (
    Instances,
    random_instances,
    with_envelopes,
    with_ratings,
    with_voltage_risk,
)

_BATCH = {"torch": 200, "cvxpylayers": 5}
# The share of the feeders with each feature. Envelopes take the place of a dispatch.
_FEATURES = {"voltage": 0.3, "ratings": 0.3, "sparse": 0.1, "envelopes": 0.25}
_OVERLOADED = "a loading's CVaR is beyond its limit"
_MARGIN_ERROR = {"voltage": 1.1e-3, "loading": 1.1e-2}  # the most that docs/layer.md allows
_ENVELOPE_ERROR = {"voltage": 1.1e-6, "loading": 1.1e-5}  # and docs/envelopes.md


def faults(instances: Instances, backend: str, device: str = "cpu") -> list[tuple[int, str]]:
    """Each instance that failed, passes a limit or has a gradient that is not finite, and why."""
    return solve_and_check(instances, backend, device)[1]


def solve_and_check(
    instances: Instances, backend: str, device: str
) -> tuple[diffoid.Plan | diffoid.Envelope, list[tuple[int, str]]]:
    feeder, options = instances.feeder, instances.options | {"on_failure": "mask"}
    envelopes = "sharing" in options
    layer = (
        diffoid.EnvelopeLayer(feeder, **options)
        if envelopes
        else diffoid.OIDLayer(feeder, backend=backend, **options)
    )
    leaves = {
        name: value.detach().to(device).requires_grad_()
        for name, value in instances.arguments.items()
        if value is not None
    }
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "a plan overloads|some plans are safe")
        plan = layer(**{"scenarios": None, **leaves})
    names = "export_limit curtailed" if envelopes else "presumed curtailment reactive voltage var"
    loss = sum((getattr(plan, name).sum() for name in names.split()), plan.objective.sum())
    try:
        gradients = torch.autograd.grad(loss, list(leaves.values()), materialize_grads=True)
    except RuntimeError as refusal:  # it names no instance, so it counts against all
        return plan, [(row, str(refusal)) for row in range(len(plan.status))]

    with torch.no_grad():
        checks = (_envelope_checks if envelopes else plan_checks)(layer, plan, leaves)
    for name, gradient in zip(leaves, gradients, strict=True):
        checks[f"the gradient in {name} is not finite"] = gradient.isfinite()
    found = {row: status for row, status in enumerate(plan.status) if status != "solved"}
    if envelopes and layer.max_loading:
        # In a mesh, homes that only cover their own loads can overload a branch. A failed envelope
        # is at its floors, so the simulation of it tells if it is rightly called infeasible.
        for row, status in list(found.items()):
            if status.startswith("infeasible") and not checks[_OVERLOADED][row].all():
                checks[_OVERLOADED][row] = True
                del found[row]
    for reason, holds in checks.items():
        for row in (~holds.reshape(len(plan), -1).all(1)).nonzero()[:, 0].tolist():
            found.setdefault(row, reason)
    return plan, sorted(found.items())


def plan_checks(
    layer: diffoid.OIDLayer, plan: diffoid.Plan, given: dict[str, Tensor]
) -> dict[str, Tensor]:
    feeder, limit = layer.feeder, layer.max_loading or math.inf
    output, loads = plan.presumed - plan.curtailment, (plan.presumed_load_p, plan.presumed_load_q)
    flow = feeder.power_flow(output, plan.reactive, *loads, on_failure="mask")
    voltage = flow.voltage.cpu()
    apparent = torch.hypot(output, plan.reactive).cpu() / feeder.rating
    checks = {
        "a voltage is beyond its limit": (voltage - feeder.v_max).maximum(feeder.v_min - voltage)
        <= 1e-6,
        "an inverter is beyond its rating": apparent <= 1 + 2e-5,
        "an output is negative": output >= 0,
    }
    alone = feeder.power_flow(0.0, 0.0, given["load_p"], given["load_q"]).loading
    if layer.risk == "voltage" and "scenarios" in given:
        in_cvar, alone = _cvar_checks(layer, plan, given, alone, _MARGIN_ERROR)
        checks |= in_cvar
    return checks | {"a branch is overloaded": (flow.loading <= limit + 1e-4) | (alone > limit)}


def _envelope_checks(
    layer: diffoid.EnvelopeLayer, envelope: diffoid.Envelope, given: dict[str, Tensor]
) -> dict[str, Tensor]:
    limit, rating = envelope.export_limit, layer.feeder.rating.to(envelope.export_limit.device)
    floor = given.get("min_export", 0 * rating)
    ceiling = given.get("max_export", rating.maximum(floor))
    checks, _ = _cvar_checks(layer, envelope, given, limit.new_zeros(()), _ENVELOPE_ERROR)
    return checks | {"a limit is outside its range": (floor <= limit) & (limit <= ceiling)}


def _cvar_checks(
    layer: diffoid.OIDLayer | diffoid.EnvelopeLayer,
    plan: diffoid.Plan | diffoid.Envelope,
    given: dict[str, Tensor],
    alone: Tensor,
    errors: dict[str, float],
) -> tuple[dict[str, Tensor], Tensor]:
    """Whether the CVaRs hold in a full simulation; and `alone`, the loads' own loading, in CVaR."""

    def cvar(values: Tensor) -> Tensor:
        return diffoid.cvar(values.mT, given["beta"][:, None])

    feeder, pv = layer.feeder, given.get("scenarios", given["forecast"][:, None])
    loads = [given.get(f"{k}_scenarios", given[k][:, None]) for k in ("load_p", "load_q")]
    outcome = diffoid.simulate(feeder, plan, pv, *loads, curves=feeder.curves, on_failure="mask")
    excess = cvar(outcome.voltage).cpu() - feeder.v_max
    checks = {"a voltage's CVaR is beyond its limit": excess <= errors["voltage"]}
    if limit := layer.max_loading:
        alone = alone.maximum(cvar(feeder.power_flow(0.0, 0.0, *loads).loading))
        real = feeder.power_flow(outcome.output, outcome.reactive, *loads, on_failure="mask")
        holds = cvar(real.loading) <= limit + errors["loading"]
        checks[_OVERLOADED] = holds | (alone > limit)
    return checks, alone


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--backend", choices=_BATCH, default="torch")
    parser.add_argument("--count", type=int, help="default: 100,000 on torch, and 1,000 otherwise")
    parser.add_argument("--batch", type=int, help="instances on each feeder; default: 200 or 5")
    parser.add_argument("--seed", type=int, default=0, help="of the first feeder")
    parser.add_argument("--device", default="cpu")
    parser.add_argument(
        "--features",
        nargs="*",
        choices=_FEATURES,
        help='give every feeder just these: risk="voltage", max_loading, the sparse algebra, '
        "envelopes; default: a random mix",
    )
    args = parser.parse_args()
    batch = args.batch or _BATCH[args.backend]
    feeders = math.ceil((args.count or (100_000 if args.backend == "torch" else 1000)) / batch)
    total, counts, effort = 0, Counter[str](), defaultdict[str, list[Tensor]](list)
    for seed in (progress := trange(args.seed, args.seed + feeders, unit="feeder", disable=None)):
        features = args.features
        if features is None:
            random = np.random.default_rng([seed, 0xFEA])
            features = [name for name, share in _FEATURES.items() if random.random() < share]
        if envelopes := "envelopes" in features and args.backend == "torch":
            features = [name for name in features if name != "voltage"]
        else:
            features = [name for name in features if name != "envelopes"]
        counts.update(dict.fromkeys(features, batch))
        os.environ["DIFFOID_ALGEBRA"] = "sparse" if "sparse" in features else ""
        instances = random_instances(seed, batch)
        instances = with_voltage_risk(instances, seed) if "voltage" in features else instances
        instances = with_ratings(instances, seed) if "ratings" in features else instances
        instances = with_envelopes(instances, seed) if envelopes else instances
        plan, found = solve_and_check(instances, args.backend, args.device)
        kind = next((name for name in ("envelopes", "voltage") if name in features), "surplus")
        effort[kind].append(torch.stack([plan.solves, plan.solved & ~plan.optimal]).cpu())
        for row, reason in found:
            progress.write(f"seed {seed} {features}, instance {row}: {reason}")
            sys.stdout.flush()  # a run that is stopped early must not look clean
        total += len(found)
    print(f"{total} faults in {feeders * batch:,} instances on {feeders:,} feeders")
    print(", ".join(f"{counts[name]:,} with {name}" for name in _FEATURES))
    effort["all"] = [part for parts in effort.values() for part in parts]
    for kind, parts in effort.items():
        solves, dear = torch.cat(parts, 1).double()
        print(
            f"{kind}: {dear.sum():.0f} of {len(dear):,} ({dear.mean():.3%}) are not optimal; "
            f"{solves.mean():.2f} solves in the mean, and {solves.max():.0f} at most"
        )
    return int(total > 0)


if __name__ == "__main__":
    sys.exit(main())
