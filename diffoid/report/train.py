"""The report of `diffoid train`."""

from dataclasses import asdict
from pathlib import Path
from typing import Any

from diffoid.grid.feeder import Feeder
from diffoid.report import text
from diffoid.report.files import by_measure, write_json
from diffoid.report.plots.figures import save_figure
from diffoid.report.plots.train import draw
from diffoid.studies.train import TrainStudy
from diffoid.studies.tune import TuneStudy

_COLUMNS = {
    "cost": ("cost", ".3f"),
    "cost_margin": ("±", ".3f"),
    "overvoltage_share": ("over limit", ".2%"),
    "controlled_overvoltage_share": ("any bus", ".1%"),
    "worst_bus_share": ("worst bus", ".1%"),
    "worst_branch_share": ("worst branch", ".1%"),
    "one_minus_beta": ("1 − β", ".1%"),
    "overload_share": ("overloaded", ".2%"),
    "collapse_share": ("collapsed", ".2%"),
    "curtailed_kwh_per_day": ("curtailed", ".2f"),
    "inverter_hours_per_day": ("selected", ".1f"),
    "rmse_kw": ("RMSE", ".3f"),
    "crps_kw": ("CRPS", ".3f"),
}
_LEGEND = (
    "The cost is that of a mean hour. Curtailment is in kWh a day, selection in inverter-hours a "
    "day, and the forecast's errors in kW a home in daylight."
)
_RATE_LEGEND = (
    'Of the hours with control, "any bus" is the share in which some bus ended over its limit, and '
    '"worst bus" that of the bus which did so most often. 1 − β bounds only the second.'
)
_LOADS = {
    "forecast": "the sun and the loads both unknown",
    "persistence": "the newest measured loads",
    "measured": "its loads known in advance",
}


def write(study: TrainStudy, folder: Path) -> None:
    study.model.save(folder)
    stages = {"likelihood": study.likelihood.validation, "cost": study.decision.validation}
    stages["two_stage_tuned"] = study.baseline.validation
    content = {
        **by_measure(study.test),
        "saving": study.saving,
        "weights": {"two_stage_tuned": study.baseline.weights, "end_to_end": study.weights},
        "failures": study.failures,
        "days": study.days,
        "synthetic": study.synthetic,
        "settings": study.settings,
        "validation": stages,
        "not_optimal_in_training": study.baseline.not_optimal + study.decision.not_optimal,
        "test_daily_cost": study.daily_cost.to_dict("list"),
        **caveats(study),
    }
    write_json(folder / "report.json", content)
    save_figure(folder / "training.png", draw(study.decision, study.test))


def summary(study: TrainStudy) -> str:
    test = study.test
    columns = {k: v for k, v in _COLUMNS.items() if is_shown(k, study)}
    lines = [
        [name, *(text.number(row[key], spec) for key, (_, spec) in columns.items())]
        for name, row in test.iterrows()
    ]
    table = text.format_table(["test days", *(title for title, _ in columns.values())], lines)
    opening = "Trained on {training} days, stopped on {validation}, and tested on {test}"
    opening = opening.format(**study.days)
    opening += f" from {date} on." if (date := study.settings["test_from"]) else "."
    if horizon := study.settings["horizon"]:
        opening += (
            f" Each step is planned {horizon:g} h ahead, with {_LOADS[study.settings['loads']]}."
        )
    legend = text.sentences(_LEGEND, _RATE_LEGEND * ("one_minus_beta" in columns))
    saving = text.saving_sentence("end_to_end", "two_stage_tuned", study.saving)
    opening = text.sentences(study.synthetic or "", opening, study.sample.note)
    paragraphs = opening, text.sentences(legend, saving, closing(study, study.model.feeder))
    return f"\n\n{table}\n\n".join(map(text.paragraph, paragraphs))


def is_shown(measure: str, study: TrainStudy | TuneStudy) -> bool:
    if measure == "worst_branch_share":
        return bool(study.test[measure].dropna().any()) and study.settings["risk"] == "voltage"
    if measure == "inverter_hours_per_day":
        return study.settings["control"] == "dispatch"
    like = "one_minus_beta" if measure == "worst_bus_share" else measure
    return text.is_shown(like, study.test, study.settings)


def caveats(study: TrainStudy | TuneStudy) -> dict[str, Any]:
    """The keys of report.json that most runs have no need of."""
    sample = None if study.sample.is_whole else asdict(study.sample)
    return {k: v for k, v in (("sample", sample), ("estimated_pv", study.estimated_pv)) if v}


def closing(study: TrainStudy | TuneStudy, feeder: Feeder) -> str:
    counts = (int(study.test[name].sum()) for name in ("plans_not_optimal", "plans"))
    return text.sentences(text.not_optimal(*counts), text.estimated_pv(study.estimated_pv, feeder))
