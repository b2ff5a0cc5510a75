"""Processes that run a checkout's code on request, so that two checkouts can be timed in turns.

Nothing here imports diffoid or torch: a worker must choose its checkout first.
"""

import importlib
import multiprocessing
import os
import statistics
import sys
import time
import warnings
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

Job = Callable[[], float]
"""Does some work once, and returns its seconds."""

_prepared: list[Callable[[], Any]] = []  # in a worker


class Worker:
    """A new process that imports diffoid from `checkout`, and the benchmarks from here."""

    def __init__(self, checkout: Path, environment: dict[str, str] | None = None) -> None:
        self.checkout = checkout
        arguments = str(checkout), environment or {}
        self._pool = ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), _enter, arguments)

    def __enter__(self) -> "Worker":
        return self

    def __exit__(self, *_: object) -> None:
        self._pool.shutdown(cancel_futures=True)

    def call(self, name: str, *arguments: Any) -> Any:
        """The result of a function of the benchmarks, named as in "workloads.dispatch"."""
        return self._pool.submit(_call, name, arguments).result()

    def job(self, name: str, *arguments: Any) -> Job:
        """The function prepares some work and returns it. Only that work is timed."""
        number = self._pool.submit(_prepare, name, arguments).result()
        return lambda: self._pool.submit(_time, number).result()


def in_turns(jobs: Sequence[Job], repeats: int) -> list[float]:
    """The median seconds of each. A machine whose speed drifts then slows all alike."""
    turns = [[job() for job in jobs] for _ in range(repeats)]
    return [statistics.median(times) for times in zip(*turns, strict=True)]


def _enter(checkout: str, environment: dict[str, str]) -> None:
    os.environ.update(environment)
    importlib.import_module("tests")  # for the simulated device, which is this checkout's too
    sys.path.insert(0, checkout)
    warnings.simplefilter("ignore")
    found = Path(importlib.import_module("diffoid").__file__).resolve()
    if not found.is_relative_to(Path(checkout).resolve()):
        raise RuntimeError(f"diffoid comes from {found}, and not from {checkout}")


def _call(name: str, arguments: tuple[Any, ...]) -> Any:
    module, function = name.split(".")
    return getattr(importlib.import_module(f"benchmarks.{module}"), function)(*arguments)


def _prepare(name: str, arguments: tuple[Any, ...]) -> int:
    _prepared.append(_call(name, arguments))
    return len(_prepared) - 1


def _time(number: int) -> float:
    """Work that keeps its own clock, as a rival's solver does, returns its seconds."""
    start = time.perf_counter()
    own = _prepared[number]()
    torch = sys.modules.get("torch")
    if torch and torch.cuda.is_initialized():
        torch.cuda.synchronize()
    return own if isinstance(own, float) else time.perf_counter() - start
