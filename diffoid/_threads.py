"""Run a few calls that release the GIL at once, on torch's own threads where that is possible.

After each parallel operation torch's OpenMP threads spin for milliseconds. Another pool would
have to share the cores with them, and would gain almost nothing. But beside a busy process,
spinning threads lose their turn on a core, and the others wait for them. So once teamwork has cost
more time than it saved, the calling thread works alone for a while. That changes no result.
"""

import contextlib
import ctypes
import functools
import os
import sys
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import torch

_Task = ctypes.CFUNCTYPE(None, ctypes.c_void_p)
_CREDIT = 4e-3  # seconds, about one turn on a core: the most that the team may save up, or lose
_PAUSE = 1.0  # seconds, beside which the next try costs little


class _Team:
    balance = 0.0  # the seconds that it has lately saved
    paused_until = 0.0

    @classmethod
    def record(cls, saved: float) -> None:
        cls.balance = min(cls.balance + saved, _CREDIT)
        if cls.balance < -_CREDIT:
            cls.balance, cls.paused_until = 0.0, time.monotonic() + _PAUSE


def useful_threads() -> int:
    return torch.get_num_threads() if time.monotonic() > _Team.paused_until else 1


@contextlib.contextmanager
def sparing_threads(batch: int, tiny_products: bool = False) -> Iterator[None]:
    """Keep torch's operations on a `batch` from waking the team in vain, on this thread alone.

    Most follow the team's pauses. Matrix products must not, as their rounding may depend on the
    threads: they stay on this thread if they are `tiny_products`, and else are left as they are.
    """
    with contextlib.ExitStack() as stack:
        threads, runtime = torch.get_num_threads(), _openmp()
        if tiny_products and (set_mkl := getattr(runtime, "MKL_Set_Num_Threads_Local", None)):
            stack.callback(set_mkl, set_mkl(1))
        if runtime is not None and batch >= threads > useful_threads():
            runtime.omp_set_num_threads(1)
            stack.callback(runtime.omp_set_num_threads, threads)
        yield


def in_parallel(function: Callable[[int], None], parts: int) -> None:
    """Call `function` for each of `range(parts)`, and raise here what any call raises."""
    numbers, errors = iter(range(parts)), list[BaseException]()
    start, worked = time.perf_counter(), list[float]()

    def work(_: object = None) -> None:
        try:
            for number in numbers:
                before = time.thread_time()
                function(number)
                worked.append(time.thread_time() - before)
        except BaseException as error:  # ctypes would drop it, even an interrupt
            errors.append(error)

    if (runtime := _openmp()) is not None:
        # The whole team: a smaller one would end some threads, for torch to start them again.
        runtime.GOMP_parallel(_Task(work), None, torch.get_num_threads(), 0)
        work()  # nothing is left, unless an interrupt struck before `work` could catch it
    else:
        others = [_pool(os.getpid()).submit(work) for _ in range(parts - 1)]
        work()
        for other in others:
            other.result()
    if errors:
        raise errors[0]
    if runtime is not None:  # a pool's threads sleep while they wait
        _Team.record(sum(worked) - (time.perf_counter() - start))


@functools.cache
def _openmp() -> Any:
    """The OpenMP runtime that torch has loaded, if any. GOMP_parallel is `#pragma omp parallel`."""
    if sys.platform != "linux" or not torch.backends.openmp.is_available():
        return None
    runtime = ctypes.CDLL(torch._C.__file__)
    if not hasattr(runtime, "GOMP_parallel"):
        return None
    runtime.GOMP_parallel.argtypes = _Task, ctypes.c_void_p, ctypes.c_uint, ctypes.c_uint
    runtime.GOMP_parallel.restype = None
    return runtime


@functools.cache
def _pool(process: int) -> ThreadPoolExecutor:
    """One for each process, as threads do not survive a fork."""
    return ThreadPoolExecutor(thread_name_prefix="diffoid")
