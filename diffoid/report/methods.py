"""The methods of `diffoid compare` in plain words, and what the test says of them."""

from collections.abc import Iterator
from typing import NamedTuple

from diffoid.report import text
from diffoid.studies.compare import SAME_COST, UNATTAINABLE, CompareStudy

_STANDARDS = {"ieee_1547": "IEEE 1547", "as_nzs_4777": "AS/NZS 4777.2"}
_NOTABLE = 0.9  # another method buys something where it has at most this share of a drawback
# What a method can buy for its higher cost.
_GAINS = {
    "overvoltage_hours": "fewer hours over the limit ({:,.6g} against {:,.6g})",
    "overload_hours": "fewer hours of overload ({:,.6g} against {:,.6g})",
    "curtailed_kwh_per_day": "less lost energy ({:,.1f} against {:,.1f} kWh a day)",
    "worst_curtailed_share": "a smaller loss for the worst-off home ({:.1%} against {:.1%})",
}


class Method(NamedTuple):
    label: str
    meaning: str
    offers: str = ""  # besides what is measured


def describe(study: CompareStudy) -> dict[str, Method]:
    hours, betas = study.settings["horizon"] or 1, study.settings["beta"]
    ahead = f"{60 * hours:g} minutes" if hours < 1 else f"{hours:g} hour{'s' * (hours > 1)}"
    planned = f"planned {ahead} ahead"
    planned += ", and told the loads that will come" * (study.settings["loads"] == "measured")
    standard, has_curves = _STANDARDS[study.settings["standard"]], study.model.feeder.curves
    beside = ", beside the feeder's own curves" if has_curves else ""
    return {
        "no_control": Method(
            "No control", "the feeder's own curves" if has_curves else "all the sun is delivered"
        ),
        "export_limit": Method(
            f"One export limit, {study.curves['export_limit'].export_limit:g} kW",
            f"tuned, fixed, and the same for each home's net export{beside}",
            "a limit that is the same for all",
        ),
        "standard_curves": Method(
            f"{standard} curves",
            "volt-watt and volt-var at the standard's defaults",
            "settings that need no study",
        ),
        "one_curve": Method(
            "Tuned curves for all",
            "one pair of volt-watt and volt-var curves",
            "a single setting to install",
        ),
        "curves_per_inverter": Method("Tuned curves for each", "a pair for each inverter"),
        "dispatch": Method(
            "Dispatch",
            f"curtailment and reactive power, procured in advance; {planned}{beside}",
            "notice to the homes of what they will be asked",
        ),
        "dispatch_with_curves": Method(
            "Dispatch with curves",
            "that dispatch and curves for each inverter, tuned together: β is "
            f"{betas['dispatch_with_curves']:.2f}, and {study.with_curves['booked']:.0%} of each "
            "plan is procured",
        ),
        "firm_limits": Method(
            "Firm export limits",
            f"fixed limits that hold whatever the homes export, at the lightest loads{beside}",
            "limits that need no forecast and no tuning",
        ),
        "equal_envelopes": Method(
            "Equal envelopes",
            f"one export limit for all homes in each step, at β = {betas['equal_envelopes']:.2f}; "
            f"{planned}{beside}",
            "a limit that is the same for all",
        ),
        "envelopes": Method(
            "Envelopes",
            f"an export limit for each home and step, at β = {betas['envelopes']:.2f}; "
            f"{planned}{beside}",
            "notice to the homes of what they may export",
        ),
        "envelopes_with_curves": Method(
            "Envelopes with curves",
            "envelopes that are planned for inverters that each run their tuned curves, at "
            f"β = {betas['envelopes_with_curves']:.2f}",
        ),
        UNATTAINABLE: Method(
            "Perfect forecast", "a dispatch alone that is told the sun and the loads that will come"
        ),
    }


def percent(share: float, sign: str = "") -> str:
    return text.number(share, f"{sign},.{int(abs(share) < 0.0995)}%", "n/a")


def headline(study: CompareStudy) -> str:
    test, best = study.test, study.cheapest
    names = {name: f"“{method.label}”" for name, method in describe(study).items()}
    cost, free = test.cost[best], test.cost["no_control"]
    if best == "no_control":
        return (
            f"No method pays here: the cheapest is to leave the feeder as it is, at {cost:.3f} an "
            f"hour and with {test.overvoltage_hours[best]:,.6g} test hours over the limit."
        )
    words = (
        f"The cheapest method here is {names[best]}. It costs {cost:.3f} an hour, against "
        f"{free:.3f} with no control, and the worst-off home loses "
        f"{test.worst_curtailed_share[best]:.1%} of its energy."
    )
    others = test.drop([best, UNATTAINABLE])
    if not study.with_curves["booked"]:  # it is then curves_per_inverter again
        others = others.drop("dispatch_with_curves", errors="ignore")
    if close := [names[name] for name in others.index[~(others.extra_cost_low > 0)]]:
        words += f" The test days cannot tell it from {' or '.join(close)}."
    if best not in study.settings["beta"]:
        words += (
            f" It needs no forecast; envelopes cost {test.cost['envelopes']:.3f}, and a dispatch "
            f"{test.cost['dispatch']:.3f}."
        )
    if best in study.stability and study.stability[best].oscillates:
        words += " But real inverters could oscillate with it."
    return words


def trade_offs(study: CompareStudy) -> Iterator[str]:
    """What each other method costs more, and what it buys for that."""
    best, free = study.test.loc[study.cheapest], study.test.cost["no_control"]
    for name, method in describe(study).items():
        if name in (study.cheapest, "no_control"):
            continue
        row = study.test.loc[name]
        extra = row.extra_cost_share
        costs = f"{percent(abs(extra))} {'more' if extra > 0 else 'less'}"
        costs = costs if abs(extra) >= 5e-4 else "the same"
        if abs(row.cost - free) <= SAME_COST * free:
            words = "changes nothing here."
        elif name == "dispatch_with_curves" and not study.with_curves["booked"]:
            words = "adds nothing to the curves. Tuned together, no plan is worth procuring."
        elif name == UNATTAINABLE:
            words = f"would cost {costs}. Nobody has one, but no dispatch does much better."
        else:
            gains = [
                gain.format(row[key], best[key])
                for key, gain in _GAINS.items()
                if row[key] < _NOTABLE * best[key]
            ]
            *first, last = [*gains, *filter(None, [method.offers])] or ["nothing measured here"]
            words = f"costs {costs}. It buys {', '.join(first)}{' and ' * bool(first)}{last}."
            faults = {"overvoltage_hours": "over the limit", "overload_hours": "overloaded"}
            for key in (key for key in faults if _NOTABLE * row[key] > best[key]):
                words += (
                    f" The feeder is {faults[key]} for {row[key]:,.6g} hours, "
                    f"against {best[key]:,.6g}."
                )
        yield f"{method.label}: {words}"
