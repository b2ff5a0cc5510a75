"""Sum up several runs of `diffoid train` that differ in their seed, as a Markdown table.

python training/compare_seeds.py runs/*/report.json
"""

import json
import sys
from pathlib import Path

import numpy as np
from scipy import stats

import diffoid

reports = [json.loads(Path(path).read_text("utf-8")) for path in sys.argv[1:]]
if len(reports) < 2:
    sys.exit("name the report.json of at least two runs")


def over_seeds(measure: str, method: str) -> np.ndarray:
    return np.array([report[f"test_{measure}"][method] for report in reports], dtype=float)


def interval(values: np.ndarray, spec: str) -> str:
    half = stats.t.ppf(0.975, len(values) - 1) * stats.sem(values)
    return f"{values.mean():{spec}} ± {half:{spec}}"


print("| method | cost | over the limit | curtailed (kWh a day) | RMSE (kW) | CRPS (kW) |")
print("|---" + "|--:" * 5 + "|")
others = {"overvoltage_share": ".2%", "curtailed_kwh_per_day": ".2f"}
others |= {"rmse_kw": ".3f", "crps_kw": ".3f"}
for method in reports[0]["test_cost"]:
    cells = [f"{over_seeds(name, method).mean():{spec}}" for name, spec in others.items()]
    row = " | ".join([f"`{method}`", interval(over_seeds("cost", method), ".3f"), *cells])
    print(f"| {row.replace('nan', '')} |")

savings = 1 - over_seeds("cost", "end_to_end") / over_seeds("cost", "two_stage_tuned")
print(f"\nSaving of each run: {', '.join(f'{saving:.1%}' for saving in savings)}")
print(f"95% interval over the seeds: {interval(savings, '.1%')}")

# Every seed has the same test days, so the seeds alone understate the doubt.
ours, theirs = (over_seeds("daily_cost", m).mean(0) for m in ("end_to_end", "two_stage_tuned"))
paired = diffoid.paired_saving(ours, theirs)
print(f"95% interval over the test days: {paired['low']:.1%} to {paired['high']:.1%}")
