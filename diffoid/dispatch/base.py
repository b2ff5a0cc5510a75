"""What both layers do around a solve: cut the batch into chunks, join them, and speak up."""

import functools
import inspect
import math
import warnings
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from numbers import Real
from typing import Any, ClassVar, Generic, TypeVar

import numpy as np
import torch
from torch import Tensor

from diffoid import _checks as checks
from diffoid._record import Record
from diffoid._threads import sparing_threads
from diffoid.dispatch.request import Asked, Call
from diffoid.grid.feeder import Feeder

Answer = TypeVar("Answer", bound=Record)

_MOST_LOADING = 20  # more is a percentage
_FEW_INVERTERS = 66  # whose matrix products are too small to share among threads
_NOTICED = 1e-4  # of a rating
_CHUNK_VALUES = {"cpu": 12_000_000, "gpu": 200_000_000}
_NOT_OPTIMAL = (
    "some plans are safe but not optimal, as their margins did not settle or they come from a "
    "fallback. They cost more than they must, and their prices and gradients may mislead; the "
    "result's `optimal` says which"
)


class Layer(torch.nn.Module, ABC, Generic[Asked, Answer]):
    """A layer has no parameters, and its answer does not depend on its earlier calls."""

    control: ClassVar[str]  # "dispatch" or "envelopes"
    risk: str
    _options: ClassVar[tuple[str, ...]]
    _subject: ClassVar[str]  # of an error

    def __init__(self, feeder: Feeder, on_failure: str, max_loading: float | None) -> None:
        super().__init__()
        if not isinstance(feeder, Feeder):
            raise ValueError(f"feeder is a {type(feeder).__name__}; build a diffoid.Feeder from it")
        if not feeder.inverter_names:
            raise ValueError("the feeder has no inverter; add some with feeder.with_inverters(kVA)")
        checks.require_choice("on_failure", on_failure, ("raise", "mask"))
        if max_loading is not None and (
            isinstance(max_loading, bool)
            or not (isinstance(max_loading, Real) and 0 < float(max_loading) <= _MOST_LOADING)
        ):
            raise ValueError(
                f"max_loading is {max_loading!r}, but must be None or a number in "
                f"(0, {_MOST_LOADING}]: a share of the ratings, such as 1.0 for 100%"
            )
        self.feeder, self.on_failure = feeder, on_failure
        self.max_loading = None if max_loading is None else float(max_loading)
        self._parameter_shapes: Mapping[str, tuple[int, ...]] = {}  # of an extension
        self._warned: set[str] = set()  # which shallow copies share
        self._prepared: dict[Any, Any] = {}  # what a call works out for the next; not pickled

    @property
    @abstractmethod
    def tunable(self) -> tuple[str, ...]:
        """The arguments that move its plans, and that training may learn."""

    def extra_repr(self) -> str:
        options = (f"{name}={getattr(self, name)!r}" for name in self._options)
        return ", ".join([repr(self.feeder), *options])

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_prepared": {}}

    @abstractmethod
    def _call(self, **arguments: Any) -> Call[Asked]:
        """The arguments of `forward`, checked."""

    @abstractmethod
    def _solve(self, request: Asked) -> Answer:
        """A batch (B,) in float64, whose status is a list."""

    @abstractmethod
    def _may_act(self, request: Asked) -> Tensor:
        """(B,) bool, the screen: False where the answer sheds and procures nothing."""

    @abstractmethod
    def _values_held(self, request: Asked) -> int:
        """Roughly how many numbers the solve of one instance holds."""

    @classmethod
    @functools.cache
    def _keywords(cls) -> dict[str, Any]:
        """The keyword arguments of `forward`, with their defaults."""
        own = next(base for base in cls.__mro__ if "_call" in vars(base))  # not a user's subclass
        parameters = inspect.signature(vars(own)["forward"]).parameters.values()
        return {each.name: each.default for each in parameters if each.kind is each.KEYWORD_ONLY}

    @torch.no_grad()
    def _screen(self, **arguments: Any) -> Tensor:
        """`_may_act` for the arguments of `forward`, which have one batch dimension."""
        call = self._call(**self._keywords() | arguments)
        return torch.cat([self._may_act(chunk) for chunk in self._chunks(call)])

    def _chunks(self, call: Call[Asked]) -> Iterator[Asked]:
        room = _CHUNK_VALUES["cpu" if call.device.type == "cpu" else "gpu"]
        return call.chunks(max(1, room // self._values_held(call.blank())))

    def _answer(self, call: Call[Asked]) -> Answer:
        answer: Any
        if math.prod(call.batch):
            with sparing_threads(math.prod(call.batch), len(self.feeder.rating) <= _FEW_INVERTERS):
                answer = joined([self._solve(chunk) for chunk in self._chunks(call)])
        else:  # its fields still have their shapes, and a backward pass still runs
            answer = self._solve(call.blank())[:0]
        if call.dtype != torch.float64:
            answer = answer.to(torch.empty((), dtype=call.dtype, device=call.device))
        statuses = answer.status
        if len(call.batch) != 1:
            answer = answer._map(lambda value: value.reshape(call.batch + value.shape[1:]))
            vars(answer)["status"] = np.array(statuses, dtype=object).reshape(call.batch).tolist()
        reasons = [status for status in statuses if status != "solved"]
        if reasons and self.on_failure == "raise":
            raise checks.batch_error(self._subject, ~answer.solved, reasons)
        if (answer.solved & ~answer.optimal).any():
            warnings.warn(_NOT_OPTIMAL, stacklevel=3)
        return answer

    def _warn_of_overload(self, loading: Tensor, solved: Tensor) -> None:
        """Once, if any `loading` (..., branches) of a solved plan is above its limit."""
        if self._warned or not loading.numel():
            return
        highest = (loading.detach() * solved[..., None]).reshape(-1, loading.shape[-1]).amax(0)
        if (worst := float(highest.max())) <= (self.max_loading or 1.0) + _NOTICED:
            return
        self._warned.add("overload")
        remedy = (
            "the loads alone cause that, and no inverter can relieve it"
            if self.max_loading
            else "pass max_loading=1.0 (--max-loading 1) to keep the ratings"
        )
        warnings.warn(
            f"a plan overloads {self.feeder.branch_names[int(highest.argmax())]!r}, at {worst:.1%} "
            f"of its rating; {remedy}. The result has the loading of every branch, and this layer "
            "will not warn of an overload again",
            stacklevel=3,
        )


def joined(parts: Sequence[Answer]) -> Answer:
    """Batches (B,) of plans or envelopes, one after another."""
    if len(parts) == 1:
        return parts[0]
    whole = parts[0].detach()
    for name in vars(whole):
        values = [getattr(part, name) for part in parts]
        vars(whole)[name] = (
            [status for part in values for status in part]
            if name == "status"
            else torch.cat(values)
        )
    return whole
