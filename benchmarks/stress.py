"""Solve many random feasible instances, and count what goes wrong."""

import argparse
import math
import os
import sys
import warnings
from collections import Counter

import numpy as np
import torch
from torch import Tensor
from tqdm import trange

import diffoid
from benchmarks.instances import Instances, random_instances, with_ratings, with_voltage_risk

_BATCH = {"torch": 200, "cvxpylayers": 5}
_FEATURES = {"voltage": 0.3, "ratings": 0.3, "sparse": 0.1}  # the share of the feeders with each
_MARGIN_ERROR = {"voltage": 1.1e-3, "loading": 1.1e-2}  # the most that docs/layer.md allows


def faults(instances: Instances, backend: str, device: str = "cpu") -> list[tuple[int, str]]:
    """Each instance that failed, passes a limit or has a gradient that is not finite, and why."""
    feeder = instances.feeder
    layer = diffoid.OIDLayer(feeder, backend=backend, on_failure="mask", **instances.options)
    leaves = {
        name: value.detach().to(device).requires_grad_()
        for name, value in instances.arguments.items()
        if value is not None
    }
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "a plan overloads")
        plan = layer(**{"scenarios": None, **leaves})
    outputs = (plan.presumed, plan.curtailment, plan.reactive, plan.voltage, plan.objective)
    loss = sum((output.sum() for output in outputs), plan.var.sum())
    try:
        gradients = torch.autograd.grad(loss, list(leaves.values()), materialize_grads=True)
    except RuntimeError as refusal:  # it names no instance, so it counts against all
        return [(row, str(refusal)) for row in range(len(plan.status))]

    output = (plan.presumed - plan.curtailment).detach()
    loads = plan.presumed_load_p, plan.presumed_load_q
    flow = feeder.power_flow(output, plan.reactive, *loads, on_failure="mask")
    voltage = flow.voltage.cpu()
    apparent = torch.hypot(output, plan.reactive).cpu() / feeder.rating
    checks = {
        "a voltage is beyond its limit": (voltage - feeder.v_max).maximum(feeder.v_min - voltage)
        <= 1e-6,
        "an inverter is beyond its rating": apparent <= 1 + 2e-5,
        "an output is negative": output >= 0,
    }
    checks |= _margin_checks(layer, plan, flow, leaves)
    for name, gradient in zip(leaves, gradients, strict=True):
        checks[f"the gradient in {name} is not finite"] = gradient.isfinite()
    found = {row: status for row, status in enumerate(plan.status) if status != "solved"}
    for reason, holds in checks.items():
        for row in (~holds.reshape(len(output), -1).all(1)).nonzero()[:, 0].tolist():
            found.setdefault(row, reason)
    return sorted(found.items())


@torch.no_grad()
def _margin_checks(
    layer: diffoid.OIDLayer, plan: diffoid.Plan, flow: diffoid.PowerFlow, given: dict[str, Tensor]
) -> dict[str, Tensor]:
    """Whether the ratings hold, and under risk="voltage" the CVaRs in a full simulation."""
    feeder, limit = layer.feeder, layer.max_loading or math.inf
    alone = feeder.power_flow(0.0, 0.0, given["load_p"], given["load_q"]).loading
    checks = {}
    if layer.risk == "voltage" and "scenarios" in given:

        def cvar(values: Tensor) -> Tensor:
            return diffoid.cvar(values.mT, given["beta"][:, None])

        loads = [given.get(f"{k}_scenarios", given[k][:, None]) for k in ("load_p", "load_q")]
        outcome = diffoid.simulate(feeder, plan, given["scenarios"], *loads, on_failure="mask")
        excess = cvar(outcome.voltage).cpu() - feeder.v_max
        checks["a voltage's CVaR is beyond its limit"] = excess <= _MARGIN_ERROR["voltage"]
        if layer.max_loading:
            alone = alone.maximum(cvar(feeder.power_flow(0.0, 0.0, *loads).loading))
            real = feeder.power_flow(outcome.output, outcome.reactive, *loads, on_failure="mask")
            holds = cvar(real.loading) <= limit + _MARGIN_ERROR["loading"]
            checks["a loading's CVaR is beyond its limit"] = holds | (alone > limit)
    return checks | {"a branch is overloaded": (flow.loading <= limit + 1e-4) | (alone > limit)}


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
        help='give every feeder just these: risk="voltage", max_loading, the sparse algebra; '
        "default: a random mix",
    )
    args = parser.parse_args()
    batch = args.batch or _BATCH[args.backend]
    feeders = math.ceil((args.count or (100_000 if args.backend == "torch" else 1000)) / batch)
    total, counts = 0, Counter[str]()
    for seed in (progress := trange(args.seed, args.seed + feeders, unit="feeder", disable=None)):
        features = args.features
        if features is None:
            random = np.random.default_rng([seed, 0xFEA])
            features = [name for name, share in _FEATURES.items() if random.random() < share]
        counts.update(dict.fromkeys(features, batch))
        os.environ["DIFFOID_ALGEBRA"] = "sparse" if "sparse" in features else ""
        instances = random_instances(seed, batch)
        instances = with_voltage_risk(instances, seed) if "voltage" in features else instances
        instances = with_ratings(instances, seed) if "ratings" in features else instances
        for row, reason in faults(instances, args.backend, args.device):
            progress.write(f"seed {seed} {features}, instance {row}: {reason}")
            sys.stdout.flush()  # a run that is stopped early must not look clean
            total += 1
    print(f"{total} faults in {feeders * batch:,} instances on {feeders:,} feeders")
    print(", ".join(f"{counts[name]:,} with {name}" for name in _FEATURES))
    return int(total > 0)


if __name__ == "__main__":
    sys.exit(main())
