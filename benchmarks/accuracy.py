"""What the smoothing costs and buys, and how near binary selection comes to enumeration."""

import itertools

import torch

import diffoid
from benchmarks.measure import hours, sunny_hours

_C_R = (0.5, 0.75, 1.0, 1.25, 1.5, 2.0, 3.0, 5.0, 10.0)


def smoothing_table() -> None:
    feeder = diffoid.Feeder.fishbone()
    default, exact = diffoid.OIDLayer(feeder), diffoid.OIDLayer(feeder, smoothing=0)
    sun, load = torch.tensor([[0.85, 0.6, 0.678, 0.95], [1.2, 0.9, 0.9, 0.6]], dtype=torch.float64)
    batch, c_R = hours(feeder, sun, load, 1000), torch.tensor(_C_R, dtype=torch.float64)
    bias = default(*batch, c_R=c_R[:, None]).objective / exact(*batch, c_R=c_R[:, None]).objective
    first = [tensor[0] for tensor in batch]
    print("| c_R |", " | ".join(f"{value:g}" for value in _C_R), "|")
    print("|---" * (1 + len(_C_R)) + "|")
    for name, values in {
        "bias, %": 100 * (bias[:, 0] - 1),
        "bias at the worst of four hours, %": 100 * (bias.amax(1) - 1),
        "gradient ÷ slope, default": _usefulness(default, first, c_R),
        "gradient ÷ slope, `smoothing=0`": _usefulness(exact, first, c_R),
    }.items():
        print(f"| {name} |", " | ".join(f"{value:.2f}" for value in values.tolist()), "|")
    grid = torch.logspace(-1, 2, 61, base=2, dtype=torch.float64)
    ratios = torch.stack([_usefulness(default, hour, grid) for hour in zip(*batch, strict=True)])
    useful = float(((ratios - 1).abs() < 0.4).double().mean())
    print(f"\nOn four hours and 61 values of c_R from 0.5 to 4, {useful:.0%} are within 40%.\n")


def _usefulness(layer: diffoid.OIDLayer, hour: list, c_R: torch.Tensor) -> torch.Tensor:
    """d ΣP_c / d c_R over the slope between 0.85 and 1.15 c_R."""
    leaf = c_R.clone().requires_grad_()
    (gradient,) = torch.autograd.grad(layer(*hour, c_R=leaf).curtailment.sum(), leaf)
    above, below = (layer(*hour, c_R=factor * c_R).curtailment.sum(1) for factor in (1.15, 0.85))
    return gradient * 0.3 * c_R / (above - below)


def selection_table() -> None:
    feeder = diffoid.Feeder.fishbone(8, span=120.0)
    layer, batch = diffoid.OIDLayer(feeder, on_failure="mask"), sunny_hours(feeder, 40, 200)
    sets = torch.tensor(list(itertools.product([0, 1], repeat=8)))[:, None]
    every = layer(*batch, c_z=0.0, enabled=sets)
    costs = torch.where(every.solved, every.objective, torch.inf)
    print("| c_z | optimal | mean gap | worst gap | mean gap of the layer's own set |")
    print("|---" * 5 + "|")
    for fee in 0.1, 0.3, 0.9, 3.0:
        best = (costs + fee * sets.sum(-1)).amin(0)
        gap = diffoid.select_inverters(layer, *batch, c_z=fee).objective / best - 1
        plain = layer(*batch, c_z=0.0, enabled=layer(*batch, c_z=fee).selected)
        plain_gap = (plain.objective + fee * plain.selected.sum(1)) / best - 1
        optimal = f"{int((gap < 1e-5).sum())} of {len(gap)}"
        print(
            f"| {fee} | {optimal} | {gap.mean():z.2%} | {gap.max():.2%} | {plain_gap.mean():.1%} |"
        )


if __name__ == "__main__":
    smoothing_table()
    selection_table()
