"""The report of `diffoid train`."""

from pathlib import Path

from diffoid.data.weights import save_weights
from diffoid.learning.forecasting.forecasters import save_forecaster
from diffoid.report import text
from diffoid.report.files import by_measure, write_json
from diffoid.report.plots.figures import save_figure
from diffoid.report.plots.train import draw
from diffoid.studies.train import TrainStudy

_COLUMNS = {
    "cost": ("cost", ".3f"),
    "overvoltage_share": ("over limit", ".2%"),
    "collapse_share": ("collapsed", ".2%"),
    "curtailed_kwh_per_day": ("curtailed", ".2f"),
    "inverter_hours_per_day": ("called", ".1f"),
    "rmse_kw": ("RMSE", ".3f"),
    "crps_kw": ("CRPS", ".3f"),
}
_LEGEND = (
    "The cost is that of a mean hour. Curtailment is in kWh a day, calls in inverter-hours a day, "
    "and the forecast's errors in kW a house in daylight."
)


def write(study: TrainStudy, folder: Path) -> None:
    save_forecaster(folder / "forecaster.pt", study.forecaster)
    save_weights(folder / "weights.json", study.weights, study.feeder)
    stages = {"likelihood": study.likelihood.validation, "cost": study.decision.validation}
    content = {
        **by_measure(study.test),
        "saving": study.saving,
        "weights": {"two_stage_tuned": study.tuned_weights, "end_to_end": study.weights},
        "failures": study.failures,
        "days": study.days,
        "synthetic": study.synthetic,
        "settings": study.settings,
        "validation": stages,
        "test_daily_cost": study.daily_cost.to_dict("list"),
    }
    write_json(folder / "report.json", content)
    save_figure(folder / "training.png", draw(study.decision, study.test))


def summary(study: TrainStudy) -> str:
    test = study.test
    columns = {k: v for k, v in _COLUMNS.items() if k != "collapse_share" or test[k].any()}
    lines = [
        [name, *(text.number(row[key], spec) for key, (_, spec) in columns.items())]
        for name, row in test.iterrows()
    ]
    table = text.format_table(["test days", *(title for title, _ in columns.values())], lines)
    days = "Trained on {training} days, stopped on {validation}, and tested on {test}."
    opening = text.paragraph(f"{study.synthetic or ''} {days.format(**study.days)}".strip())
    saving = text.saving_sentence("end_to_end", "two_stage_tuned", study.saving)
    return "\n\n".join([opening, table, text.paragraph(f"{_LEGEND} {saving}")])
