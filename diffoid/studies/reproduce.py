"""`diffoid reproduce`: the paper's Tables I to III and Fig. 4, on our version of its feeder."""

from collections import defaultdict
from dataclasses import dataclass, replace
from typing import Any

import pandas as pd
import torch
from torch import Tensor

from diffoid._defaults import DRAWS, PAPER_LENGTH, PAPER_SCENARIOS, PAPER_SIGMA
from diffoid.data.cases import paper_day
from diffoid.dispatch.layer import OIDLayer
from diffoid.evaluation.policies import Controls, NoControl, Planned, Policy
from diffoid.evaluation.scores import evaluate
from diffoid.evaluation.steps import Steps, steps_of
from diffoid.grid.feeder import Feeder
from diffoid.risk.scenarios import sample_scenarios
from diffoid.studies.arguments import Device, usable_device

TOTALS = ("curtailment_kwh", "reactive_kvarh", "inverter_hours")


@dataclass(frozen=True, kw_only=True)
class PaperCase:
    """What the tables vary. c_L = 1 and c_z = 0.9 throughout."""

    c_P: float
    c_R: float | None = 1.0  # None is "no risk", problem (3)
    beta: float = 0.95
    sigma: float = 0.1  # as a share of the forecast


@dataclass(frozen=True)
class PaperRow:
    table: str
    label: str
    case: PaperCase
    paper: tuple[float, float, int]  # P_c in kWh, Q_c in kvarh and N, as printed


TITLES = {
    "I": "risk weights (β = 0.95, c_P = 0.5, σ = 10%)",
    "II": "probability levels (c_R = 1, c_P = 1, σ = 10%)",
    "III": "forecast errors (c_R = 1, β = 0.95, c_P = 1)",
}
ROWS = (
    PaperRow("I", "no risk", PaperCase(c_P=0.5, c_R=None), (27.83, 4.65, 44)),
    PaperRow("I", "c_R = 0.01", PaperCase(c_P=0.5, c_R=0.01), (38.60, 8.45, 44)),
    PaperRow("I", "c_R = 0.1", PaperCase(c_P=0.5, c_R=0.1), (40.26, 8.53, 56)),
    PaperRow("I", "c_R = 1", PaperCase(c_P=0.5), (44.05, 9.75, 59)),
    PaperRow("I", "c_R = 10", PaperCase(c_P=0.5, c_R=10.0), (79.15, 14.83, 86)),
    PaperRow("II", "no risk", PaperCase(c_P=1.0, c_R=None), (27.83, 4.65, 44)),
    PaperRow("II", "β = 0.85", PaperCase(c_P=1.0, beta=0.85), (41.05, 9.51, 55)),
    PaperRow("II", "β = 0.90", PaperCase(c_P=1.0, beta=0.90), (41.35, 9.65, 57)),
    PaperRow("II", "β = 0.95", PaperCase(c_P=1.0), (44.05, 9.75, 59)),
    PaperRow("II", "β = 0.99", PaperCase(c_P=1.0, beta=0.99), (49.55, 10.22, 64)),
    PaperRow("III", "σ = 0", PaperCase(c_P=1.0, sigma=0.0), (27.83, 4.65, 44)),
    PaperRow("III", "σ = 5%", PaperCase(c_P=1.0, sigma=0.05), (42.12, 9.19, 57)),
    PaperRow("III", "σ = 10%", PaperCase(c_P=1.0), (44.05, 9.75, 59)),
    PaperRow("III", "σ = 15%", PaperCase(c_P=1.0, sigma=0.15), (46.25, 10.35, 63)),
    PaperRow("III", "σ = 20%", PaperCase(c_P=1.0, sigma=0.2), (51.93, 11.64, 65)),
)
FIGURE_CASES = (PaperCase(c_P=0.5, c_R=0.01), PaperCase(c_P=0.5, c_R=10.0))


@dataclass(frozen=True, eq=False, kw_only=True)
class ReproduceStudy:
    """The result of `run_reproduce`.

    Attributes:
        tables: the rows of `tables.csv`, each under its label in the paper.
        no_control: the shares of overvoltage without control, at σ = 10%.
        figure4: by c_R, the curtailment in kW, by hour (rows) and house (columns).
    """

    tables: pd.DataFrame
    no_control: dict[str, float]
    figure4: dict[float | None, pd.DataFrame]
    settings: dict[str, Any]


def run_reproduce(
    *, load_noise: float = 0.0, seed: int = 0, device: Device = "cpu"
) -> ReproduceStudy:
    """Solve the paper's case study exactly, and simulate each row, as `diffoid reproduce` does.

    All rows share one sample, so that they differ by their case alone.

    Args:
        load_noise: in kW, as for `paper_day`. The paper's is 0.2.
    """
    feeder, device = Feeder.fishbone(), usable_device(device)
    streams = torch.randint(2**62, (3,), generator=torch.Generator().manual_seed(seed)).tolist()
    generator = torch.Generator().manual_seed(streams[0])
    day = paper_day(feeder, load_noise=load_noise, generator=generator)
    steps = steps_of(day.forecast, day.load_p, day.load_q).to(device)
    correlation = feeder.correlation(PAPER_LENGTH).to(device)

    def sample(count: int, stream: int) -> dict[float, Tensor]:
        return {
            sigma: sample_scenarios(
                steps.pv,
                sigma * steps.pv,
                count,
                correlation=correlation,
                generator=torch.Generator(device).manual_seed(stream),
            )
            for sigma in {row.case.sigma for row in ROWS}
        }

    def shares(policy: Policy, sigma: float) -> dict[str, float]:
        over = evaluate(policy, replace(steps, pv=fresh[sigma])).over_limit.double().mean(1)
        return {
            "overvoltage_share": float(over.mean()),
            "overvoltage_share_worst_hour": float(over.max()),
        }

    plans = _solve(feeder, steps, sample(PAPER_SCENARIOS, streams[1]))
    fresh = sample(DRAWS, streams[2])
    risks = {case: shares(Planned(feeder, plan), case.sigma) for case, plan in plans.items()}
    records = [_record(row, plans[row.case]) | risks[row.case] for row in ROWS]
    houses = feeder.inverter_names
    return ReproduceStudy(
        tables=pd.DataFrame(records, [row.label for row in ROWS]),
        no_control=shares(NoControl(feeder), PAPER_SIGMA),
        figure4={
            case.c_R: pd.DataFrame(plans[case].curtailment.cpu().numpy(), day.hours, houses)
            for case in FIGURE_CASES
        },
        settings={"load_noise": load_noise, "scenarios": PAPER_SCENARIOS, "draws": DRAWS}
        | {"seed": seed},
    )


def _record(row: PaperRow, plan: Controls) -> dict[str, Any]:
    case = row.case
    record: dict[str, Any] = {"table": row.table, "c_R": case.c_R}
    record |= {"beta": None if case.c_R is None else case.beta, "c_P": case.c_P}
    record["sigma"] = case.sigma
    totals = plan.curtailment.sum(), plan.reactive.abs().sum(), plan.selected.sum()
    for name, ours, paper in zip(TOTALS, totals, row.paper, strict=True):
        record |= {name: ours.item(), f"paper_{name}": paper}
    return record


def _solve(feeder: Feeder, day: Steps, samples: dict[float, Tensor]) -> dict[PaperCase, Controls]:
    """Solve in batches of (cases, hours)."""
    layer = OIDLayer(feeder, smoothing=0)
    # A batch pays for its longest tail of scenarios, which β sets; at σ = 0 all are in the tail.
    batches = defaultdict(list)
    for case in dict.fromkeys(row.case for row in ROWS):
        batches[case.c_R is not None, case.beta, case.sigma == 0].append(case)
    plans: dict[PaperCase, Controls] = {}
    for (with_risk, *_), batch in batches.items():
        weights: dict[str, Any] = {
            name: day.pv.new_tensor([[getattr(case, name)] for case in batch])
            for name in (("c_P", "c_R", "beta") if with_risk else ("c_P",))
        }
        pv = torch.stack([samples[case.sigma] for case in batch]) if with_risk else None
        solved = layer(day.pv, pv, day.load_p, day.load_q, c_L=1.0, c_z=0.9, **weights)
        plans |= {case: Controls.of(solved[index]) for index, case in enumerate(batch)}
    return plans
