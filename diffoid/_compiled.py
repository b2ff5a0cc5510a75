"""Compiled twins of torch code, for small problems on a CPU, where torch's overhead is most of it.

The torch code is the reference and the only path on other devices. DIFFOID_COMPILED=0 in the
environment selects it everywhere. numba compiles a kernel at its first call and keeps it on disk.
It notices changes to the kernel's own file only, so a kernel calls nothing from another.
"""

import functools
import math
import os
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

import numba
import numpy as np
import torch
from torch import Tensor

from diffoid._implicit import transforming
from diffoid._threads import in_parallel, useful_threads

ENABLED = os.environ.get("DIFFOID_COMPILED") != "0"
# Sums may be reordered, so that they vectorise. NaN and infinity keep their meaning.
_OPTIONS: dict[str, Any] = {
    "fastmath": {"reassoc", "contract", "nsz"},
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
}
# A conversion takes longer than a small kernel, so an iteration's tensors keep their numpy views.
_VIEW = "_numpy_view"
_INSTANCES_PER_THREAD = 24
_TORCH = SimpleNamespace(
    maximum=torch.clamp_min,
    minimum=torch.clamp_max,
    clip=torch.clamp,
    where=torch.where,
    reciprocal=torch.reciprocal,
    addcmul=torch.addcmul,
    finite_or=lambda a, b: a.nan_to_num(b, b),
)
_NUMPY = SimpleNamespace(
    maximum=np.maximum,
    minimum=np.minimum,
    clip=lambda a, low, high: np.minimum(np.maximum(a, low), high),
    where=np.where,
    reciprocal=np.reciprocal,
    addcmul=lambda a, b, c, value=1: a + value * b * c,
    finite_or=lambda a, b: np.where(a < math.inf, a, b),
)
_SCALARS = SimpleNamespace(  # these pass a NaN on, as numpy's do
    maximum=lambda a, b: a if a > b or a != a else b,
    minimum=lambda a, b: a if a < b or a != a else b,
    clip=lambda a, low, high: low if a < low else high if a > high else a,
    where=lambda condition, a, b: a if condition else b,
    reciprocal=lambda a: 1 / a,
    addcmul=_NUMPY.addcmul,
    finite_or=lambda a, b: a if a < math.inf else b,
)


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
        parts = batch // _INSTANCES_PER_THREAD
        if parts < 2 or (parts := min(parts, useful_threads())) < 2:
            return compiled(0, batch, *arguments)
        ends = [batch * part // parts for part in range(parts + 1)]
        in_parallel(lambda part: compiled(ends[part], ends[part + 1], *arguments), parts)

    return run


def subroutine(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a function that only kernels call.

    It is inlined, or the process that compiles a kernel would call another copy of it than those
    that load the kernel from disk, and the two would round their sums differently.
    """
    options: dict[str, Any] = _OPTIONS | {"no_cpython_wrapper": True, "forceinline": True}
    return numba.njit(**options)(function)


def rule(function: Callable[..., tuple[Any, ...]], elementwise: bool = False) -> Callable[..., Any]:
    """Run `function(xp, tensor, ...)` in numpy where kernels run, as that has less overhead.

    The result takes no `xp`, which offers the functions of `_TORCH`, and returns tensors.
    Tensors and arrays may come in named tuples.
    """

    @functools.wraps(function)
    def run(*arguments: Any) -> Any:
        if not compiles(arguments[0]):
            return function(_TORCH, *arguments)
        alone = elementwise and arguments[0].shape[0] == 1
        given = [_in_numpy(value, alone) for value in arguments]
        with np.errstate(all="ignore"):
            results = function(_SCALARS if alone else _NUMPY, *given)
        return tensors(*[np.array(result, ndmin=2) for result in results] if alone else results)

    return run


def elementwise_rule(function: Callable[..., tuple[Any, ...]]) -> Callable[..., Any]:
    """A `rule` on tensors (B, 1). For a single instance it runs on scalars, which is faster yet."""
    return rule(function, elementwise=True)


def _in_numpy(value: Any, scalar: bool) -> Any:
    if isinstance(value, tuple):
        return type(value)(*[_in_numpy(part, scalar) for part in value])
    if isinstance(value, Tensor):
        value = _array(value)
    return value[0, 0] if scalar and isinstance(value, np.ndarray) else value


def counts(*masks: Tensor) -> list[int]:
    """How many of each mask (B, 1) are True. This waits for the device, once."""
    if compiles(masks[0]):
        return [int(np.count_nonzero(_array(mask))) for mask in masks]
    return torch.cat(masks, 1).sum(0).tolist()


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
