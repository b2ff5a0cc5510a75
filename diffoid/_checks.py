"""Checks at the public boundary, where numbers, arrays and tensors become tensors."""

import functools
import importlib
import math
from collections.abc import Collection, Mapping, Sequence
from types import ModuleType
from typing import Any, TypeAlias

import numpy as np
import torch
from torch import Tensor

from diffoid._implicit import eager

TensorLike: TypeAlias = Tensor | np.ndarray | Sequence[Any] | float
_HOST = torch.device("cpu")


class SolveError(RuntimeError):
    """Some elements of a batch have no valid answer.

    Attributes:
        failures: the reason for each failed element, by its index in the batch.
    """

    def __init__(self, message: str, failures: Mapping[tuple[int, ...], str] | None = None) -> None:
        super().__init__(message)
        self.failures = dict(failures or {})


def batch_error(what: str, failed: Tensor, reasons: Sequence[str]) -> SolveError:
    """The error for the True elements of `failed`, with one of `reasons` for each, in order."""
    failures = dict(zip(map(tuple, failed.nonzero().tolist()), reasons, strict=True))
    shown = 5
    lines = [f"{what} failed for {len(failures)} of {failed.numel()} elements:"]
    lines += [f"  {list(index)} {reason}" for index, reason in list(failures.items())[:shown]]
    if len(failures) > shown:
        lines.append(f"  and {len(failures) - shown} more, listed in the error's `failures`")
    lines.append('Pass on_failure="mask" to flag these elements and carry on.')
    return SolveError("\n".join(lines), failures)


def placement(*values: object) -> tuple[torch.device, torch.dtype]:
    """The device and dtype of a result. As in torch, scalars count only if nothing else does.

    Tensors on the CPU, such as a feeder's own, follow the others to their device.
    """
    tensors = [value for value in values if isinstance(value, Tensor)]
    tensors = [tensor for tensor in tensors if tensor.ndim] or tensors
    devices = {tensor.device for tensor in tensors if tensor.device.type != "cpu"}
    if len(devices) > 1:
        names = " and ".join(sorted(map(str, devices)))
        raise ValueError(f"the inputs are on {names}; move them to one device")
    for device in devices:
        if device.type == "mps" or (
            device.type == "xpu" and not torch.xpu.get_device_properties(device).has_fp64
        ):
            raise ValueError(f"{device} has no float64, which diffoid needs; pass tensor.cpu()")
    dtypes = [tensor.dtype for tensor in tensors if tensor.is_floating_point()]
    dtype = functools.reduce(torch.promote_types, dtypes) if dtypes else torch.float64
    return (devices.pop() if devices else torch.device("cpu")), dtype


@eager
def as_tensor(
    name: str,
    value: TensorLike,
    device: torch.device,
    *,
    size: tuple[int, str] | None = None,
    minimum: float | None = None,
    dtype: torch.dtype | None = torch.float64,
) -> Tensor:
    """`value` as a finite real tensor on `device`, with its graph kept.

    Args:
        size: the length of the last dimension and what it counts, such as `(20, "inverter")`.
            A plain number stands for the same value at each.
        minimum: the least value allowed.
        dtype: None keeps a floating tensor's own, which spares large inputs a copy.
    """
    if not isinstance(value, Tensor):
        try:
            array = np.array(value)
            if array.dtype.kind not in "biuf":
                raise TypeError(array.dtype)
        except (TypeError, ValueError, RuntimeError) as error:
            raise ValueError(
                f"{name} must be a real number, array or tensor, but is {value!r:.60}"
            ) from error
        value = torch.from_numpy(array)
    if value.is_complex():
        raise ValueError(f"{name} must be real, but has dtype {value.dtype}")
    if dtype is None:
        dtype = value.dtype if value.is_floating_point() else torch.float64
    tensor = value.to(dtype=dtype)  # values on the host are checked there, which spares a wait
    if size is not None:
        count, unit = size
        if tensor.ndim and tensor.shape[-1] != count:
            raise ValueError(
                f"{name} has shape {tuple(tensor.shape)}, but its last dimension must be "
                f"{count}: one value for each {unit}"
            )
    if tensor.numel():
        values = tensor.detach()
        if not values.ndim:
            least = most = values.item()
        elif values.is_contiguous():
            least, most = torch.stack(torch.aminmax(values)).tolist()
        else:  # aminmax would copy scenarios that a whole batch shares
            least, most = torch.stack([values.amin(), values.amax()]).tolist()
        if not (math.isfinite(least) and math.isfinite(most)):
            require(name, tensor, tensor.isfinite(), "finite; fill or drop the missing values")
        if minimum is not None and least < minimum:
            require(name, tensor, tensor >= minimum, f"at least {minimum:g}")
    tensor = tensor.to(device)
    return tensor.expand(size[0]) if size is not None and not tensor.ndim else tensor


def as_probability(name: str, value: TensorLike, device: torch.device) -> Tensor:
    """`value` as a tensor whose elements lie strictly between 0 and 1."""
    tensor = as_tensor(name, value, value.device if isinstance(value, Tensor) else _HOST)
    require(name, tensor, (tensor > 0) & (tensor < 1), "inside (0, 1), such as 0.95")
    return tensor.to(device)


def require(name: str, value: Tensor, holds: Tensor, rule: str) -> None:
    """Raise a ValueError that quotes the first element of `value` where `holds` is False."""
    if not holds.all():
        index = (~holds).nonzero()[0].tolist()
        culprit = value.detach().expand(holds.shape)[tuple(index)].item()
        raise ValueError(f"{name}{index if index else ''} is {culprit:g}, but must be {rule}")


def require_choice(name: str, value: object, choices: Collection[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} is {value!r}, but must be one of {', '.join(map(repr, choices))}")


def require_count(name: str, value: object, minimum: int = 1) -> None:
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < minimum:
        raise ValueError(f"{name} is {value!r}, but must be a whole number of at least {minimum}")


def batch_shape(shapes: Mapping[str, Sequence[int]]) -> tuple[int, ...]:
    """The broadcast of the named arguments' batch shapes."""
    try:
        return np.broadcast_shapes(*map(tuple, shapes.values()))
    except ValueError:
        listed = ", ".join(f"{name} {tuple(shape)}" for name, shape in shapes.items() if shape)
        raise ValueError(
            f"the leading batch dimensions do not broadcast: {listed}; make them equal or 1"
        ) from None


def flatten_batch(tensor: Tensor, batch: tuple[int, ...], trailing: int) -> Tensor:
    """`tensor` with one batch dimension in front of its last `trailing` ones."""
    shape = tuple(tensor.shape[tensor.ndim - trailing :])
    return tensor.expand(batch + shape).reshape(math.prod(batch), *shape)


def import_extra(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say which extra installs it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        # diffoid itself is in no package index, so the command names the library.
        package = module.partition(".")[0].replace("opendssdirect", "opendssdirect.py")
        raise ImportError(
            f"this needs {package}, from the extra diffoid[{extra}]: run pip install {package}"
        ) from error
