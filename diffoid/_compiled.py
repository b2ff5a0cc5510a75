"""Compiled twins of torch code, for small problems on a CPU, where torch's overhead is most of it.

The torch code is the reference and the only path on other devices. DIFFOID_COMPILED=0 in the
environment selects it everywhere. numba compiles a kernel at its first call and keeps it on disk.
It notices changes to the kernel's own file only, so a kernel calls nothing from another.
"""

import os
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
import torch
from torch import Tensor

from diffoid._implicit import transforming

ENABLED = os.environ.get("DIFFOID_COMPILED") != "0"
# Sums may be reordered, so that they vectorise. NaN and infinity keep their meaning.
_OPTIONS: dict[str, Any] = {"fastmath": {"reassoc", "contract", "nsz"}, "error_model": "numpy"}
# A conversion takes longer than a small kernel, so an iteration's tensors keep their numpy views.
_VIEW = "_numpy_view"


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a function of arrays and numbers, to be called from Python."""
    try:
        return numba.njit(cache=True, nogil=True, **_OPTIONS)(function)
    except RuntimeError:  # no folder can take the cache
        return numba.njit(nogil=True, **_OPTIONS)(function)


def subroutine(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a function that only kernels call."""
    return numba.njit(no_cpython_wrapper=True, no_cfunc_wrapper=True, **_OPTIONS)(function)


def compiles(tensor: Tensor) -> bool:
    """Whether to give the work on `tensor` to a kernel."""
    return ENABLED and tensor.is_cpu and not transforming()


def arrays(*given: Any) -> list[np.ndarray]:
    """The values of tensors in C order, since each other layout would be compiled anew."""
    return [vars(tensor)[_VIEW] if _VIEW in vars(tensor) else _array(tensor) for tensor in given]


def tensors(*given: np.ndarray) -> list[Tensor]:
    """Tensors that share the memory of arrays in C order."""
    made = [torch.from_numpy(array) for array in given]
    for tensor, array in zip(made, given, strict=True):
        vars(tensor)[_VIEW] = array
    return made


def _array(tensor: Tensor) -> np.ndarray:
    array = tensor.numpy(force=True)
    if not array.flags.c_contiguous:
        return np.ascontiguousarray(array)
    if torch.is_inference_mode_enabled() and not tensor.is_conj():
        vars(tensor)[_VIEW] = array
    return array
