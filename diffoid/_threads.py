"""Run a few calls that release the GIL at once, on torch's own threads where that is possible.

After each parallel operation torch's OpenMP threads spin for milliseconds. Another pool would
have to share the cores with them, and would gain almost nothing.
"""

import ctypes
import functools
import os
import sys
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import torch

_Task = ctypes.CFUNCTYPE(None, ctypes.c_void_p)


def in_parallel(function: Callable[[int], None], parts: int) -> None:
    """Call `function` for each of `range(parts)`, and raise here what any call raises."""
    numbers, errors = iter(range(parts)), list[BaseException]()

    def work(_: object = None) -> None:
        try:
            for number in numbers:
                function(number)
        except BaseException as error:  # ctypes would drop it, even an interrupt
            errors.append(error)

    if (start_team := _openmp()) is not None:
        # The whole team: a smaller one would end some threads, for torch to start them again.
        start_team(_Task(work), None, torch.get_num_threads(), 0)
        work()  # nothing is left, unless an interrupt struck before `work` could catch it
    else:
        others = [_pool(os.getpid()).submit(work) for _ in range(parts - 1)]
        work()
        for other in others:
            other.result()
    if errors:
        raise errors[0]


@functools.cache
def _openmp() -> Any:
    """The entry point of `#pragma omp parallel` in the runtime that torch has loaded, if any."""
    if sys.platform != "linux" or not torch.backends.openmp.is_available():
        return None
    start_team = getattr(ctypes.CDLL(torch._C.__file__), "GOMP_parallel", None)
    if start_team is not None:
        start_team.argtypes = _Task, ctypes.c_void_p, ctypes.c_uint, ctypes.c_uint
        start_team.restype = None
    return start_team


@functools.cache
def _pool(process: int) -> ThreadPoolExecutor:
    """One for each process, as threads do not survive a fork."""
    return ThreadPoolExecutor(thread_name_prefix="diffoid")
