"""From a chunk of checked arguments to problem (13) and its variants."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from diffoid.dispatch.problem import NARROWEST_HINGE, LevelMap, Problem, Risk, WarmStart
from diffoid.dispatch.request import DispatchRequest
from diffoid.dispatch.system import System, Variables
from diffoid.risk.ensemble import Ensemble
from diffoid.risk.hinge import tail_mass
from diffoid.risk.tail import Widths

_NEGLIGIBLE = 1e-7  # of a rating: a range this narrow leaves a variable no freedom
_NEWTON_SMOOTHING = 0.02  # the least at which Newton's method can take φ for a smooth function
# A house's error moves the total far less than its own surplus, so a wide inner hinge costs little.
_INNER, _OUTER = 12.5, 0.5  # half-widths, in standard deviations for each unit of smoothing
_ANCHOR_REACH = 0.6
_TIE_BREAK = 2e-3  # of c_R


def formulate(
    system: System, request: DispatchRequest, smoothing: float = 0.0, network_wide: bool = False
) -> tuple[Problem, Risk | None]:
    forecast, rating = request.forecast, system.rating
    uncertain = [
        (load, drawn)
        for load, drawn in (
            (request.load_p, request.load_p_scenarios),
            (request.load_q, request.load_q_scenarios),
        )
        if drawn is not None
    ]
    ensemble, level_map, top = None, None, forecast
    if request.scenario_count:
        terms, weight, level_map = _surplus_terms(system, request, network_wide)
        ensemble = Ensemble.of(terms, weight, tail_mass(request.beta, terms.shape[1])[:, None])
        if request.scenarios is not None:
            top = ensemble.top if level_map is None else request.scenarios.amax(1)

    # By default D runs from the forecast to the largest scenario. A given bound overrules that.
    lower = forecast if request.lower is None else request.lower
    upper = torch.where(top > lower, top, lower) if request.upper is None else request.upper
    lower = torch.where(lower > upper, upper, lower)
    enabled = _or_ones(request.enabled, forecast) > 0
    can_curtail = system.can_curtail & enabled
    # An inverter that takes no order to curtail still clips at its rating.
    lower, upper = (torch.where(can_curtail | (b < rating), b, rating) for b in (lower, upper))

    negligible = _NEGLIGIBLE * rating
    sunny = upper > negligible
    has_room = can_curtail | (lower < rating - negligible)
    can_react = system.can_react & enabled & has_room & (sunny | (system.power_factor_cone[1] == 0))
    zeros = torch.zeros_like(forecast)
    most = torch.cat([zeros[:, :0], *(load for load, _ in uncertain)], 1)
    least = torch.cat([zeros[:, :0], *(drawn.amin(1) for _, drawn in uncertain)], 1)
    least = torch.where(least < most, least, most)
    varies = upper - lower > negligible, most - least > negligible.mean()

    # A kW more of PV and a kW less of load are alike to the network and the surplus. Prefer the
    # second: it holds whichever of the two happens.
    tie_break = _TIE_BREAK * request.c_R[:, None] if system.uncertain_p else 0
    linear = Variables(
        zeros + tie_break, zeros + request.c_P[:, None], zeros, torch.zeros_like(most)
    )
    certain = request.load_p * (not system.uncertain_p), request.load_q * (not system.uncertain_q)
    problem = Problem(
        system=system,
        load_injection=system.network.load_injection(*certain) + system.fixed_injection,
        load_p=request.load_p,
        load_q=request.load_q,
        rest=Variables(lower, zeros, zeros, most).join(),
        free=Variables(varies[0], can_curtail & sunny, can_react, varies[1]).join(),
        lower=Variables(lower, zeros, zeros, least).join(),
        upper=Variables(upper, zeros, zeros, most).join(),
        limit_lower=torch.cat([limit.lower for limit in system.limits]).expand(len(zeros), -1),
        limit_upper=torch.cat([limit.upper for limit in system.limits]).expand(len(zeros), -1),
        c_L=request.c_L,
        c_R=request.c_R * (ensemble is not None),
        c_F=request.c_F,
        linear=linear.join(),
        group=request.c_z[:, None] * _or_ones(request.group_weights, forecast),
        level_map=level_map,
        start=_warm_start(system, request),
    )
    return problem, None if ensemble is None else _smooth(problem, ensemble, smoothing)


def _or_ones(given: Tensor | None, like: Tensor) -> Tensor:
    return torch.ones_like(like) if given is None else given


def _warm_start(system: System, request: DispatchRequest) -> WarmStart | None:
    if (plan := request.warm_start) is None:
        return None
    loads = [plan.presumed_load_p] * system.uncertain_p + [
        plan.presumed_load_q
    ] * system.uncertain_q
    presumed_loads = torch.cat([plan.presumed[:, :0], *loads], 1)
    x = Variables(plan.presumed, plan.curtailment, plan.reactive, presumed_loads).join()
    price = x.new_zeros(len(x), len(system.limit_network.supplied))
    system.by_limit(price)["voltage"].copy_(plan.v_max_price - plan.v_min_price)
    return WarmStart(x, price, (plan.solved > 0) & (x.sum(1) + price.sum(1)).isfinite())


def _surplus_terms(
    system: System, request: DispatchRequest, network_wide: bool
) -> tuple[Tensor, Tensor, LevelMap | None]:
    """The scenarios (B, S, R) under each hinge, their weights (B, R), and the map to the levels."""
    forecast = request.forecast
    weight = _or_ones(request.surplus_weights, forecast)
    terms = forecast[:, None] if request.scenarios is None else request.scenarios
    if not (network_wide or system.uncertain_p or system.uncertain_q):
        return terms, weight, None

    # The remark in III-B: a load is netted against the PV at its connection. A load with no PV
    # there, and each reactive load, has a hinge of its own, as less load raises the voltage.
    size, loads, device = system.inverters, len(system.load_host), forecast.device
    hosted = system.load_host >= 0
    columns, hinges, count = [terms], [torch.arange(size, device=device)], size
    if request.load_p_scenarios is not None:
        columns.append(request.load_p_scenarios)
        hinges.append(torch.where(hosted, system.load_host, size - 1 + (~hosted).cumsum(0)))
        count += int((~hosted).sum())
    if request.load_q_scenarios is not None:
        columns.append(request.load_q_scenarios)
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
