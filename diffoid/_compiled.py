"""Compiled twins of torch code, for small problems on a CPU, where torch's overhead is most of it.

The torch code is the reference and the only path on other devices. DIFFOID_COMPILED=0 in the
environment selects it everywhere. numba compiles a kernel at its first call and keeps it on disk.
It notices changes to the kernel's own file only, so a kernel calls nothing from another.
"""

import functools
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace
from typing import Any

import numba
import numpy as np
import torch
from torch import Tensor

from diffoid._implicit import transforming

ENABLED = os.environ.get("DIFFOID_COMPILED") != "0"
# Sums may be reordered, so that they vectorise. NaN and infinity keep their meaning.
_OPTIONS: dict[str, Any] = {
    "fastmath": {"reassoc", "contract", "nsz"},
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
}
# A conversion takes longer than a small kernel, so an iteration's tensors keep their numpy views.
_VIEW = "_numpy_view"
_INSTANCES_PER_THREAD = 48
_TORCH = SimpleNamespace(maximum=torch.clamp_min, minimum=torch.clamp_max, where=torch.where)


def compiles(tensor: Tensor) -> bool:
    """Whether to give the work on `tensor` to a kernel."""
    return ENABLED and tensor.is_cpu and not transforming()


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a function of arrays and numbers, to be called from Python."""
    try:
        return numba.njit(cache=True, nogil=True, **_OPTIONS)(function)
    except RuntimeError:  # no folder can take the cache
        return numba.njit(nogil=True, **_OPTIONS)(function)


def batch_kernel(function: Callable[..., None]) -> Callable[..., None]:
    """Compile `function(first, last, ...)`, which fills its outputs for a range of the batch.

    The result takes the size of the batch for that range, and shares it among torch's threads.
    """
    compiled = kernel(function)

    def run(batch: int, *arguments: Any) -> None:
        count = min(batch // _INSTANCES_PER_THREAD, torch.get_num_threads())
        if count < 2:
            return compiled(0, batch, *arguments)
        ends = [(batch * part // count, batch * (part + 1) // count) for part in range(count)]
        others = [_threads(os.getpid()).submit(compiled, *own, *arguments) for own in ends[1:]]
        compiled(*ends[0], *arguments)
        for other in others:
            other.result()

    return run


@functools.cache
def _threads(process: int) -> ThreadPoolExecutor:
    """One pool for each process, as threads do not survive a fork."""
    return ThreadPoolExecutor(thread_name_prefix="diffoid")


def subroutine(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a function that only kernels call."""
    options = _OPTIONS | {"no_cpython_wrapper": True}
    return numba.njit(**options)(function)


def rule(function: Callable[..., tuple[Any, ...]]) -> Callable[..., Any]:
    """Run `function(xp, tensor, ...)` in numpy where kernels run, as that has less overhead.

    The result takes no `xp`, which offers `maximum`, `minimum` and `where`, and returns tensors.
    """

    @functools.wraps(function)
    def run(*arguments: Any) -> Any:
        if not compiles(arguments[0]):
            return function(_TORCH, *arguments)
        with np.errstate(all="ignore"):
            return tensors(*function(np, *map(_in_numpy, arguments)))

    return run


def _in_numpy(value: Any) -> Any:
    """`value` with arrays for its tensors, also if it is a named tuple of them."""
    if isinstance(value, tuple) and isinstance(value[0], Tensor):
        return type(value)(*arrays(*value))
    return _array(value) if isinstance(value, Tensor) else value


def arrays(*given: Any) -> list[np.ndarray]:
    """The values of tensors in C order, since each other layout would be compiled anew."""
    return [_array(tensor) for tensor in given]


def tensors(*given: np.ndarray) -> list[Tensor]:
    """Tensors that share the memory of arrays in C order."""
    made = []
    for array in given:
        made.append(tensor := torch.from_numpy(array))
        tensor.__dict__[_VIEW] = array
    return made


def _array(tensor: Tensor) -> np.ndarray:
    if (array := tensor.__dict__.get(_VIEW)) is not None:
        return array
    array = tensor.numpy(force=True)
    if not array.flags.c_contiguous:
        return np.ascontiguousarray(array)
    if torch.is_inference_mode_enabled() and not tensor.is_conj():
        tensor.__dict__[_VIEW] = array
    return array
