"""The report of `diffoid compare`: one table, a conclusion in plain words, and the settings."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict
from pathlib import Path

import pandas as pd

from diffoid._defaults import PRICES
from diffoid._files import write_text
from diffoid.data.curve_settings import save_curves, settings_table
from diffoid.report import text
from diffoid.report.files import by_measure, write_csv, write_json
from diffoid.report.html import render_page
from diffoid.report.plots import compare as plots
from diffoid.report.plots.figures import save_figure
from diffoid.studies.compare import SAME_COST, UNATTAINABLE, CompareStudy

_STANDARDS = {"ieee_1547": "IEEE 1547", "as_nzs_4777": "AS/NZS 4777.2"}
_NOTABLE = 0.9  # another method buys something where it has at most this share of a drawback
_MAX_ROWS = 50
_COLUMNS = {
    "overvoltage_hours": ("hours over", ",.6g"),
    "overload_hours": ("overloaded", ",.6g"),
    "booked_kwh_per_day": ("booked", ",.2f"),
    "curtailed_kwh_per_day": ("lost", ",.2f"),
    "worst_curtailed_share": ("worst home", ".1%"),
}
# What a method can buy for its higher cost.
_GAINS = {
    "overvoltage_hours": "fewer hours over the limit ({:,.6g} against {:,.6g})",
    "overload_hours": "fewer hours of overload ({:,.6g} against {:,.6g})",
    "curtailed_kwh_per_day": "less lost energy ({:,.1f} against {:,.1f} kWh a day)",
    "worst_curtailed_share": "a smaller loss for the worst-off home ({:.1%} against {:.1%})",
}
_CONVENIENCES = {
    "export_limit": "a limit that is the same for all",
    "standard_curves": "settings that need no study",
    "one_curve": "a single setting to install",
    "dispatch": "notice to the homes of what they will be asked",
}
_LEGEND = (
    "The cost is that of a mean test hour, in units of a kWh of losses. Its excess over the "
    "cheapest has a paired 95% interval over the days. Hours over the limit are of all test days. "
    "Energy that is booked ahead, and that is really lost, is in kWh a day. The last column is the "
    "share of its energy that the worst-off home loses."
)


def write(
    study: CompareStudy, folder: Path, sources: Mapping[str, str], notes: Sequence[str]
) -> None:
    """`sources` names the "history" and the "feeder"; `notes` are warnings about them."""
    content = {
        **by_measure(study.test),
        "cheapest": study.cheapest,
        "conclusion": [_headline(study), *_trade_offs(study)],
        "export_limit_kw": study.curves["export_limit"].export_limit,
        "dispatch_with_curves": study.with_curves,
        "stability": {
            name: asdict(value) | {"oscillates": value.oscillates}
            for name, value in study.stability.items()
        },
        "widened": study.note,
        "failures": study.failures,
        "days": study.days,
        "synthetic": study.synthetic,
        "settings": study.settings,
        "test_curtailed_share": study.curtailed_share.to_dict(),
        "test_daily_cost": study.daily_cost.to_dict("list"),
    }
    write_json(folder / "report.json", content)
    write_csv(folder / "comparison.csv", study.test.reset_index(names="method"))
    for name, curves in study.curves.items():
        save_curves(folder / f"{name}.csv", curves, study.model.feeder)
    figures = {"cost": plots.cost_figure(study), "curves": plots.curves_figure(study)}
    for name, figure in figures.items():
        save_figure(folder / f"{name}.png", figure)
    page = render_page(
        "compare.html",
        study=study,
        figures=figures,
        plots=plots,
        opening=_opening(study),
        headline=_headline(study),
        trade_offs=list(_trade_offs(study)),
        comparison=_table(study),
        legend=_LEGEND,
        methods=_descriptions(study),
        stability=list(_stability(study)),
        settings=_settings(study),
        failures=study.failures.to_numpy().tolist(),
        most=_MAX_ROWS,
        notes=[note for note in notes if note != study.note],
        inputs=_inputs(study, sources),
    )
    write_text(folder / "report.html", page)


def summary(study: CompareStudy) -> str:
    table = text.format_table(*_table(study))
    parts = _opening(study), _LEGEND, _headline(study)
    opening, legend, headline = map(text.paragraph, parts)
    return "\n\n".join([opening, table, legend, headline])


def warn(study: CompareStudy) -> None:
    failures = study.failures[~study.failures.status.str.startswith("undervoltage")]
    listed = pd.DataFrame({"step": failures.method + " " + failures.time, "why": failures.status})
    text.warn_of_steps(f"{len(failures)} test steps failed:", listed, "report.json")


def _table(study: CompareStudy) -> tuple[list[str], list[list[str]]]:
    test = study.test
    columns = {k: v for k, v in _COLUMNS.items() if k != "overload_hours" or test[k].any()}
    rows = [
        [
            name,
            f"{row.cost:.3f}",
            "cheapest" if name == study.cheapest else _extra(row),
            *(format(row[key], spec) for key, (_, spec) in columns.items()),
        ]
        for name, row in test.iterrows()
    ]
    return ["method", "cost", "more than cheapest", *(title for title, _ in columns.values())], rows


def _percent(share: float, sign: str = "") -> str:
    return text.number(share, f"{sign},.{int(abs(share) < 0.0995)}%", "n/a")


def _extra(row: pd.Series) -> str:
    if abs(row.extra_cost_share) <= SAME_COST:
        return "the same"
    share, low, high = (_percent(row[f"extra_cost_{key}"], "+") for key in ("share", "low", "high"))
    return f"{share} ({low} to {high})"


def _opening(study: CompareStudy) -> str:
    days = "Each method is tuned on {tuning} days, and tested on {test} others.".format(
        **study.days
    )
    return f"{study.synthetic or ''} {days}".strip()


def _ahead(study: CompareStudy) -> str:
    hours = study.settings["horizon"] or 1
    return (
        "an hour" if hours == 1 else f"{60 * hours:g} minutes" if hours < 1 else f"{hours:g} hours"
    )


def _names(study: CompareStudy) -> dict[str, str]:
    """Each method as the subject of a sentence."""
    return {
        "no_control": "leaving the feeder as it is",
        "export_limit": f"an export limit of {study.curves['export_limit'].export_limit:g} kW",
        "standard_curves": f"the default setting of {_STANDARDS[study.settings['standard']]}",
        "one_curve": "one tuned pair of curves for all inverters",
        "curves_per_inverter": "a tuned pair of curves for each inverter",
        "dispatch": f"a dispatch planned {_ahead(study)} ahead",
        "dispatch_with_curves": "a dispatch with curves on top",
        UNATTAINABLE: "a dispatch with a perfect forecast",
    }


def _headline(study: CompareStudy) -> str:
    test, names, best = study.test, _names(study), study.cheapest
    cost, free = test.cost[best], test.cost["no_control"]
    if best == "no_control":
        return (
            f"No method pays here: the cheapest is to leave the feeder as it is, at {cost:.3f} an "
            f"hour and with {test.overvoltage_hours[best]:,.6g} test hours over the limit."
        )
    words = (
        f"The cheapest method here is {names[best]} ({best}). It costs {cost:.3f} an hour, against "
        f"{free:.3f} with no control."
    )
    others = test.drop([best, UNATTAINABLE])
    if not study.with_curves["booked"]:  # it is then curves_per_inverter again
        others = others.drop("dispatch_with_curves")
    if close := list(others.index[~(others.extra_cost_low > 0)]):
        words += f" The test days cannot tell it from {' or '.join(close)}."
    if "dispatch" not in best:
        words += f" It needs no forecast; {names['dispatch']} costs {test.cost['dispatch']:.3f}."
    if best in study.stability and study.stability[best].oscillates:
        words += " But real inverters could oscillate with it."
    return words


def _trade_offs(study: CompareStudy) -> Iterator[str]:
    """What each other method costs more, and what it buys for that."""
    best, free = study.test.loc[study.cheapest], study.test.cost["no_control"]
    for method, name in _names(study).items():
        row, name = study.test.loc[method], f"{name[0].upper()}{name[1:]} ({method})"
        if method in (study.cheapest, "no_control"):
            continue
        if abs(row.cost - free) <= SAME_COST * free:
            yield f"{name} changes nothing here."
            continue
        if method == "dispatch_with_curves" and not study.with_curves["booked"]:
            yield f"{name} adds nothing to the curves: tuned together, no plan is worth booking."
            continue
        extra = row.extra_cost_share
        costs = f"{_percent(abs(extra))} {'more' if extra > 0 else 'less'}"
        costs = costs if abs(extra) >= 5e-4 else "the same"
        if method == UNATTAINABLE:
            yield f"{name} would cost {costs}. Nobody has one, but no dispatch does much better."
            continue
        gains = [
            words.format(row[key], best[key])
            for key, words in _GAINS.items()
            if row[key] < _NOTABLE * best[key]
        ]
        gains += [_CONVENIENCES[method]] if method in _CONVENIENCES else []
        listed = f"{', '.join(gains[:-1])} and {gains[-1]}" if len(gains) > 1 else "".join(gains)
        words = f"{name} costs {costs}. It buys {listed or 'nothing that is measured here'}."
        for key, fault in ("overvoltage_hours", "over the limit"), ("overload_hours", "overloaded"):
            if _NOTABLE * row[key] > best[key]:
                words += (
                    f" The feeder is {fault} for {row[key]:,.6g} hours, against {best[key]:,.6g}."
                )
        yield words


def _descriptions(study: CompareStudy) -> list[tuple[str, str]]:
    own = study.model.feeder.curves is not None
    beside = ", beside the feeder's own curves" * own
    loads = {"measured": ", and told the loads that will come"}.get(study.settings["loads"], "")
    weights = study.with_curves["weights"]
    return [
        ("no_control", "the feeder's own curves alone" if own else "all the sun is delivered"),
        ("export_limit", f"{_names(study)['export_limit']} on each home's net export{beside}"),
        ("standard_curves", f"volt-watt and volt-var at {_names(study)['standard_curves']}"),
        ("one_curve", "volt-watt and volt-var, tuned, and the same for all inverters"),
        ("curves_per_inverter", "the same, tuned on for each inverter"),
        ("dispatch", f"planned {_ahead(study)} ahead by a model trained end to end{loads}{beside}"),
        (
            "dispatch_with_curves",
            f"that dispatch and curves for each inverter, tuned together: β is "
            f"{weights['beta']:.2f}, and {study.with_curves['booked']:.0%} of each plan is booked",
        ),
        (UNATTAINABLE, "a dispatch alone that is told the sun and the loads that will come"),
    ]


def _stability(study: CompareStudy) -> Iterator[list[str]]:
    for name, found in study.stability.items():
        if found.loop_gain:
            outcome = f"can oscillate, most at {found.inverter}" if found.oscillates else "settle"
            yield [name, f"{found.loop_gain:.2f}", outcome]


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
    shared = shared[:1].assign(inverter="one_curve", lost=shared.lost.max())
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
