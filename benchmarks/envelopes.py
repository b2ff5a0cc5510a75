"""How little energy envelopes lose, and what their rule for unreached limits is worth.

python -m benchmarks.envelopes                             against an independent solver
python -m benchmarks.envelopes MODEL FEEDER HISTORY [KVA]  the rule, on a model's test days
"""

import sys
from dataclasses import replace

import numpy as np
import torch

import diffoid
from diffoid.dispatch.response import home_load
from diffoid.grid.feeder import internals
from tests.dispatch.envelopes.reference import least_energy, sorted_voltages
from tests.dispatch.margins.test_voltage_risk import joint_hour

_WEATHERS = {
    "clear": {"sun": 0.78, "sigma": 0.078},
    "passing clouds": {"sun": 0.6, "sigma": 0.2},
    "independent clouds and loads": {"sun": 0.5, "sigma": 0.15, "length": 1.0, "load_sigma": 0.9},
}


def accuracy_table() -> None:
    feeder = diffoid.Feeder.fishbone()
    layer, rating = diffoid.EnvelopeLayer(feeder), feeder.rating.numpy()
    print("| weather | S | more energy than SLSQP | fresh CVaR less its limit (pu) |")
    print("|---|--:|--:|--:|")
    for name, weather in _WEATHERS.items():
        for count in 4000, 100:
            hour = joint_hour(feeder, count=count, **weather)
            envelope = layer(**hour, beta=0.9)
            limit, fresh = (
                envelope.export_limit.numpy(),
                joint_hour(feeder, count=20_000, seed=1, **weather),
            )
            starts = [limit, *np.random.default_rng(0).uniform(0.5, 3.0, (3, len(rating)))]
            more = float(envelope.curtailed.sum()) / least_energy(rating, hour, starts) - 1
            excess = sorted_voltages(rating, fresh, limit)[-2000:].mean(0).max() - 1.042
            print(f"| {name} | {count:,} | {more:.1%} | {excess:+.1e} |")


@torch.no_grad()
def guard_table(folder: str, feeder_file: str, history_file: str, kva: str | None = None) -> None:
    feeder = diffoid.read_feeder(feeder_file, regulators="live")
    feeder = feeder.with_inverters(float(kva)) if kva else feeder
    model, history = diffoid.load_model(folder, feeder), diffoid.read_history(history_file, feeder)
    test = model.examples(history).split(test_from=model.test_from)[2]
    predict, costs = model.policy().predict, {}
    for batch in (test[rows] for rows in torch.arange(len(test)).split(256)):
        known = predict(batch)
        envelope = model.layer(**known, **model.weights)
        limit, largest = envelope.export_limit, _largest_export(feeder, known)
        unreached = limit > largest
        rules = {
            "the layer's rule": limit,
            "the largest scenario": torch.where(unreached, largest, limit),
            "the inverter's rating": torch.where(unreached, feeder.rating, limit),
        }
        for name, own in rules.items():
            sent = replace(envelope, export_limit=own)
            came = batch.pv[:, None], batch.load_p, batch.load_q
            costs.setdefault(name, []).append(diffoid.simulate(feeder, sent, *came).cost()[:, 0])
    day = test.day.unique(return_inverse=True)[1]
    daily = {name: torch.bincount(day, torch.cat(parts)) for name, parts in costs.items()}
    print("| an unreached limit is set by | cost of an hour | the layer's rule saves |")
    print("|---|--:|--:|")
    for name, cost in daily.items():
        saving = diffoid.paired_saving(daily["the layer's rule"], cost)
        words = "{share:.1%} ({low:.1%} to {high:.1%})".format(**saving)
        print(f"| {name} | {float(cost.sum()) / len(test):.3f} | {words} |")


def _largest_export(feeder: diffoid.Feeder, known: dict[str, torch.Tensor]) -> torch.Tensor:
    load = home_load(internals(feeder), known["load_p_scenarios"])
    return (known["scenarios"] - load).amax(1).relu()


if __name__ == "__main__":
    guard_table(*sys.argv[1:]) if sys.argv[1:] else accuracy_table()
