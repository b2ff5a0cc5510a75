"""Optimal inverter dispatch as a torch module."""

import copy
import math
from collections.abc import Collection, Mapping
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from diffoid import _checks as checks
from diffoid._checks import TensorLike
from diffoid._implicit import eager
from diffoid.dispatch.formulate import Summarise, formulate
from diffoid.dispatch.inputs import PARAMETER, Inputs
from diffoid.dispatch.interior.backend import InteriorPointBackend
from diffoid.dispatch.limits import RatingLimit
from diffoid.dispatch.margins.overloads import warn_of_overload
from diffoid.dispatch.margins.passes import solve_with_margins, without_ratings
from diffoid.dispatch.margins.readings import Gauge
from diffoid.dispatch.margins.scenarios import JointScenarios
from diffoid.dispatch.margins.taps import TapSearch
from diffoid.dispatch.margins.voltage_risk import solve_voltage_risk
from diffoid.dispatch.plan import Plan
from diffoid.dispatch.problem import Backend, Solution, Status
from diffoid.dispatch.replay import check_plan
from diffoid.dispatch.system import System
from diffoid.grid.feeder import Feeder, internals
from diffoid.risk.ensemble import Ensemble

if TYPE_CHECKING:
    from diffoid.dispatch.cone.extension import Extension

DEFAULT_SMOOTHING = 0.1
_MOST_LOADING = 20  # more is a percentage
_CHUNK_VALUES = {"cpu": 12_000_000, "gpu": 200_000_000}
_SPARSE_VALUES = 400  # for each power and each node


class OIDLayer(torch.nn.Module):
    """Problem (13), solved for a batch and differentiable in every tensor that it is given.

    The layer has no parameters and keeps nothing from one call to the next. It works on the
    device of its inputs.

    Args:
        backend: "torch" is a batched interior-point solver. "cvxpylayers" is slower, but carries
            the relaxations and `extension`. "auto" takes "torch" where the options allow.
        network: "ac" is the exact power flow; "socp" and "sdp" are the paper's relaxations.
        smoothing: scales the half-widths over which the hinges of (12) are rounded off: a house's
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
        super().__init__()
        if not isinstance(feeder, Feeder):
            raise ValueError(f"feeder is a {type(feeder).__name__}; build a diffoid.Feeder from it")
        if not feeder.inverter_names:
            raise ValueError("the feeder has no inverter; add some with feeder.with_inverters(kVA)")
        checks.require_choice("backend", backend, ("auto", "torch", "cvxpylayers"))
        checks.require_choice("network", network, ("ac", "socp", "sdp"))
        checks.require_choice("on_failure", on_failure, ("raise", "mask"))
        checks.require_choice("surplus", surplus, ("per_house", "network"))
        if not (isinstance(smoothing, int | float) and 0 <= smoothing < math.inf):
            raise ValueError(f"smoothing is {smoothing!r}, but must be a number of at least 0")
        _check_limits(network, risk, max_loading)
        needs_cones = network != "ac" or extension is not None
        if backend == "torch" and needs_cones:
            option = "extension" if network == "ac" else f"network={network!r}"
            raise ValueError(f'{option} needs backend="cvxpylayers" or "auto", not "torch"')
        self.feeder = feeder
        self.backend = "cvxpylayers" if needs_cones or backend == "cvxpylayers" else "torch"
        self.network = network
        self.smoothing = float(smoothing)
        self.on_failure = on_failure
        self.surplus = surplus
        self.risk = risk
        self.max_loading = None if max_loading is None else float(max_loading)
        self._extended = extension is not None
        self._warned: set[str] = set()  # which shallow copies share
        self._systems: dict[tuple[torch.device, bool, bool], System] = {}
        self._prepared: dict[Feeder, tuple[dict, Backend]] = {}  # for other taps, the latest last
        self._parameter_shapes: Mapping[str, tuple[int, ...]] = {}
        self._solver: Backend = InteriorPointBackend()
        if self.backend == "cvxpylayers":
            from diffoid.dispatch.cone.backend import ConeBackend  # importing cvxpy takes a second

            cones = ConeBackend(self._system(torch.device("cpu")), network, extension)
            self._solver, self._parameter_shapes = cones, cones.parameter_shapes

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
            surplus_weights: (..., H), how much each house's surplus counts; by default 1.
            group_weights: (..., H), a factor on c_z for each inverter; by default 1.
            enabled: (..., H) bool; False keeps an inverter at p_c = q_c = 0.
            load_p_scenarios, load_q_scenarios: (..., S, L), to make those loads uncertain. Row s
                of these and of `scenarios` is one joint scenario.
            parameters: the values of the `extension`'s parameters, by name.
            warm_start: an earlier plan (...) for similar inputs, which saves the "torch" back end
                some iterations. The answer is the same within the solver's tolerance.
        """
        arguments = {k: v for k, v in locals().items() if k not in ("self", "parameters")}
        inputs = self._inputs(arguments, parameters)
        if not math.prod(inputs.batch):
            return self._plan(inputs, [self._solve_nothing(inputs)])
        chunks = inputs.chunks(self._chunk_size(inputs))
        return self._plan(inputs, [self._solve(chunk) for chunk in chunks])

    def extra_repr(self) -> str:
        names = ("backend", "network", "smoothing", "on_failure", "surplus", "risk", "max_loading")
        return ", ".join([repr(self.feeder), *(f"{n}={getattr(self, n)!r}" for n in names)])

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_systems": {}, "_prepared": {}}

    def _inputs(
        self, arguments: Mapping[str, Any], parameters: Mapping[str, TensorLike] | None
    ) -> Inputs:
        parameters = parameters or {}
        if set(parameters) != set(self._parameter_shapes):
            raise ValueError(
                f"parameters names {sorted(parameters)}, but the layer's extension has "
                f"{sorted(self._parameter_shapes)}"
            )
        own = {PARAMETER + name: value for name, value in parameters.items()}
        tensors = {name: value for name, value in arguments.items() if name != "warm_start"}
        inputs = Inputs(self.feeder, tensors | own, self._parameter_shapes)
        if arguments.get("warm_start") is not None:
            inputs.start_from(arguments["warm_start"], self.feeder)
        return inputs

    def _system(self, device: torch.device, given: Collection[str] = ()) -> System:
        """For a call with the arguments named in `given`."""
        variable = self.risk == "surplus"  # the other risk takes uncertain loads as margins
        uncertain_p, uncertain_q = (variable and f"load_{x}_scenarios" in given for x in "pq")
        key = (device, uncertain_p, uncertain_q)
        if key not in self._systems:
            with torch.inference_mode(False), torch.no_grad():  # it outlives this call
                limits = []
                if self.max_loading and len(internals(self.feeder).circuit.branches.branch):
                    limits.append(RatingLimit.of(self.feeder, device, self.max_loading))
                self._systems[key] = System.of(self.feeder, *key, limits)
        return self._systems[key]

    def _chunk_size(self, inputs: Inputs) -> int:
        system = self._system(inputs.device, inputs.tensors)
        size, network = system.power_rows.shape[0], system.limit_network
        values = size // 2 * inputs.scenario_count
        if system.sparse_kkt and self.backend == "torch":
            values += _SPARSE_VALUES * (size + len(network.nodes.free))
        else:
            values += size * (10 * size + 4 * sum(network.bus_impedance.shape))
        return max(1, _CHUNK_VALUES["cpu" if inputs.device.type == "cpu" else "gpu"] // values)

    def _solve(
        self, given: dict[str, Tensor], summarise: Summarise = Ensemble.of
    ) -> tuple[dict[str, Tensor], list[str]]:
        if not internals(self.feeder).live:
            return self._solve_frozen(given, summarise)

        def solve(
            feeder: Feeder, given: dict[str, Tensor], *, idle: bool = False
        ) -> tuple[dict[str, Tensor], list[str]]:
            return self._on(feeder)._solve_frozen(given, summarise, idle)

        return TapSearch(self.feeder, solve, self.max_loading, self.risk == "voltage")(given)

    def _on(self, frozen: Feeder) -> "OIDLayer":
        """This layer on one of its feeder's frozen copies. What it prepares is kept with that."""
        twin = copy.copy(self)
        if frozen not in self._prepared:
            self._prepared[frozen] = {}, copy.copy(self._solver)
        twin.feeder, (twin._systems, twin._solver) = frozen, self._prepared.pop(frozen)
        self._prepared[frozen] = twin._systems, twin._solver
        if len(self._prepared) > max(2, internals(self.feeder).frozen.size // 8):
            del self._prepared[next(iter(self._prepared))]
        return twin

    def _solve_frozen(
        self, given: dict[str, Tensor], summarise: Summarise, idle: bool = False
    ) -> tuple[dict[str, Tensor], list[str]]:
        """With `idle`, nothing is solved and every element fails."""
        system, solver = self._system(given["forecast"].device, given), self._solver
        parameters = {name: given[PARAMETER + name] for name in self._parameter_shapes}
        if self.risk == "voltage" and idle:
            given = {name: value for name, value in given.items() if not name.endswith("scenarios")}
        if self.risk == "voltage" and (scenarios := JointScenarios.of(given)):
            return solve_voltage_risk(solver, system, given, scenarios, parameters, self._extended)
        network_wide = self.surplus == "network"
        problem, risk = formulate(system, given, self.smoothing, network_wide, summarise)
        if idle:
            zero, rows = torch.zeros_like(problem.c_L), system.rows[:0]
            nothing = Solution(
                problem.rest, zero.long() + Status.COLLAPSE, zero, rows, problem.rest[:, :0]
            )
            return check_plan(problem, risk, nothing, given)
        if len(system.limits) == 1:
            return check_plan(problem, risk, solver.solve(problem, risk, parameters), given)
        solution = solve_with_margins(solver, problem, risk, parameters, Gauge()).solution()
        return check_plan(without_ratings(problem), risk, solution, given)

    def _solve_nothing(self, inputs: Inputs) -> tuple[dict[str, Tensor], list[str]]:
        """The fields of an empty batch, joined to the graph so that a backward pass still runs."""
        feeder = self.feeder
        nothing = torch.stack(
            [t.flatten()[:0].double().sum() for t in inputs.tensors.values()]
        ).sum()
        trailing = {
            name: (len(names),)
            for names, group in (
                (feeder.inverter_names, "presumed curtailment reactive selected"),
                (feeder.load_names, "presumed_load_p presumed_load_q"),
                (feeder.bus_names, "voltage voltage_cvar phasor v_max_price v_min_price"),
                (feeder.branch_names, "loading loading_price"),
                (feeder.regulator_names, "taps"),
            )
            for name in group.split()
        }
        dtypes = {"selected": torch.bool, "solved": torch.bool, "phasor": torch.complex128}
        names = [name for name in Plan.__dataclass_fields__ if name != "status"]
        return {
            name: nothing.expand(0, *trailing.get(name, ())).to(dtypes.get(name, torch.float64))
            for name in names
        }, []

    def _plan(self, inputs: Inputs, parts: list[tuple[dict[str, Tensor], list[str]]]) -> Plan:
        fields = {}
        for name in parts[0][0]:
            value = torch.cat([part[0][name] for part in parts])
            if value.is_floating_point():
                value = value.to(inputs.dtype)
            elif value.is_complex():
                value = value.to(torch.promote_types(inputs.dtype, torch.complex64))
            flat = len(inputs.batch) == 1
            fields[name] = value if flat else value.reshape(inputs.batch + value.shape[1:])
        messages = [message for part in parts for message in part[1]]
        reasons = [message for message in messages if message != "solved"]
        if reasons and self.on_failure == "raise":
            raise checks.batch_error("the dispatch", ~fields["solved"], reasons)
        loading, names = fields["loading"].detach()[fields["solved"]], self.feeder.branch_names
        if not self._warned and warn_of_overload(loading, names, self.max_loading):
            self._warned.add("overload")
        status = np.array(messages, dtype=object).reshape(inputs.batch).tolist()
        return Plan(status=status, **fields)


def _check_limits(network: str, risk: str, max_loading: object) -> None:
    checks.require_choice("risk", risk, ("surplus", "voltage"))
    if max_loading is not None and (
        isinstance(max_loading, bool)
        or not (isinstance(max_loading, Real) and 0 < float(max_loading) <= _MOST_LOADING)
    ):
        raise ValueError(
            f"max_loading is {max_loading!r}, but must be None or a number in "
            f"(0, {_MOST_LOADING}]: a share of the ratings, such as 1.0 for 100%"
        )
    if network != "ac" and (risk == "voltage" or max_loading is not None):
        option = 'risk="voltage"' if risk == "voltage" else "max_loading"
        raise ValueError(f'{option} needs network="ac", not the relaxation {network!r}')
