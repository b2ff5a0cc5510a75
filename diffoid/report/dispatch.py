"""The report of `diffoid dispatch`: two tables, a page, and what it prints."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from diffoid._files import write_text
from diffoid.data.weights import PAPER_WEIGHTS
from diffoid.report import text
from diffoid.report.files import write_csv
from diffoid.report.html import render_page
from diffoid.report.plots import dispatch as plots
from diffoid.report.plots.figures import numbered_names
from diffoid.studies.dispatch import DispatchStudy

_DECIMALS = 6
_MAX_ROWS = 50
_NOTABLE_RISK = 0.05
# Each line of the comparison: its column of steps.csv, how the steps combine, and its format.
_COMPARED = {
    "Highest voltage at the forecast (pu)": ("highest_voltage_pu", "max", ".4f"),
    "Highest voltage in any draw (pu)": ("highest_drawn_voltage_pu", "max", ".4f"),
    "Lowest voltage at the forecast (pu)": ("lowest_voltage_pu", "min", ".4f"),
    "Highest loading at the forecast": ("highest_loading", "max", ".1%"),
    "Highest loading in any draw": ("highest_drawn_loading", "max", ".1%"),
    "Risk of overvoltage in the worst step": ("overvoltage_risk", "max", ".1%"),
    "Expected hours over the upper limit": ("overvoltage_risk", "sum", ",.2f"),
    "Expected hours under the lower limit": ("undervoltage_risk", "sum", ",.2f"),
    "Expected hours with an overload": ("overload_risk", "sum", ",.2f"),
    "Expected hours of hunting regulators": ("hunting_risk", "sum", ",.2f"),
    "Expected hours of voltage collapse": ("collapse_risk", "sum", ",.2f"),
    "Expected energy curtailed (kWh)": ("curtailed_kw", "sum", ",.1f"),
    "Expected losses (kWh)": ("losses_kw", "sum", ",.1f"),
    "Expected cost": ("cost", "sum", ",.1f"),
}
_IF_ANY = (
    "loading",
    "overload_risk",
    "hunting_risk",
    "collapse_risk",
)  # else their lines say nothing


def write(
    study: DispatchStudy, folder: Path, sources: Mapping[str, str], notes: Sequence[str]
) -> None:
    """`sources` names the "forecast", "feeder" and "weights"; `notes` are warnings about them."""
    write_csv(folder / "dispatch.csv", study.setpoints.round(_DECIMALS))
    write_csv(folder / "steps.csv", study.steps.round(_DECIMALS))
    write_text(folder / "report.html", _page(study, sources, notes))


def summary(study: DispatchStudy) -> str:
    return f"{text.paragraph(_headline(study))}\n\n{text.format_table(*_comparison(study))}"


def warn(study: DispatchStudy) -> None:
    failures = _failures(study)
    heading = f"{len(failures)} of {len(study.steps)} steps have no plan:"
    text.warn_of_steps(heading, failures, "steps.csv")


def _failures(study: DispatchStudy) -> pd.DataFrame:
    return study.steps.loc[study.steps.status != "solved", ["timestamp", "status"]]


def _headline(study: DispatchStudy) -> str:
    steps, hours = study.steps, study.step_hours
    words = f"{len(steps):,} step{'s' * (len(steps) != 1)} of {60 * hours:g} minutes. "
    if failed := len(_failures(study)):
        words += f"No plan was found for {failed:,} of them. "
    words += f"The voltage limits are {_limits(study)}"
    kept = study.settings["max_loading"]
    words += (
        f", and lines and transformers are kept to {kept:.0%} of their ratings. " if kept else ". "
    )
    if called := len(_called(study)):
        words += (
            f"The dispatch calls on {called} of {len(study.feeder.inverter_names)} inverters in "
            f"{(steps.inverters_selected > 0).sum():,} of the steps, and procures "
            f"{steps.curtailment_kw.sum() * hours:,.1f} kWh of curtailment and "
            f"{steps.reactive_kvar.sum() * hours:,.1f} kvarh of reactive power."
        )
    else:
        words += "No inverter is called on."
    if members := study.settings["members"]:
        words += (
            f" The risks are shares of the same {members:,} members that the plans were made for."
        )
    # Said up front, since β = 0.95 is easily taken for a promise of 5%.
    if (worst := steps.overvoltage_risk[steps.status == "solved"].max()) > _NOTABLE_RISK:
        words += (
            f" A risk of overvoltage of {worst:.0%} remains in the worst planned step; "
            f"to lower it, raise {_lever(study)}."
        )
    if steps.overload_risk.max() > _NOTABLE_RISK:
        words += f" The risk of an overload reaches {steps.overload_risk.max():.0%}"
        words += "." if kept else "; to keep the ratings, give --max-loading 1."
    return words


def _lever(study: DispatchStudy) -> str:
    return "beta in weights.json" if study.settings["risk"] == "voltage" else "--risk-weight"


def _limits(study: DispatchStudy) -> str:
    supplied = study.feeder.v_min.numpy() > 0
    lower, upper = (
        "–".join(dict.fromkeys(f"{limit:.5g}" for limit in (limits.min(), limits.max())))
        for limits in (
            x.numpy()[supplied | ~supplied.any()] for x in (study.feeder.v_min, study.feeder.v_max)
        )
    )
    return f"{lower} and {upper} pu" + ", by bus" * ("–" in lower + upper)


def _comparison(study: DispatchStudy) -> tuple[list[str], list[list[str]]]:
    """The header and rows of the table without and with control."""
    rows = []
    for title, (column, combine, spec) in _COMPARED.items():
        values = study.steps[[f"{column}_no_control", column]].agg(combine)
        values *= study.step_hours if combine == "sum" else 1
        if not column.endswith(_IF_ANY) or values.any():
            rows.append([title, *(text.number(value, spec, "n/a") for value in values)])
    return ["", "Without control", "With control"], rows


def _called(study: DispatchStudy) -> list[list[str]]:
    """The inverters that are called on, the busiest first."""
    rows = study.setpoints[study.setpoints.selected > 0]
    powers = rows[["curtailment_kw", "reactive_kvar"]].abs() * study.step_hours
    powers = powers.assign(steps=1, effort=np.hypot(rows.curtailment_kw, rows.reactive_kvar))
    totals = powers.groupby(rows.inverter).sum().sort_values("effort", ascending=False)
    return [
        [row.Index, f"{row.steps:,}", f"{row.curtailment_kw:,.2f}", f"{row.reactive_kvar:,.2f}"]
        for row in totals.itertuples()
    ]


def _page(study: DispatchStudy, sources: Mapping[str, str], notes: Sequence[str]) -> str:
    steps = study.steps
    at_stake = steps[(steps.overvoltage_risk_no_control > 0) | (steps.inverters_selected > 0)]
    riskiest = [
        (
            step.timestamp + ("" if step.status == "solved" else " (no plan)"),
            f"{step.overvoltage_risk_no_control:.1%}",
            f"{step.overvoltage_risk:.1%}",
            step.inverters_selected,
            f"{step.curtailment_kw:,.2f}",
            f"{step.reactive_kvar:,.2f}",
        )
        for step in at_stake.nlargest(_MAX_ROWS // 2, "overvoltage_risk").sort_index().itertuples()
    ]
    return render_page(
        "dispatch.html",
        study=study,
        plots=plots,
        period=f"{steps.timestamp.iloc[0]} to {steps.timestamp.iloc[-1]}",
        headline=_headline(study),
        failures=_failures(study).to_numpy().tolist(),
        comparison=_comparison(study),
        notes=notes,
        riskiest=riskiest,
        at_stake=len(at_stake),
        called=_called(study),
        most=_MAX_ROWS,
        lever=_lever(study),
        inputs=_inputs(study, sources) | _key(study),
        is_tuned=not sources["weights"].startswith("from the paper"),
    )


def _key(study: DispatchStudy) -> dict[str, str]:
    """The names that the plots show as numbers, since no installed font has their letters."""
    names = {"Inverters": study.feeder.inverter_names, "Buses": study.feeder.bus_names}
    return {
        f"{kind} in the plots": ", ".join(numbered)
        for kind in names
        if (numbered := numbered_names(names[kind]))
        and (kind != "Buses" or len(names[kind]) <= plots.MAX_NAMES)
    }


def _inputs(study: DispatchStudy, sources: Mapping[str, str]) -> dict[str, str]:
    feeder, settings = study.feeder, study.settings
    is_surplus = settings["risk"] == "surplus"
    names = [name for name in PAPER_WEIGHTS if is_surplus or name != "c_R"]
    values = ", ".join(f"{name} = {settings['weights'][name]:.4g}" for name in names)
    if is_surplus and "surplus_weights" in settings["weights"]:
        values += ", and a surplus weight for each inverter"
    samples = "{scenarios:,} to plan, and {draws:,} others to simulate; seed {seed}"
    if settings["members"]:
        samples = "the {members:,} members, to plan and to simulate"
    if "planning" in settings:
        samples = "the model's own: {scenarios:,} to plan, and up to {draws:,} to simulate"
    return {
        "Forecast": sources["forecast"],
        "Feeder": f"{sources['feeder']}: {text.describe_feeder(feeder)}",
        "Weights": f"{sources['weights']}: {values}",
        "Risk": "CVaR of the surplus power" if is_surplus else "CVaR of each bus's voltage",
        "Forecast error": settings["forecast_error"],
        "Samples for each step": samples.format(**settings),
    }
