"""Solve many random feasible instances, and count what goes wrong."""

import argparse
import math
import sys

import torch
from tqdm import trange

import diffoid
from benchmarks.instances import Instances, random_instances

_BATCH = {"torch": 200, "cvxpylayers": 5}


def faults(instances: Instances, backend: str, device: str = "cpu") -> list[tuple[int, str]]:
    """Each instance that failed, passes a limit or has a gradient that is not finite, and why."""
    feeder = instances.feeder
    layer = diffoid.OIDLayer(feeder, backend=backend, on_failure="mask", **instances.options)
    leaves = {
        name: value.detach().to(device).requires_grad_()
        for name, value in instances.arguments.items()
        if value is not None
    }
    plan = layer(**{"scenarios": None, **leaves})
    outputs = (plan.presumed, plan.curtailment, plan.reactive, plan.voltage, plan.objective)
    loss = sum((output.sum() for output in outputs), plan.var.sum())
    gradients = torch.autograd.grad(loss, list(leaves.values()), materialize_grads=True)

    output = (plan.presumed - plan.curtailment).detach()
    loads = plan.presumed_load_p, plan.presumed_load_q
    voltage = feeder.power_flow(output, plan.reactive, *loads, on_failure="mask").voltage.cpu()
    apparent = torch.hypot(output, plan.reactive).cpu() / feeder.rating
    checks = {
        "a voltage is beyond its limit": (voltage - feeder.v_max).maximum(feeder.v_min - voltage)
        <= 1e-6,
        "an inverter is beyond its rating": apparent <= 1 + 2e-5,
        "an output is negative": output >= 0,
    }
    for name, gradient in zip(leaves, gradients, strict=True):
        checks[f"the gradient in {name} is not finite"] = gradient.isfinite()
    found = {row: status for row, status in enumerate(plan.status) if status != "solved"}
    for reason, holds in checks.items():
        for row in (~holds.reshape(len(output), -1).all(1)).nonzero()[:, 0].tolist():
            found.setdefault(row, reason)
    return sorted(found.items())


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--backend", choices=_BATCH, default="torch")
    parser.add_argument("--count", type=int, help="default: 100,000 on torch, and 1,000 otherwise")
    parser.add_argument("--seed", type=int, default=0, help="of the first feeder")
    parser.add_argument("--device", default="cpu")
    args = parser.parse_args()
    batch = _BATCH[args.backend]
    feeders = math.ceil((args.count or (100_000 if args.backend == "torch" else 1000)) / batch)
    total = 0
    for seed in (progress := trange(args.seed, args.seed + feeders, unit="feeder", disable=None)):
        for row, reason in faults(random_instances(seed, batch), args.backend, args.device):
            progress.write(f"seed {seed}, instance {row}: {reason}")
            total += 1
    print(f"{total} faults in {feeders * batch:,} instances on {feeders:,} feeders")
    return int(total > 0)


if __name__ == "__main__":
    sys.exit(main())
