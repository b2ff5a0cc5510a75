"""The report of `diffoid compare`: one table, a conclusion in plain words, and the settings."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict
from pathlib import Path

import pandas as pd

from diffoid._defaults import PRICES
from diffoid._files import atomic_write, write_text
from diffoid.data.curve_settings import save_curves, settings_table
from diffoid.report import methods, text
from diffoid.report.files import by_measure, write_csv, write_json
from diffoid.report.html import render_page
from diffoid.report.plots import compare as plots
from diffoid.report.plots.feeder import binding_caption, feeder_figure
from diffoid.report.plots.figures import render_figure
from diffoid.studies.compare import SAME_COST, CompareStudy

_MAX_ROWS = 50
_COLUMNS = {
    "worst_curtailed_share": ("worst-off home loses", ".1%"),
    "overvoltage_hours": ("hours over", ",.6g"),
    "overload_hours": ("overloaded", ",.6g"),
    "curtailed_kwh_per_day": ("lost", ",.2f"),
    "booked_kwh_per_day": ("procured", ",.2f"),
}
_LEGEND = (
    "The cost is that of a mean test hour, in units of a kWh of losses. Its excess over the "
    "cheapest has a paired 95% interval over the days. Hours over the limit are of all test days. "
    "Energy that is really lost, and that is procured ahead, is in kWh a day."
)


def write(
    study: CompareStudy, folder: Path, sources: Mapping[str, str], notes: Sequence[str]
) -> None:
    """`sources` names the "history" and the "feeder"; `notes` are warnings about them."""
    content = {
        **by_measure(study.test),
        "cheapest": study.cheapest,
        "conclusion": [methods.headline(study), *methods.trade_offs(study)],
        "export_limit_kw": study.curves["export_limit"].export_limit,
        "dispatch_with_curves": study.with_curves,
        "stability": {
            name: asdict(value) | {"oscillates": value.oscillates}
            for name, value in study.stability.items()
        },
        "widened": study.note,
        "sweep": study.sweep,
        "binding": study.binding.drop(columns="number"),
        "failures": study.failures,
        "estimated_pv": study.estimated_pv,
        "days": study.days,
        "samples": study.samples,
        "synthetic": study.synthetic,
        "settings": study.settings,
        "test_curtailed_share": study.curtailed_share.to_dict(),
        "test_daily_cost": study.daily_cost.to_dict("list"),
    }
    write_json(folder / "report.json", content)
    write_csv(folder / "comparison.csv", study.test.reset_index(names="method"))
    for name, curves in study.curves.items():
        save_curves(folder / f"{name}.csv", curves, study.model.feeder)
    described = methods.describe(study)
    labels = {name: method.label for name, method in described.items()}
    drawn = "envelopes", "equal_envelopes", "curves_per_inverter"
    losses = {f"{labels[name]}: energy lost": study.curtailed_share[name] for name in drawn}
    figures = {
        "cost": plots.cost_figure(study, labels),
        "risk": plots.risk_figure(study, labels),
        "feeder": feeder_figure(study.model.feeder, study.binding, losses=losses),
        "curves": plots.curves_figure(study, labels),
    }
    images = {name: render_figure(figure) for name, figure in figures.items()}
    for name, image in images.items():
        with atomic_write(folder / f"{name}.png") as file:
            file.write(image)
    page = render_page(
        "compare.html",
        study=study,
        figures=images,
        binding=binding_caption(study.binding),
        caveats=_caveats(study),
        opening=_opening(study),
        headline=methods.headline(study),
        trade_offs=list(methods.trade_offs(study)),
        comparison=_table(study),
        legend=_LEGEND,
        methods=[(method.label, method.meaning, name) for name, method in described.items()],
        stability=list(_stability(study, labels)),
        settings=_settings(study),
        failures=study.failures.replace({"method": labels}).to_numpy().tolist(),
        most=_MAX_ROWS,
        notes=[note for note in notes if note != study.note],
        inputs=_inputs(study, sources),
    )
    write_text(folder / "report.html", page)


def summary(study: CompareStudy) -> str:
    table = text.format_table(*_table(study))
    parts = _opening(study), _LEGEND, text.sentences(methods.headline(study), _caveats(study))
    opening, legend, headline = map(text.paragraph, parts)
    return "\n\n".join([opening, table, legend, headline])


def warn(study: CompareStudy) -> None:
    failures = study.failures[~study.failures.status.str.startswith("undervoltage")]
    listed = pd.DataFrame({"step": failures.method + " " + failures.time, "why": failures.status})
    text.warn_of_steps(f"{len(failures)} test steps failed:", listed, "report.json")


def _table(study: CompareStudy) -> tuple[list[str], list[list[str]]]:
    test, described = study.test, methods.describe(study)
    columns = {k: v for k, v in _COLUMNS.items() if k != "overload_hours" or test[k].any()}
    rows = [
        [
            described[name].label,
            f"{row.cost:.3f}",
            "cheapest" if name == study.cheapest else _extra(row),
            *(format(row[key], spec) for key, (_, spec) in columns.items()),
        ]
        for name, row in test.iterrows()
    ]
    return ["method", "cost", "more than cheapest", *(title for title, _ in columns.values())], rows


def _extra(row: pd.Series) -> str:
    if abs(row.extra_cost_share) <= SAME_COST:
        return "the same"
    share, low, high = (
        methods.percent(row[f"extra_cost_{key}"], "+") for key in ("share", "low", "high")
    )
    return f"{share} ({low} to {high})"


def _opening(study: CompareStudy) -> str:
    days = "Each method is tuned on {tuning} days, and tested on {test} others."
    return text.sentences(study.synthetic or "", days.format(**study.days), *study.samples)


def _caveats(study: CompareStudy) -> str:
    counts = (int(study.test[name].sum()) for name in ("plans_not_optimal", "plans"))
    estimated = text.estimated_pv(study.estimated_pv, study.model.feeder)
    return text.sentences(text.not_optimal(*counts), estimated)


def _stability(study: CompareStudy, labels: Mapping[str, str]) -> Iterator[list[str]]:
    for name, found in study.stability.items():
        if found.loop_gain:
            outcome = f"can oscillate, most at {found.inverter}" if found.oscillates else "settle"
            yield [labels[name], f"{found.loop_gain:.2f}", outcome]


def _settings(study: CompareStudy) -> tuple[list[str], list[list[str]]]:
    """The main columns of the tuned settings: those for all, and then each inverter's."""
    columns = {
        "volt_watt_v1_pu": ("sheds from (pu)", ".4f"),
        "volt_watt_v2_pu": ("to zero at", ".4f"),
        "volt_var_v3_pu": ("absorbs from (pu)", ".4f"),
        "volt_var_v4_pu": ("most at", ".4f"),
        "volt_var_q4_percent": ("reactive (%)", ".1f"),
    }
    shared, each = (
        settings_table(study.curves[name], study.model.feeder).assign(
            lost=study.curtailed_share[name].to_numpy()
        )
        for name in ("one_curve", "curves_per_inverter")
    )
    shared = shared[:1].assign(inverter="all alike", lost=shared.lost.max())
    table = pd.concat([shared, each.nlargest(_MAX_ROWS, "lost").sort_index()])
    rows = [
        [
            row.inverter,
            *(format(row[k], spec) for k, (_, spec) in columns.items()),
            f"{row.lost:.1%}",
        ]
        for _, row in table.iterrows()
    ]
    return ["", *(title for title, _ in columns.values()), "energy lost"], rows


def _inputs(study: CompareStudy, sources: Mapping[str, str]) -> dict[str, str]:
    settings = study.settings
    prices = (f"{settings[name]:g} for {what}" for name, (_, what) in PRICES.items())
    return {
        "History": sources["history"],
        "Feeder": f"{sources['feeder']}: {text.describe_feeder(study.model.feeder)}",
        "Test days": f"from {settings['test_from']}" if settings["test_from"] else "every fifth",
        "Prices for an hour": "; ".join(prices),
        "Dispatch": f"risk of the {settings['risk']}, loads {settings['loads']}, "
        f"{study.model.scenarios} scenarios; seed {settings['seed']}",
    }
