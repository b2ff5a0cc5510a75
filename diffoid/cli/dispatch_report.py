"""The dispatch report: one HTML file that loads nothing and runs nothing."""

import base64
from collections.abc import Callable, Iterable, Mapping, Sequence
from html import escape
from typing import TYPE_CHECKING

import numpy as np

from diffoid.cli import dispatch_plots as plots
from diffoid.cli.dispatch_schedule import Result, Schedule
from diffoid.cli.output import render_figure

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MAX_ROWS = 50
_NOTABLE_RISK = 0.05
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1c2127; background: #fff;
       max-width: 58rem; margin: 2rem auto; padding: 0 1rem; overflow-wrap: break-word; }
h1 { font-size: 1.7rem; margin-bottom: 0; }
h2 { font-size: 1.25rem; margin: 2.2rem 0 .5rem; }
figure { margin: 1rem 0; break-inside: avoid; }
img { width: 100%; min-width: 34rem; height: auto; }
figcaption, .aside { color: #535c66; font-size: .9rem; }
.scroll { overflow-x: auto; }
table { border-collapse: collapse; width: 100%; font-variant-numeric: tabular-nums; }
th, td { padding: .3rem .6rem; border-bottom: 1px solid #dde1e6; text-align: right;
         vertical-align: top; }
thead th { border-bottom: 2px solid #8d96a0; vertical-align: bottom; }
tr > :first-child, .text td, .text th { text-align: left; }
.text tr > :first-child, .steps td { white-space: nowrap; }
.alert, .notes { border-left: 5px solid; padding: .1rem 1rem .8rem; margin: 1.2rem 0; }
.alert { border-color: #b3261e; background: #fdf0ef; }
.notes { border-color: #b98200; background: #fff8e6; }
.alert h2, .notes h2 { margin-top: .7rem; }
@media (max-width: 36rem) {
  table { font-size: .8rem; }
  th, td { padding: .3rem; }
  .text tr > :first-child { white-space: normal; }
}
"""


def headline(schedule: Schedule) -> str:
    steps, hours = len(schedule.status), schedule.history.step_hours
    called = schedule.selected.any(0).sum()
    text = f"{steps:,} step{'s' * (steps != 1)} of {60 * hours:g} minutes. "
    if failed := (~schedule.solved).sum():
        text += f"No plan was found for {failed:,} of them. "
    if not called:
        return text + "No inverter is called on." + _remaining_risk(schedule)
    text += (
        f"The dispatch calls on {called} of {schedule.selected.shape[1]} inverters in "
        f"{schedule.selected.any(1).sum():,} of the steps, and procures "
        f"{schedule.curtailment.sum() * hours:,.1f} kWh of curtailment and "
        f"{np.abs(schedule.reactive).sum() * hours:,.1f} kvarh of reactive power."
    )
    return text + _remaining_risk(schedule)


def _remaining_risk(schedule: Schedule) -> str:
    """Said up front, since β = 0.95 is easily taken for a promise of 5%."""
    worst = schedule.controlled.over[schedule.solved].max(initial=0)
    if worst <= _NOTABLE_RISK:
        return ""
    return (
        f" A risk of overvoltage of {worst:.0%} remains in the worst planned step; "
        "to lower it, raise --risk-weight."
    )


def comparison(schedule: Schedule) -> tuple[list[str], list[list[str]]]:
    """The header and rows of the table without and with control."""
    hours = schedule.history.step_hours

    def total(values: np.ndarray) -> float:
        return np.nan if np.isnan(values).all() else np.nansum(values) * hours

    rows: dict[str, tuple[Callable[[Result], float], str]] = {
        "Highest voltage at the forecast (pu)": (lambda r: np.fmax.reduce(r.highest), ".4f"),
        "Highest voltage in any draw (pu)": (lambda r: np.fmax.reduce(r.highest_drawn), ".4f"),
        "Lowest voltage at the forecast (pu)": (lambda r: np.fmin.reduce(r.lowest), ".4f"),
        "Risk of overvoltage in the worst step": (lambda r: r.over.max(), ".1%"),
        "Expected hours over the upper limit": (lambda r: total(r.over), ",.2f"),
        "Expected hours under the lower limit": (lambda r: total(r.under), ",.2f"),
        "Expected energy curtailed (kWh)": (lambda r: total(r.curtailed), ",.1f"),
        "Expected losses (kWh)": (lambda r: total(r.losses), ",.1f"),
        "Expected cost": (lambda r: total(r.cost), ",.1f"),
    }
    results = schedule.uncontrolled, schedule.controlled
    return ["", "Without control", "With control"], [
        [name, *(_number(measure(result), spec) for result in results)]
        for name, (measure, spec) in rows.items()
    ]


def render_report(schedule: Schedule, inputs: Mapping[str, str], notes: Sequence[str]) -> str:
    period = f"{schedule.label(0)} to {schedule.label(-1)}"
    sections = [
        "<h1>Inverter dispatch</h1>",
        _paragraph(period, "aside"),
        _paragraph(headline(schedule)),
        _failures(schedule),
        _table(*comparison(schedule)),
        _paragraph(
            "The cost is that of procurement, losses and overvoltage at diffoid's default prices, "
            "in units of one kWh of losses.",
            "aside",
        ),
        _notes(notes),
        _risk(schedule),
        _voltages(schedule),
        _inverters(schedule),
        "<h2>Inputs</h2>",
        _table([], inputs.items(), "text"),
    ]
    return (
        '<!DOCTYPE html>\n<html lang="en">\n<head>\n<meta charset="utf-8">\n'
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">\n'
        '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
        f"<title>Dispatch, {period}</title>\n<style>{_STYLE}</style>\n</head>\n<body>\n"
        + "\n".join(filter(None, sections))
        + "\n</body>\n</html>\n"
    )


def _failures(schedule: Schedule) -> str:
    failed = np.flatnonzero(~schedule.solved)
    if not len(failed):
        return ""
    text = "These steps have no setpoints, and every figure below counts them as uncontrolled."
    if len(failed) > _MAX_ROWS:
        text += f" The first {_MAX_ROWS} of {len(failed):,} follow; steps.csv has them all."
    rows = ((schedule.label(step), schedule.status[step]) for step in failed[:_MAX_ROWS])
    body = _paragraph(text) + _table(["Step", "Reason"], rows, "text")
    return f'<section class="alert"><h2>Steps with no plan</h2>{body}</section>'


def _notes(notes: Sequence[str]) -> str:
    if not notes:
        return ""
    items = "".join(f"<li>{escape(note)}</li>" for note in notes)
    return f'<section class="notes"><h2>Warnings about the inputs</h2><ul>{items}</ul></section>'


def _risk(schedule: Schedule) -> str:
    without, controlled = schedule.uncontrolled, schedule.controlled
    parts = [
        "<h2>Simulated risk</h2>",
        _figure(
            plots.risk_figure(schedule),
            "The share of fresh draws of the sun in which some bus is over its upper limit, on the "
            "AC network, with the loads as forecast. β does not bound this share: to lower it, "
            "raise c_R with --risk-weight, or find weights with diffoid tune.",
        ),
    ]
    at_stake = np.flatnonzero((without.over > 0) | schedule.selected.any(1))
    riskiest = at_stake[np.argsort(-controlled.over[at_stake], kind="stable")]
    shown = np.sort(riskiest[: _MAX_ROWS // 2])
    if len(shown):
        header = ["Step", "Risk without control", "Risk with control", "Inverters"]
        rows = (
            (
                schedule.label(step) + ("" if schedule.status[step] == "solved" else " (no plan)"),
                f"{without.over[step]:.1%}",
                f"{controlled.over[step]:.1%}",
                str(schedule.selected[step].sum()),
                f"{schedule.curtailment[step].sum():,.2f}",
                f"{np.abs(schedule.reactive[step]).sum():,.2f}",
            )
            for step in shown
        )
        parts.append(_table([*header, "Curtailment (kW)", "Reactive (kvar)"], rows, "steps"))
    if len(shown) < len(at_stake):
        text = f"These are the riskiest of {len(at_stake):,} steps with control or risk"
        parts.append(_paragraph(f"{text}; steps.csv has them all.", "aside"))
    return "\n".join(parts)


def _voltages(schedule: Schedule) -> str:
    band = "The shading reaches the highest draw."
    profile = _figure(
        plots.profile_figure(schedule),
        f"The voltage profile in the hardest step, {schedule.label(schedule.hardest)}, if the "
        f"forecast comes true. {band}",
    )
    course = _figure(
        plots.voltage_figure(schedule),
        f"The feeder's highest (solid) and lowest (dotted) voltage at the forecast. {band}",
    )
    return f"<h2>Voltages</h2>\n{profile}\n{course}"


def _inverters(schedule: Schedule) -> str:
    names, hours = schedule.feeder.inverter_names, schedule.history.step_hours
    reactive = np.abs(schedule.reactive)
    few = "" if len(names) <= plots.MAX_NAMES else f", for the {plots.MAX_NAMES} with the most"
    parts = [
        "<h2>Inverters</h2>",
        _figure(
            plots.heat_map(schedule, schedule.curtailment, "curtailment (kW)"),
            f"The curtailment procured from each inverter{few}. White is none, and grey is a "
            "step with no plan.",
        ),
        _figure(
            plots.heat_map(schedule, reactive, "reactive power (kvar)"),
            f"The reactive power that each inverter absorbs or supplies{few}.",
        ),
    ]
    called = np.flatnonzero(schedule.selected.any(0))
    effort = np.hypot(schedule.curtailment, reactive).sum(0)
    rows = [
        (
            names[inverter],
            f"{schedule.selected[:, inverter].sum():,}",
            f"{schedule.curtailment[:, inverter].sum() * hours:,.2f}",
            f"{reactive[:, inverter].sum() * hours:,.2f}",
        )
        for inverter in called[np.argsort(-effort[called], kind="stable")][:_MAX_ROWS]
    ]
    if rows:
        header = ["Inverter", "Steps called", "Curtailment (kWh)", "Reactive (kvarh)"]
        parts.append(_table(header, rows))
    if len(rows) < len(called):
        text = f"These are the busiest of {len(called)} inverters; dispatch.csv has them all."
        parts.append(_paragraph(text, "aside"))
    return "\n".join(parts)


def _number(value: float, spec: str) -> str:
    return "n/a" if np.isnan(value) else format(value, spec)


# Users' text reaches the page through these and `_notes`, which escape it.
def _paragraph(text: str, style: str = "") -> str:
    return f'<p class="{style}">{escape(text)}</p>'


def _table(header: Sequence[str], rows: Iterable[Sequence[str]], style: str = "") -> str:
    def line(cells: Sequence[str], tag: str) -> str:
        return "<tr>" + "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in cells) + "</tr>\n"

    head = f"<thead>{line(header, 'th')}</thead>" if header else ""
    body = "".join(line(row, "td") for row in rows)
    return f'<div class="scroll"><table class="{style}">{head}<tbody>{body}</tbody></table></div>'


def _figure(figure: "Figure", caption: str) -> str:
    image = base64.b64encode(render_figure(figure)).decode()
    summary = escape(caption.partition(". ")[0])
    return (
        f'<figure><div class="scroll"><img alt="{summary}" src="data:image/png;base64,{image}">'
        "</div>"
        f"<figcaption>{escape(caption)}</figcaption></figure>"
    )
