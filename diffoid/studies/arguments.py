"""Checks of the arguments that the studies share."""

import warnings
from typing import TypeAlias

import torch
from torch import Tensor

from diffoid import _checks as checks
from diffoid.data.history import History
from diffoid.grid.feeder import Feeder, internals

Device: TypeAlias = torch.device | str

_MAX_SAMPLE_VALUES = 100_000_000  # 0.8 GB, and several times that while it is drawn


def usable_device(device: Device, name: str = "device") -> torch.device:
    try:
        torch.ones(1, dtype=torch.float64, device=device).item()
    except (RuntimeError, AssertionError, TypeError, ImportError) as error:
        reason = str(error).partition("\n")[0].partition(". ")[0]
        raise ValueError(
            f"{name} is {str(device)!r}, which cannot compute in float64 here ({reason}); "
            "use cpu, or cuda with a CUDA build of torch"
        ) from None
    return torch.device(device)


def check_history(name: str, history: History, feeder: Feeder) -> None:
    if not isinstance(history, History):
        raise ValueError(f"{name} is a {type(history).__name__}; read it with diffoid.read_history")
    found = history.pv.shape[1], history.load_p.shape[1]
    if found != (len(feeder.inverter_names), len(internals(feeder).load_names)):
        raise ValueError(
            f"{name} has {found[0]} inverters and {found[1]} loads, so it was not read for {feeder}"
        )


def check_samples(values_each: int, **counts: int) -> None:
    """`values_each` is how many numbers one sample holds at a time."""
    for name, count in counts.items():
        checks.require_count(name, count)
        if count > (most := _MAX_SAMPLE_VALUES // values_each):
            raise ValueError(f"{name} (--{name}) is {count}; this feeder and forecast allow {most}")


def sigma_columns(history: History, share: float | None) -> Tensor | None:
    """The file's own σ (T, H) in kW, unless a share of the forecast overrules it."""
    if history.sigma is not None and share is not None:
        warnings.warn("the sigma_ columns are not used, since --sigma is given", stacklevel=1)
        return None
    return history.sigma
