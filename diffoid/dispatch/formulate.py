"""From a chunk of checked arguments to problem (13) and its variants."""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import TypeAlias

import torch
from torch import Tensor

from diffoid.dispatch.inputs import WARM
from diffoid.dispatch.problem import NARROWEST_HINGE, LevelMap, Problem, Risk, WarmStart
from diffoid.dispatch.system import System, Variables
from diffoid.risk.ensemble import Ensemble
from diffoid.risk.hinge import tail_mass
from diffoid.risk.tail import Widths

Summarise: TypeAlias = Callable[[Tensor, Tensor, Tensor], Ensemble]

_NEGLIGIBLE = 1e-7  # of a rating: a range this narrow leaves a variable no freedom
_NEWTON_SMOOTHING = 0.02  # the least at which Newton's method can take φ for a smooth function
# A house's error moves the total far less than its own surplus, so a wide inner hinge costs little.
_INNER, _OUTER = 12.5, 0.5  # half-widths, in standard deviations for each unit of smoothing
_ANCHOR_REACH = 0.6
_TIE_BREAK = 2e-3  # of c_R


def formulate(
    system: System,
    given: Mapping[str, Tensor],
    smoothing: float,
    network_wide: bool,
    summarise: Summarise = Ensemble.of,
) -> tuple[Problem, Risk | None]:
    """`given` holds the arguments of `OIDLayer.forward` that are not None, as (B, ...)."""
    forecast, rating = given["forecast"], system.rating
    loads = [name for name in ("load_p", "load_q") if f"{name}_scenarios" in given]
    ensemble, level_map, top = None, None, forecast
    if loads or "scenarios" in given:
        terms, weight, level_map = _surplus_terms(system, given, network_wide)
        ensemble = summarise(terms, weight, tail_mass(given["beta"], terms.shape[1])[:, None])
        if "scenarios" in given:
            top = ensemble.top if level_map is None else given["scenarios"].amax(1)

    # By default D runs from the forecast to the largest scenario. A given bound overrules that.
    lower = given.get("lower", forecast)
    upper = given["upper"] if "upper" in given else torch.where(top > lower, top, lower)
    lower = torch.where(lower > upper, upper, lower)
    enabled = given.get("enabled", torch.ones_like(forecast)) > 0
    can_curtail = system.can_curtail & enabled
    # An inverter that takes no order to curtail still clips at its rating.
    lower, upper = (torch.where(can_curtail | (b < rating), b, rating) for b in (lower, upper))

    negligible = _NEGLIGIBLE * rating
    sunny = upper > negligible
    has_room = can_curtail | (lower < rating - negligible)
    can_react = system.can_react & enabled & has_room & (sunny | (system.power_factor_cone[1] == 0))
    zeros = torch.zeros_like(forecast)
    most = torch.cat([zeros[:, :0], *(given[name] for name in loads)], 1)
    least = torch.cat([zeros[:, :0], *(given[f"{name}_scenarios"].amin(1) for name in loads)], 1)
    least = torch.where(least < most, least, most)
    varies = upper - lower > negligible, most - least > negligible.mean()

    # A kW more of PV and a kW less of load are alike to the network and the surplus. Prefer the
    # second: it holds whichever of the two happens.
    tie_break = _TIE_BREAK * given["c_R"][:, None] if system.uncertain_p else 0
    linear = Variables(
        zeros + tie_break, zeros + given["c_P"][:, None], zeros, torch.zeros_like(most)
    )
    certain = (given[name] * (name not in loads) for name in ("load_p", "load_q"))
    problem = Problem(
        system=system,
        load_injection=system.network.load_injection(*certain) + system.fixed_injection,
        load_p=given["load_p"],
        load_q=given["load_q"],
        rest=Variables(lower, zeros, zeros, most).join(),
        free=Variables(varies[0], can_curtail & sunny, can_react, varies[1]).join(),
        lower=Variables(lower, zeros, zeros, least).join(),
        upper=Variables(upper, zeros, zeros, most).join(),
        limit_lower=torch.cat([limit.lower for limit in system.limits]).expand(len(zeros), -1),
        limit_upper=torch.cat([limit.upper for limit in system.limits]).expand(len(zeros), -1),
        c_L=given["c_L"],
        c_R=given["c_R"] * (ensemble is not None),
        c_F=given.get("c_F"),
        linear=linear.join(),
        group=given["c_z"][:, None] * given.get("group_weights", zeros + 1),
        level_map=level_map,
        start=_warm_start(system, given, loads),
    )
    return problem, None if ensemble is None else _smooth(problem, ensemble, smoothing)


def _warm_start(system: System, given: Mapping[str, Tensor], loads: list[str]) -> WarmStart | None:
    if WARM + "solved" not in given:
        return None
    names = [*Variables._fields[:-1], *(f"presumed_{name}" for name in loads)]
    x = torch.cat([given[WARM + name] for name in names], 1)
    price = x.new_zeros(len(x), len(system.limit_network.supplied))
    system.by_limit(price)["voltage"].copy_(
        given[WARM + "v_max_price"] - given[WARM + "v_min_price"]
    )
    return WarmStart(x, price, (given[WARM + "solved"] > 0) & (x.sum(1) + price.sum(1)).isfinite())


def _surplus_terms(
    system: System, given: Mapping[str, Tensor], network_wide: bool
) -> tuple[Tensor, Tensor, LevelMap | None]:
    """The scenarios (B, S, R) under each hinge, their weights (B, R), and the map to the levels."""
    forecast = given["forecast"]
    weight = given.get("surplus_weights", torch.ones_like(forecast))
    terms = given.get("scenarios", forecast[:, None])
    if not (network_wide or system.uncertain_p or system.uncertain_q):
        return terms, weight, None

    # The remark in III-B: a load is netted against the PV at its connection. A load with no PV
    # there, and each reactive load, has a hinge of its own, as less load raises the voltage.
    size, loads, device = system.inverters, len(system.load_host), forecast.device
    hosted = system.load_host >= 0
    columns, hinges, count = [terms], [torch.arange(size, device=device)], size
    if system.uncertain_p:
        columns.append(given["load_p_scenarios"])
        hinges.append(torch.where(hosted, system.load_host, size - 1 + (~hosted).cumsum(0)))
        count += int((~hosted).sum())
    if system.uncertain_q:
        columns.append(given["load_q_scenarios"])
        hinges.append(count + torch.arange(loads, device=device))
        count += loads
    weight = torch.nn.functional.pad(weight, (0, count - size), value=1.0)
    signs = [-torch.ones_like(column[:, 0]) for column in columns]
    signs[0] = torch.ones_like(forecast)
    if network_wide:
        signs = [sign * weight[:, hinge] for sign, hinge in zip(signs, hinges, strict=True)]
        terms = sum(column @ sign[..., None] for column, sign in zip(columns, signs, strict=True))  # type: ignore[assignment]
        hinges, weight, count = [0 * hinge for hinge in hinges], torch.ones_like(weight[:, :1]), 1
    else:
        terms = torch.nn.functional.pad(terms, (0, count - size)).expand(
            -1, columns[1].shape[1], -1
        )
        for column, hinge in zip(columns[1:], hinges[1:], strict=True):
            terms = terms.index_add(2, hinge, column, alpha=-1)
    unused = torch.zeros_like(forecast)  # p_c and q_c are in no level
    index = torch.cat([hinges[0], hinges[0], *hinges]).expand(len(forecast), -1)
    return (
        terms,
        weight,
        LevelMap(index, torch.cat([signs[0], unused, unused, *signs[1:]], 1), count),
    )


def _smooth(problem: Problem, ensemble: Ensemble, smoothing: float) -> Risk:
    spread, least = ensemble.spread, problem.level(problem.rest)
    # The slope in β is smooth only if the outer hinge spans several scenarios.
    sparsity = min(max(1.0, math.sqrt(1000 / ensemble.scenarios.shape[1])), 3.0)
    asked = Widths(smoothing * _INNER * spread.inner, smoothing * _OUTER * sparsity * spread.outer)
    floor = NARROWEST_HINGE * problem.system.rating.mean()
    widths = asked.map(lambda width: torch.where(width > floor, width, floor))
    with torch.no_grad():
        # Scenarios with no spread still have a kink, somewhere between the bounds.
        room = (ensemble.top - least).clamp(min=0) / 10
        whole = torch.linalg.vector_norm(ensemble.weight * room, dim=1, keepdim=True)
        wide = Widths(
            widths.inner.maximum(_INNER * _NEWTON_SMOOTHING * spread.inner.maximum(room)),
            widths.outer.maximum(_OUTER * _NEWTON_SMOOTHING * spread.outer.maximum(whole)),
        )
    # The anchor's hinge ends a share of the asked width into D, so the floor alone has no pull.
    anchor = least - widths.inner + _ANCHOR_REACH * asked.inner
    return Risk(replace(ensemble, anchor=anchor), smoothing, widths, wide)
