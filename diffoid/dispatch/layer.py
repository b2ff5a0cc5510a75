"""Optimal inverter dispatch as a torch module."""

import copy
import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from diffoid import _checks as checks
from diffoid._checks import TensorLike
from diffoid._implicit import eager
from diffoid.dispatch.base import Layer
from diffoid.dispatch.formulate import formulate
from diffoid.dispatch.interior.backend import InteriorPointBackend
from diffoid.dispatch.margins.limit_set import LimitSet, rating_limits
from diffoid.dispatch.margins.procuring import Procuring
from diffoid.dispatch.margins.scenarios import JointScenarios
from diffoid.dispatch.margins.screening import may_procure
from diffoid.dispatch.margins.taps import TapSearch
from diffoid.dispatch.margins.voltage_risk import solve_voltage_risk
from diffoid.dispatch.plan import Plan
from diffoid.dispatch.problem import Backend, Solution, Status
from diffoid.dispatch.replay import check_plan
from diffoid.dispatch.request import Call, DispatchRequest
from diffoid.dispatch.system import System
from diffoid.grid.feeder import Feeder, feeder_of, internals
from diffoid.grid.internals import Internals

if TYPE_CHECKING:
    from diffoid.dispatch.cone.extension import Extension

DEFAULT_SMOOTHING = 0.1
_SPARSE_VALUES = 400  # for each power and each node
_KEPT_FEEDERS = 16  # of the positions of live taps, the latest


@dataclass
class _Prepared:
    """What calls on one frozen feeder share."""

    solver: Backend
    systems: dict[tuple[torch.device, bool, bool], tuple[System, LimitSet]] = field(
        default_factory=dict
    )


class OIDLayer(Layer[DispatchRequest, Plan]):
    """Problem (13), solved for a batch and differentiable in every tensor that it is given.

    The layer has no parameters and keeps nothing from one call to the next. It works on the
    device of its inputs.

    Args:
        backend: "torch" is a batched interior-point solver. "cvxpylayers" is slower, but carries
            the relaxations and `extension`. "auto" takes "torch" where the options allow.
        network: "ac" is the exact power flow; "socp" and "sdp" are the paper's relaxations.
        smoothing: scales the half-widths over which the hinges of (12) are rounded off: a home's
            is 12.5 × smoothing standard deviations of its PV, and the outer one 0.5 × smoothing
            of the total's (up to 3 times that below 1000 scenarios). 0 is the paper's exact
            program, whose gradients in c_R and β are of little use.
        on_failure: "raise" a `SolveError`, or "mask": flag the element in `plan.solved`, keep it
            finite, and give it no gradient.
        surplus: "per_house", or "network" for the network-wide surplus of footnote 2.
        extension: your own convex costs and constraints; see `docs/extending.md`.
        risk: "surplus" is the paper's, a price c_R on the CVaR of the PV beyond d. "voltage" keeps
            the CVaR of each bus's voltage within its upper limit, so that the chance of passing it
            is at most 1 - β; c_R, `smoothing` and the surplus then have no part.
        max_loading: the share of each line's and transformer's rating that a plan may use, in
            CVaR if `risk` is "voltage". With None, a plan that overloads one only warns.
    """

    control, _subject = "dispatch", "the dispatch"
    _options = ("backend", "network", "smoothing", "on_failure", "surplus", "risk", "max_loading")

    def __init__(
        self,
        feeder: Feeder,
        *,
        backend: str = "auto",
        network: str = "ac",
        smoothing: float = DEFAULT_SMOOTHING,
        on_failure: str = "raise",
        surplus: str = "per_house",
        extension: "Extension | None" = None,
        risk: str = "surplus",
        max_loading: float | None = None,
    ) -> None:
        super().__init__(feeder, on_failure, max_loading)
        checks.require_choice("backend", backend, ("auto", "torch", "cvxpylayers"))
        checks.require_choice("network", network, ("ac", "socp", "sdp"))
        checks.require_choice("surplus", surplus, ("per_house", "network"))
        checks.require_choice("risk", risk, ("surplus", "voltage"))
        if not (isinstance(smoothing, int | float) and 0 <= smoothing < math.inf):
            raise ValueError(f"smoothing is {smoothing!r}, but must be a number of at least 0")
        if network != "ac" and (risk == "voltage" or max_loading is not None):
            option = 'risk="voltage"' if risk == "voltage" else "max_loading"
            raise ValueError(f'{option} needs network="ac", not the relaxation {network!r}')
        needs_cones = network != "ac" or extension is not None
        if backend == "torch" and needs_cones:
            option = "extension" if network == "ac" else f"network={network!r}"
            raise ValueError(f'{option} needs backend="cvxpylayers" or "auto", not "torch"')
        self.backend = "cvxpylayers" if needs_cones or backend == "cvxpylayers" else "torch"
        self.network, self.smoothing = network, float(smoothing)
        self.surplus, self.risk = surplus, risk
        self._extended = extension is not None
        self._solver: Backend = InteriorPointBackend()
        if self.backend == "cvxpylayers":
            from diffoid.dispatch.cone.backend import ConeBackend  # importing cvxpy takes a second

            system = self._system(internals(feeder), torch.device("cpu"), False, False)[0]
            cones = ConeBackend(system, network, extension)
            self._solver, self._parameter_shapes = cones, cones.parameter_shapes
            self._prepared[internals(feeder)].solver = cones

    @property
    def tunable(self) -> tuple[str, ...]:
        """The arguments that move its plans, and that training may learn."""
        return ("c_R", "beta", "surplus_weights") if self.risk == "surplus" else ("beta",)

    @eager
    def forward(
        self,
        forecast: TensorLike,
        scenarios: TensorLike | None,
        load_p: TensorLike,
        load_q: TensorLike,
        *,
        c_R: TensorLike = 1.0,
        beta: TensorLike = 0.95,
        c_L: TensorLike = 1.0,
        c_P: TensorLike = 0.5,
        c_z: TensorLike = 0.9,
        lower: TensorLike | None = None,
        upper: TensorLike | None = None,
        c_F: TensorLike | None = None,
        surplus_weights: TensorLike | None = None,
        group_weights: TensorLike | None = None,
        enabled: TensorLike | None = None,
        load_p_scenarios: TensorLike | None = None,
        load_q_scenarios: TensorLike | None = None,
        parameters: Mapping[str, TensorLike] | None = None,
        warm_start: Plan | None = None,
    ) -> Plan:
        """Dispatch a batch (...). Leading dimensions broadcast; a weight is a number or (...).

        Args:
            forecast: (..., H) available power in kW.
            scenarios: (..., S, H) available power in kW. None gives problem (3).
            load_p, load_q: (..., L) in kW and kvar.
            c_R, beta: the weight and the level of the CVaR.
            c_L, c_P, c_z: the weights of losses, curtailment and the group norm (2).
            lower, upper: (..., H) bounds on d; by default the forecast and the largest scenario.
            c_F: the weight of the fairness term ‖Π p_c‖.
            surplus_weights: (..., H), how much each home's surplus counts; by default 1.
            group_weights: (..., H), a factor on c_z for each inverter; by default 1.
            enabled: (..., H) bool; False keeps an inverter at p_c = q_c = 0.
            load_p_scenarios, load_q_scenarios: (..., S, L), to make those loads uncertain. Row s
                of these and of `scenarios` is one joint scenario.
            parameters: the values of the `extension`'s parameters, by name.
            warm_start: an earlier plan (...) for similar inputs, which saves the "torch" back end
                some iterations. The answer is the same within the solver's tolerance.
        """
        call = self._call(
            forecast=forecast,
            scenarios=scenarios,
            load_p=load_p,
            load_q=load_q,
            c_R=c_R,
            beta=beta,
            c_L=c_L,
            c_P=c_P,
            c_z=c_z,
            lower=lower,
            upper=upper,
            c_F=c_F,
            surplus_weights=surplus_weights,
            group_weights=group_weights,
            enabled=enabled,
            load_p_scenarios=load_p_scenarios,
            load_q_scenarios=load_q_scenarios,
            parameters=parameters,
        )
        if warm_start is not None:
            call.start_from(warm_start)
        plan = self._answer(call)
        self._warn_of_overload(plan.loading, plan.solved)
        if self.feeder.storage_names:  # the plan has their powers only if the call had
            count = np.shape(load_p)[-1] if np.ndim(load_p) else len(self.feeder.load_names)
            loads = plan.presumed_load_p[..., :count], plan.presumed_load_q[..., :count]
            plan = replace(plan, presumed_load_p=loads[0], presumed_load_q=loads[1])
        return plan

    def _call(self, **arguments: Any) -> Call[DispatchRequest]:
        parameters = arguments.pop("parameters", None) or {}
        call = Call(DispatchRequest, self.feeder, *parameters.values(), **arguments)
        call.require_at_most("lower", "upper")
        call.add_parameters(parameters, self._parameter_shapes)
        return call

    def _values_held(self, request: DispatchRequest) -> int:
        system = self._system_for(internals(self.feeder), request)[0]
        size, network = system.power_rows.shape[0], system.limit_network
        values = size // 2 * request.scenario_count
        if system.sparse_kkt and self.backend == "torch":
            return values + _SPARSE_VALUES * (size + len(network.nodes.free))
        return values + size * (10 * size + 4 * sum(network.bus_impedance.shape))

    def _may_act(self, request: DispatchRequest) -> Tensor:
        if self.network != "ac" or self._extended:  # an extension may ask for anything
            return torch.ones_like(request.beta, dtype=torch.bool)
        limits = self._system_for(internals(self.feeder), request)[1]
        return may_procure(limits, request, in_cvar=self.risk == "voltage")

    def _solve(self, request: DispatchRequest) -> Plan:
        if not (inner := internals(self.feeder)).live:
            return self._solve_frozen(inner, request)
        search = TapSearch(
            self.feeder, self._solve_frozen, self.max_loading, self.risk == "voltage"
        )
        return search(request)

    def _solve_frozen(
        self, frozen: Internals, request: DispatchRequest, idle: bool = False
    ) -> Plan:
        """With `idle`, nothing is solved and every element fails."""
        system, limits = self._system_for(frozen, request)
        solver = self._prepared[frozen].solver
        if self.risk == "voltage" and request.scenario_count:
            scenarios = JointScenarios.of(request)
            request = replace(request, scenarios=None, load_p_scenarios=None, load_q_scenarios=None)
            if not idle:
                return solve_voltage_risk(
                    solver, system, limits, request, scenarios, self._extended
                )
        problem, risk = formulate(system, request, self.smoothing, self.surplus == "network")
        if idle:
            zero, rows = torch.zeros_like(problem.c_L), system.rows[:0]
            status = zero.long() + Status.COLLAPSE
            solution = Solution(problem.rest, status, zero, rows, problem.rest[:, :0])
        elif limits.rating:
            program = Procuring.of(solver, problem, risk, request.parameters, limits)
            return program.plan(program.keep_what_can_be_kept(), problem, request.c_P)
        else:
            solution = solver.solve(problem, risk, vars(request.parameters))
        return check_plan(problem, risk, solution, request.c_P)

    def _system_for(self, frozen: Internals, request: DispatchRequest) -> tuple[System, LimitSet]:
        variable = self.risk == "surplus"  # the other risk takes uncertain loads as margins
        drawn = request.load_p_scenarios, request.load_q_scenarios
        uncertain_p, uncertain_q = (variable and each is not None for each in drawn)
        return self._system(frozen, request.beta.device, uncertain_p, uncertain_q)

    def _system(
        self, frozen: Internals, device: torch.device, uncertain_p: bool, uncertain_q: bool
    ) -> tuple[System, LimitSet]:
        own = self._solver if frozen is internals(self.feeder) else copy.copy(self._solver)
        prepared = self._prepared[frozen] = self._prepared.pop(frozen, None) or _Prepared(own)
        if len(self._prepared) > _KEPT_FEEDERS:
            del self._prepared[next(iter(self._prepared))]
        if (key := (device, uncertain_p, uncertain_q)) not in prepared.systems:
            feeder = feeder_of(frozen)
            with torch.inference_mode(False), torch.no_grad():  # it outlives this call
                system = System.of(feeder, *key, rating_limits(feeder, device, self.max_loading))
                prepared.systems[key] = (
                    system,
                    LimitSet(feeder, system.limits, system.limit_network),
                )
        return prepared.systems[key]
