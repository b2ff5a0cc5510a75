"""Users' own convex costs and constraints."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import cvxpy as cp

_SIGNS = ("nonneg", "pos", "nonpos", "neg")


@dataclass(frozen=True)
class PlanVariables:
    """A plan as cvxpy expressions, each (H,), in kW and kvar."""

    presumed: "cp.Expression"
    curtailment: "cp.Expression"
    reactive: "cp.Expression"


@dataclass(frozen=True)
class Terms:
    """What an extension adds to one program."""

    costs: "list[cp.Expression]"
    constraints: "list[cp.Constraint]"
    parameters: "dict[str, cp.Parameter]"


class Extension:
    """Convex costs and constraints, written in cvxpy, to add to problem (13).

    Args:
        terms: a function of one argument, whose `presumed`, `curtailment` and `reactive` are cvxpy
            expressions (H,) in kW and kvar. It returns a list of constraints, and of scalar
            expressions to add to the objective. Each `cvxpy.Parameter` in them needs a name, by
            which the layer's call takes its value in `parameters`.
    """

    def __init__(self, terms: Callable[[Any], Any]) -> None:
        if not callable(terms):
            raise ValueError(
                f"terms is a {type(terms).__name__}, but must be a function that takes the plan's "
                "variables and returns a list of cvxpy costs and constraints"
            )
        self._terms = terms

    def __repr__(self) -> str:
        return f"Extension({getattr(self._terms, '__name__', self._terms)})"

    def _apply(self, variables: PlanVariables) -> Terms:
        import cvxpy as cp  # importing it takes a second

        items = self._terms(variables)
        if isinstance(items, cp.Expression) or not isinstance(items, Iterable):
            items = [items]
        terms = Terms([], [], {})
        for item in items:
            if isinstance(item, cp.Constraint):
                terms.constraints.append(item)
                _check_convex(cp.Problem(cp.Minimize(0), [item]), f"constraint {item}")
            elif isinstance(item, cp.Expression) and item.is_scalar() and item.is_real():
                terms.costs.append(cp.sum(item))
                _check_convex(cp.Problem(cp.Minimize(item)), f"cost {item}")
            else:
                shape = f" of shape {item.shape}" if isinstance(item, cp.Expression) else ""
                raise ValueError(
                    f"the extension returned a {type(item).__name__}{shape}; return a list of "
                    "cvxpy constraints and real scalar cvxpy expressions"
                )
            for parameter in item.parameters():
                _check_parameter(parameter)
                if terms.parameters.setdefault(parameter.name(), parameter) is not parameter:
                    raise ValueError(
                        f"the extension has two parameters named {parameter.name()!r}; "
                        "make one and use it twice, or rename one"
                    )
        return terms


def _check_convex(problem: "cp.Problem", what: str) -> None:
    def refuse(reason: str) -> None:
        raise ValueError(f"the extension's {what} {reason}")

    if problem.is_mixed_integer():
        refuse("has an integer variable; use continuous ones")
    if any(leaf.is_complex() for leaf in problem.variables() + problem.constants()):
        refuse("has a complex or Hermitian variable or constant; write its two real parts instead")
    if not problem.is_dcp():
        refuse(
            "is not convex by cvxpy's rules (DCP); rewrite it, or give "
            "a parameter that weights a convex term nonneg=True"
        )
    if not problem.is_dpp():
        refuse(
            "is not affine in its parameters (cvxpy's DPP rules); "
            "compute products of parameters in torch, and pass the result as one parameter"
        )


def _check_parameter(parameter: "cp.Parameter") -> None:
    name = parameter.name()
    if name == f"param{parameter.id}":
        raise ValueError(
            'a parameter of the extension has no name; write cvxpy.Parameter(name="...")'
        )
    for attribute, value in parameter.attributes.items():
        if attribute not in _SIGNS and value is not None and value is not False:
            raise ValueError(
                f"the extension's parameter {name!r} is declared with {attribute}, but only "
                f"{', '.join(_SIGNS)} are supported; build such values in torch instead"
            )
