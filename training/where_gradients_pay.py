"""What each thing that can be trained through envelopes saves, on days after all that it has seen.

python training/where_gradients_pay.py FEEDER HISTORY TEST_FROM [KVA]

KVA puts an inverter at every load. Each variant starts from its own forecast with β tuned, and is
compared with that start. The table is Markdown, with 95% intervals over the test days.
"""

import copy
import sys
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

import diffoid

EPOCHS, BETAS, SERVICE_ERROR = 3, (0.7, 0.8, 0.9, 0.95, 0.98), 0.15


class HourlyBeta(nn.Module):
    """Fixed scenarios, and a β that is a smooth function of the time of day."""

    def __init__(self, forecaster: nn.Module, beta: float, names: tuple[str, ...]) -> None:
        super().__init__()
        self.forecaster, self.start = forecaster, torch.tensor(beta).logit()
        self.clock = [names.index(name) for name in ("day_sine", "day_cosine")]
        self.slopes = nn.Parameter(torch.zeros(3))

    def forward(self, recent: Any) -> dict[str, Tensor]:
        change = recent.features[:, 0, self.clock] @ self.slopes[:2] + self.slopes[2]
        return self.forecaster(recent) | {"beta": (self.start + 15 * change).sigmoid()}


@torch.no_grad()
def daily_cost(forecaster: nn.Module, weights: dict[str, Any], steps: diffoid.Examples) -> Tensor:
    costs = []
    for rows in torch.arange(len(steps)).split(256):
        batch = steps[rows]
        envelope = layer(**weights | forecaster(batch.recent))
        outcome = diffoid.simulate(feeder, envelope, batch.pv[:, None], batch.load_p, batch.load_q)
        costs.append(outcome.cost()[:, 0])
    return torch.bincount(steps.day - steps.day.min(), torch.cat(costs))


def compare(title: str, history: diffoid.History, *, fits: bool, variants: list[str]) -> None:
    examples = diffoid.Examples.from_history(history, feeder, horizon="24h")
    training, validation, test = examples.split(test_from=sys.argv[3])
    torch.manual_seed(0)
    forecaster = diffoid.ScenarioForecaster(training, hidden=32 if fits else 0)
    if fits:
        diffoid.fit_likelihood(forecaster, training, validation, epochs=30)
    beta = min(BETAS, key=lambda beta: daily_cost(forecaster, {"beta": beta}, validation).sum())
    start, fixed = daily_cost(forecaster, {"beta": beta}, test), copy.deepcopy(forecaster)
    fixed.requires_grad_(False)
    modules = {
        "the forecaster": (forecaster, ["beta"]),
        "a β for each hour": (HourlyBeta(fixed, beta, examples.feature_names), []),
        "a weight for each home": (fixed, ["beta", "weights"]),
    }
    for name in variants:
        module, learn = modules[name]
        options: dict[str, Any] = {"weights": {"beta": beta}, "learn": learn, "epochs": EPOCHS}
        weights = diffoid.train(module, layer, training, validation, **options).weights
        cost = daily_cost(module, weights, test)
        saving = "{share:.1%} ({low:.1%} to {high:.1%})".format(
            **diffoid.paired_saving(cost, start)
        )
        before, after = (float(each.sum()) / len(test) for each in (start, cost))
        print(f"| {title} | {beta} | {name} | {before:.3f} | {after:.3f} | {saving} |", flush=True)


feeder = diffoid.read_feeder(sys.argv[1], regulators="live")
feeder = feeder.with_inverters(float(sys.argv[4])) if len(sys.argv) > 4 else feeder
layer = diffoid.EnvelopeLayer(feeder, on_failure="mask")
measured = diffoid.read_history(sys.argv[2], feeder)

# No data set has a bought forecast. This stand-in is the truth, with an error for each day.
generator = torch.Generator().manual_seed(0)
error = SERVICE_ERROR * torch.randn(int(measured.day.max()) + 1, 1, generator=generator)
bought = replace(measured, forecast=measured.pv * error.exp()[measured.day])

print("| forecast | β | trained on the cost | cost before | after | saving |")
print("|---|--:|---|--:|--:|--:|")
everything = ["the forecaster", "a β for each hour", "a weight for each home"]
compare("fitted", measured, fits=True, variants=everything)
compare("simple, not fitted", measured, fits=False, variants=everything[:1])
compare("bought (a stand-in), not fitted", bought, fits=False, variants=everything[:1])
