"""The rows of the paper's Tables I to III, and their solution on our version of its feeder."""

from collections import defaultdict
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from diffoid.data.cases import PaperDay, paper_day
from diffoid.data.correlation import PAPER_LENGTH
from diffoid.dispatch.layer import OIDLayer
from diffoid.dispatch.plan import Plan
from diffoid.grid.feeder import Feeder
from diffoid.learning.simulation import simulate
from diffoid.risk.scenarios import sample_scenarios

PAPER_LOAD_NOISE = 0.2  # kW


@dataclass(frozen=True, kw_only=True)
class Case:
    """What the tables vary. c_L = 1 and c_z = 0.9 throughout."""

    c_P: float
    c_R: float | None = 1.0  # None is "no risk", problem (3)
    beta: float = 0.95
    sigma: float = 0.1  # as a share of the forecast


@dataclass(frozen=True)
class Row:
    table: str
    label: str
    case: Case
    paper: tuple[float, float, int]  # P_c in kWh, Q_c in kvarh and N, as printed


TITLES = {
    "I": "risk weights (β = 0.95, c_P = 0.5, σ = 10%)",
    "II": "probability levels (c_R = 1, c_P = 1, σ = 10%)",
    "III": "forecast errors (c_R = 1, β = 0.95, c_P = 1)",
}
ROWS = (
    Row("I", "no risk", Case(c_P=0.5, c_R=None), (27.83, 4.65, 44)),
    Row("I", "c_R = 0.01", Case(c_P=0.5, c_R=0.01), (38.60, 8.45, 44)),
    Row("I", "c_R = 0.1", Case(c_P=0.5, c_R=0.1), (40.26, 8.53, 56)),
    Row("I", "c_R = 1", Case(c_P=0.5), (44.05, 9.75, 59)),
    Row("I", "c_R = 10", Case(c_P=0.5, c_R=10.0), (79.15, 14.83, 86)),
    Row("II", "no risk", Case(c_P=1.0, c_R=None), (27.83, 4.65, 44)),
    Row("II", "β = 0.85", Case(c_P=1.0, beta=0.85), (41.05, 9.51, 55)),
    Row("II", "β = 0.90", Case(c_P=1.0, beta=0.90), (41.35, 9.65, 57)),
    Row("II", "β = 0.95", Case(c_P=1.0), (44.05, 9.75, 59)),
    Row("II", "β = 0.99", Case(c_P=1.0, beta=0.99), (49.55, 10.22, 64)),
    Row("III", "σ = 0", Case(c_P=1.0, sigma=0.0), (27.83, 4.65, 44)),
    Row("III", "σ = 5%", Case(c_P=1.0, sigma=0.05), (42.12, 9.19, 57)),
    Row("III", "σ = 10%", Case(c_P=1.0), (44.05, 9.75, 59)),
    Row("III", "σ = 15%", Case(c_P=1.0, sigma=0.15), (46.25, 10.35, 63)),
    Row("III", "σ = 20%", Case(c_P=1.0, sigma=0.2), (51.93, 11.64, 65)),
)
FIGURE_CASES = (Case(c_P=0.5, c_R=0.01), Case(c_P=0.5, c_R=10.0))


@dataclass(frozen=True, eq=False)
class Answer:
    """One case over the T hours of the day."""

    curtailment: Tensor  # (T, H) in kW
    reactive: Tensor  # (T, H) in kvar
    selected: Tensor  # (T, H)
    overvoltage: Tensor  # (T,) the share of fresh draws with a bus over its limit

    @property
    def totals(self) -> tuple[float, float, int]:
        """As in `Row.paper`."""
        return (
            float(self.curtailment.sum()),
            float(self.reactive.abs().sum()),
            int(self.selected.sum()),
        )


@dataclass(frozen=True, eq=False)
class Study:
    feeder: Feeder
    hours: tuple[int, ...]
    answers: dict[Case, Answer]
    uncontrolled: Tensor  # as `Answer.overvoltage`, at σ = 10%


def run_study(
    *, load_noise: float, scenarios: int, draws: int, seed: int, device: torch.device
) -> Study:
    """Solve every case exactly. All share one sample, so that rows differ by their case alone."""
    feeder = Feeder.fishbone()
    streams = torch.randint(2**62, (3,), generator=torch.Generator().manual_seed(seed)).tolist()
    generator = torch.Generator().manual_seed(streams[0])
    day = paper_day(feeder, load_noise=load_noise, generator=generator)
    day = PaperDay(day.hours, *(x.to(device) for x in (day.forecast, day.load_p, day.load_q)))
    correlation = feeder.correlation(PAPER_LENGTH).to(device)

    def sample(count: int, stream: int) -> dict[float, Tensor]:
        return {
            sigma: sample_scenarios(
                day.forecast,
                sigma * day.forecast,
                count,
                correlation=correlation,
                generator=torch.Generator(device).manual_seed(stream),
            )
            for sigma in {row.case.sigma for row in ROWS}
        }

    def share_over(plan: Plan, pv: Tensor) -> Tensor:
        outcome = simulate(feeder, plan, pv, day.load_p, day.load_q)
        return outcome.over_limit.double().mean(-1).cpu()

    plans = _solve(feeder, day, sample(scenarios, streams[1]))
    fresh = sample(draws, streams[2])
    answers = {
        case: Answer(
            plan.curtailment.cpu(),
            plan.reactive.cpu(),
            plan.selected.cpu(),
            share_over(plan, fresh[case.sigma]),
        )
        for case, plan in plans.items()
    }
    case, nothing = ROWS[0].case, torch.zeros_like(day.forecast)
    idle = replace(plans[case], curtailment=nothing, reactive=nothing)
    return Study(feeder, day.hours, answers, share_over(idle, fresh[case.sigma]))


def _solve(feeder: Feeder, day: PaperDay, samples: dict[float, Tensor]) -> dict[Case, Plan]:
    """Solve in batches of (cases, hours)."""
    layer = OIDLayer(feeder, smoothing=0)
    # A batch pays for its longest tail of scenarios, which β sets; at σ = 0 all are in the tail.
    batches = defaultdict(list)
    for case in dict.fromkeys(row.case for row in ROWS):
        batches[case.c_R is not None, case.beta, case.sigma == 0].append(case)
    plans = {}
    for (with_risk, *_), batch in batches.items():
        weights: dict[str, Any] = {
            name: day.forecast.new_tensor([[getattr(case, name)] for case in batch])
            for name in (("c_P", "c_R", "beta") if with_risk else ("c_P",))
        }
        pv = torch.stack([samples[case.sigma] for case in batch]) if with_risk else None
        fields = vars(layer(day.forecast, pv, day.load_p, day.load_q, c_L=1.0, c_z=0.9, **weights))
        for index, case in enumerate(batch):
            plans[case] = Plan(**{name: value[index] for name, value in fields.items()})
    return plans
