"""`Curves` taken apart into plain settings for each inverter, and put together from them."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

from torch import Tensor

from diffoid.grid.control.curves import Curves, check_curves

InverterSettings: TypeAlias = Mapping[str, Any]
"""Keywords of `Curves` for one inverter, as numbers, names and lists. A missing one is off."""

_IDLE = {
    "volt_watt": [[1.0, 1.0]],
    "volt_var": [[1.0, 0.0]],
    "export_limit": math.inf,
    "volt_var_taper": [0.0, 0.0],
}
_PADDING = 0.001  # pu between the points that are added to a short curve


def unstack(curves: Curves, inverters: int) -> list[InverterSettings]:
    each = check_curves(curves, inverters)._counts()
    columns = {}
    for name, value in vars(curves).items():
        if value is not None:
            plain: Any = value.tolist() if isinstance(value, Tensor) else value
            columns[name] = plain if name in each else [plain] * inverters
    return [{name: column[row] for name, column in columns.items()} for row in range(inverters)]


def stack(inverters: Sequence[InverterSettings]) -> Curves:
    """A setting that all share is kept once. Short curves gain points that change nothing."""
    defaults = {**unstack(Curves(), 1)[0], **_IDLE}
    settings = {}
    for name in {name for inverter in inverters for name in inverter}:
        column = [inverter.get(name, defaults[name]) for inverter in inverters]
        if name in ("volt_watt", "volt_var"):
            longest = max(map(len, column))
            column = [_padded(points, longest) for points in column]
        settings[name] = column[0] if column.count(column[0]) == len(column) else column
    return Curves(**settings)


def with_more_inverters(curves: Curves | None, before: int, added: int) -> Curves | None:
    """The added ones have no local control."""
    return curves and stack([*unstack(curves, before), *[{}] * added])


def _padded(points: Sequence[Sequence[float]], count: int) -> list[list[float]]:
    """Repeats the share of whichever end is nearer to 1 pu, where there is room."""
    padded = [list(point) for point in points]
    downward = 1 - padded[0][0] < padded[-1][0] - 1
    while len(padded) < count:
        if downward:
            padded.insert(0, [padded[0][0] - _PADDING, padded[0][1]])
        else:
            padded.append([padded[-1][0] + _PADDING, padded[-1][1]])
    return padded
