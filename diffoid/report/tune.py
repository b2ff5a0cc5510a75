"""The report of `diffoid tune`."""

from pathlib import Path

from diffoid.data.weights import write_weights
from diffoid.report import text
from diffoid.report.files import by_measure, write_json
from diffoid.report.plots.figures import save_figure
from diffoid.report.plots.tune import draw, title_of
from diffoid.report.train import caveats, closing, is_shown
from diffoid.studies.tune import TuneStudy

_MEASURES = {
    "cost": ("cost of an hour", ".3f"),
    "cost_margin": ("  ± as a sample of days", ".3f"),
    "procurement": ("  procurement", ".3f"),
    "losses": ("  losses", ".3f"),
    "overvoltage": ("  overvoltage", ".3f"),
    "undervoltage": ("  undervoltage", ".3f"),
    "overload": ("  overload", ".3f"),
    "overvoltage_share": ("hours over the limit", ".2%"),
    "controlled_overvoltage_share": ("controlled hours over it", ".1%"),
    "worst_bus_share": ("  at the worst bus", ".1%"),
    "worst_branch_share": ("  at the worst branch", ".1%"),
    "one_minus_beta": ("1 − β", ".1%"),
    "overload_share": ("hours with an overload", ".2%"),
    "collapse_share": ("hours of voltage collapse", ".2%"),
    "curtailed_kwh_per_day": ("energy curtailed (kWh a day)", ".2f"),
    "inverter_hours_per_day": ("inverters selected (hours a day)", ".1f"),
}


def write(study: TuneStudy, folder: Path) -> None:
    if study.model is None:
        origin = {name: study.settings[name] for name in ("sigma", "risk", "control", "sharing")}
        write_weights(folder / "weights.json", study.weights, None, origin)
    else:
        study.model.save(folder)
    calibration = study.calibration and {
        "status": study.calibration.status,
        "message": study.calibration.message,
        **{name: study.settings[name] for name in ("max_overvoltage_rate", "confidence")},
        "candidates": study.calibration.table,
    }
    content = {
        **by_measure(study.test),
        "saving": study.saving,
        "weights": study.method_weights,
        "calibration": calibration,
        "failures": study.failures,
        "days": study.days,
        "settings": study.settings,
        "descent": study.path,
        **caveats(study),
    }
    write_json(folder / "report.json", content)
    save_figure(folder / "tuning.png", draw(study))


def summary(study: TuneStudy) -> str:
    test, weights = study.test, study.method_weights
    lines = [
        [title, *(f"{weights[name][key]:.3g}" if name in weights else "" for name in test.index)]
        for key, title in (("c_R", "c_R"), ("beta", "β"))
        if key == "beta" or study.landscape.shape[1] > 1
    ]
    for measure, (title, spec) in _MEASURES.items():
        if is_shown(measure, study):
            lines.append([title, *(text.number(value, spec) for value in test[measure])])
    table = text.format_table(["held out", *(title_of(name, study) for name in test.index)], lines)
    result = text.saving_sentence("Tuning", f"the {title_of('default', study)}", study.saving)
    if study.calibration is not None and study.calibration.weights is not None:
        result += f" {study.calibration.message}."
    opening = text.paragraph(text.sentences(study.description, study.sample.note))
    result = text.paragraph(text.sentences(result, closing(study, study.feeder)))
    return "\n\n".join([opening, table, result])
