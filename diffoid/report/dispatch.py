"""The report of `diffoid dispatch`: two tables, a page, and what it prints."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from diffoid._files import write_text
from diffoid.report import csip_aus, text
from diffoid.report.files import write_csv
from diffoid.report.html import render_page
from diffoid.report.plots import dispatch as plots
from diffoid.report.plots.feeder import binding_caption, feeder_figure
from diffoid.report.plots.figures import numbered_names
from diffoid.studies.dispatch import DispatchStudy

TABLES = {"dispatch": "dispatch.csv", "envelopes": "envelopes.csv"}
_DECIMALS = 6
_LIMITS = ["export_limit_kw", "fallback_kw"]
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
# These lines say nothing unless they happen.
_IF_ANY = ("loading", "overload_risk", "hunting_risk", "collapse_risk")
# The columns of steps.csv that the page lists beside the risk, if they are there.
_TOTALS = {
    "inverters_selected": ("Inverters", ","),
    "curtailment_kw": ("Curtailment (kW)", ",.2f"),
    "reactive_kvar": ("Reactive (kvar)", ",.2f"),
    "homes_limited": ("Homes limited", ","),
    "lowest_export_limit_kw": ("Lowest limit (kW)", ",.2f"),
    "curtailed_kw": ("Expected loss (kW)", ",.2f"),
}
_SHARINGS = {
    "efficient": "shared to lose the least energy",
    "equal": "the same in kW for all homes",
    "proportional": "the same share of each rating",
}


def write(
    study: DispatchStudy, folder: Path, sources: Mapping[str, str], notes: Sequence[str]
) -> None:
    """`sources` names the "forecast", "feeder" and "weights"; `notes` are warnings about them."""
    write_csv(folder / TABLES[study.settings["control"]], _rounded(study.setpoints))
    write_csv(folder / "steps.csv", study.steps.round(_DECIMALS))
    write_text(folder / "report.html", _page(study, sources, notes))


def write_csip_aus(study: DispatchStudy, folder: Path) -> None:
    limits, fallback = (
        _rounded(study.setpoints)[_LIMITS].to_numpy().T.reshape(2, len(study.time), -1)
    )
    names = study.feeder.inverter_names
    csip_aus.write(folder, names, study.time, study.step_hours, limits, fallback[0])


def _rounded(table: pd.DataFrame) -> pd.DataFrame:
    """An export limit is never rounded up."""
    limits = np.floor((10**_DECIMALS * table.filter(_LIMITS)).round(3)) / 10**_DECIMALS
    return table.round(_DECIMALS).assign(**limits)


def summary(study: DispatchStudy) -> str:
    return f"{text.paragraph(_headline(study))}\n\n{text.format_table(*_comparison(study))}"


def warn(study: DispatchStudy) -> None:
    failures = _failures(study)
    heading = f"{len(failures)} of {len(study.steps)} steps have no plan"
    heading += ", and get the fallback:" if _has_envelopes(study) else ":"
    text.warn_of_steps(heading, failures, "steps.csv")


def _failures(study: DispatchStudy) -> pd.DataFrame:
    return study.steps.loc[study.steps.status != "solved", ["timestamp", "status"]]


def _has_envelopes(study: DispatchStudy) -> bool:
    return study.settings["control"] == "envelopes"


def _headline(study: DispatchStudy) -> str:
    steps, kept, members = study.steps, study.settings["max_loading"], study.settings["members"]
    solved = steps[steps.status == "solved"]
    words = [f"{len(steps):,} step{'s' * (len(steps) != 1)} of {60 * study.step_hours:g} minutes."]
    if failed := len(steps) - len(solved):
        words.append(f"No plan was found for {failed:,} of them.")
    ratings = f", and lines and transformers are kept to {kept or 0:.0%} of their ratings"
    words.append(f"The voltage limits are {_limits(study)}{ratings * bool(kept)}.")
    words.append(_limited(study) if _has_envelopes(study) else _procured(study))
    if members:
        words.append(
            f"The risks are shares of the same {members:,} members that the plans were made for."
        )
    # Said up front, since β = 0.95 is easily taken for a promise of 5%.
    if (worst := solved.overvoltage_risk.max()) > _NOTABLE_RISK:
        words.append(
            f"A risk of overvoltage of {worst:.0%} remains in the worst planned step; "
            f"to lower it, raise {_lever(study)}."
        )
    if (worst := steps.overload_risk.max()) > _NOTABLE_RISK:
        remedy = "; to keep the ratings, give --max-loading 1" * (not kept)
        words.append(f"The risk of an overload reaches {worst:.0%}{remedy}.")
    words.append(text.not_optimal(int((solved.optimal == 0).sum()), len(solved)))
    return text.sentences(*words, text.estimated_pv(study.estimated_pv, study.feeder))


def _procured(study: DispatchStudy) -> str:
    steps, hours, rows = study.steps, study.step_hours, study.setpoints
    if not (selected := rows.inverter[rows.selected > 0].nunique()):
        return "No inverter is selected."
    return (
        f"The dispatch selects {selected:,} of {len(study.curtailed_share):,} inverters in "
        f"{(steps.inverters_selected > 0).sum():,} of the steps, and procures "
        f"{steps.curtailment_kw.sum() * hours:,.1f} kWh of curtailment and "
        f"{steps.reactive_kvar.sum() * hours:,.1f} kvarh of reactive power."
    )


def _limited(study: DispatchStudy) -> str:
    steps = study.steps[study.steps.homes_limited > 0]
    if steps.empty:
        return "No home is expected to reach its export limit."
    return (
        f"Export limits may be reached in {len(steps):,} of the steps, by up to "
        f"{steps.homes_limited.max():,} of {len(study.curtailed_share):,} homes. The lowest of "
        f"them is {steps.lowest_export_limit_kw.min():,.2f} kW."
    )


def _lever(study: DispatchStudy) -> str:
    return "--risk-weight" if _weighs_surplus(study) else "beta in weights.json"


def _weighs_surplus(study: DispatchStudy) -> bool:
    return study.settings["risk"] == "surplus"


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
    shares = study.curtailed_share.max(), study.curtailed_share_no_control.max()
    rows.append(["Energy that the worst-off home loses", *(f"{x:.1%}" for x in shares[::-1])])
    return ["", "Without control", "With control"], rows


def _homes(study: DispatchStudy) -> tuple[list[str], list[list[str]]]:
    """The header and a row for each home that the plans touch, the worst off first."""
    rows, hours = study.setpoints, study.step_hours
    if _has_envelopes(study):
        table = rows.groupby("inverter")[_LIMITS].min()
        titles = ["Lowest limit (kW)", "Fallback (kW)"]
    else:
        powers = rows[["selected", "curtailment_kw", "reactive_kvar"]].abs() * hours
        table = powers.groupby(rows.inverter).sum().query("selected > 0")
        titles = ["Hours selected", "Curtailment (kWh)", "Reactive (kvarh)"]
    lost = study.curtailed_share[table.index].sort_values(ascending=False, kind="stable")
    cells = [
        [name, f"{share:.1%}", *(f"{x:,.2f}" for x in table.loc[name])]
        for name, share in lost.items()
    ]
    return ["Inverter", "Energy lost", *titles], cells


def _riskiest(study: DispatchStudy) -> tuple[list[str], list[list[str]], int]:
    """The header and rows of a table, and how many steps have control or risk."""
    steps, totals = study.steps, {k: v for k, v in _TOTALS.items() if k in study.steps}
    at_stake = steps[(steps.overvoltage_risk_no_control > 0) | (steps[next(iter(totals))] > 0)]
    rows = [
        [
            step.timestamp + ("" if step.status == "solved" else " (no plan)"),
            f"{step.overvoltage_risk_no_control:.1%}",
            f"{step.overvoltage_risk:.1%}",
            *(format(getattr(step, name), spec) for name, (_, spec) in totals.items()),
        ]
        for step in at_stake.nlargest(_MAX_ROWS // 2, "overvoltage_risk").sort_index().itertuples()
    ]
    header = ["Step", "Risk without control", "Risk with control"]
    return [*header, *(title for title, _ in totals.values())], rows, len(at_stake)


def _page(study: DispatchStudy, sources: Mapping[str, str], notes: Sequence[str]) -> str:
    steps, limits = study.steps, {}
    if _has_envelopes(study):
        hardest = steps.timestamp[study.hardest]
        each = study.setpoints.export_limit_kw.to_numpy().reshape(len(steps), -1)
        limits[f"Export limit at {hardest}"] = each[study.hardest]
    losses = {"Share of its energy that each home can expect to lose": study.curtailed_share}
    return render_page(
        f"{study.settings['control']}.html",
        study=study,
        plots=plots,
        period=f"{steps.timestamp.iloc[0]} to {steps.timestamp.iloc[-1]}",
        headline=_headline(study),
        failures=_failures(study).to_numpy().tolist(),
        comparison=_comparison(study),
        notes=notes,
        drawing=feeder_figure(study.feeder, study.binding, losses=losses, limits=limits),
        binding=binding_caption(study.binding),
        riskiest=_riskiest(study),
        homes=_homes(study),
        most=_MAX_ROWS,
        lever=_lever(study),
        inputs=_inputs(study, sources) | _key(study),
        is_tuned=not sources["weights"].startswith("the defaults"),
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
    unused = () if _weighs_surplus(study) else ("c_R", "surplus_weights")
    values = ", ".join(
        f"{name} for each inverter" if np.ndim(value) else f"{name} = {value:.4g}"
        for name, value in settings["weights"].items()
        if name not in unused
    )
    risk = "CVaR of the surplus power" if _weighs_surplus(study) else "CVaR of each bus's voltage"
    samples = "{scenarios:,} to plan, and {draws:,} others to simulate; seed {seed}"
    if settings["members"]:
        samples = "the {members:,} members, to plan and to simulate"
    if "planning" in settings:
        samples = "the model's own: {scenarios:,} to plan, and up to {draws:,} to simulate"
    return {
        "Forecast": sources["forecast"],
        "Feeder": f"{sources['feeder']}: {text.describe_feeder(feeder)}",
        "Weights": f"{sources['weights']}: {values}",
        "Risk": risk,
        **({"Limits": _SHARINGS[settings["sharing"]]} if _has_envelopes(study) else {}),
        "Forecast error": settings["forecast_error"],
        "Samples for each step": samples.format(**settings),
    }
