"""Whether a file's powers can be true of its feeder: units, signs and dead meters."""

import warnings
from dataclasses import dataclass

import numpy as np

from diffoid.data.tables.table import CellTable
from diffoid.grid.feeder import Feeder

_STANDBY = 0.05  # of its rating, which an inverter may draw at night
_ABOVE_RATING = 1.1  # times the rating: worth a word, since no inverter delivers it
_MOST_PV = 3.0  # times the rating: more than any array on that inverter gives
_MOST_LOAD = 50.0  # times its own size, or an inverter's
_MEGAWATT_PV = 0.002  # of the rating; kW read as MW give 0.001 at the most
_MEGAWATT_LOAD = 0.005
_SUNNY = 0.1  # of the rating
_DEAD = 0.05  # of the best inverter's peak on that day, both as shares of their ratings
_ASK_UNIT = "say so with unit= (--unit), or in the heading, as in 'pv_H1 (W)'"


@dataclass(frozen=True, eq=False)
class Powers:
    """One kind of column: its (T, ·) values in kW, and where they stand in the table."""

    table: CellTable
    columns: list[int]
    values: np.ndarray
    unit_stated: np.ndarray  # for each column

    def describe(self, where: np.ndarray, problem: str, rating: np.ndarray | None = None) -> str:
        """A message about the cell at which `where` is first largest."""
        row, device = map(int, np.unravel_index(where.argmax(), where.shape))
        size = "" if rating is None else f" for a rating of {rating[device]:.3g} kVA"
        text = f"{self.values[row, device]:g} kW{size} {problem}"
        return self.table.message(row, self.columns[device], text)

    def reject(self, wrong: np.ndarray, problem: str, rating: np.ndarray | None = None) -> None:
        if wrong.any():
            raise ValueError(self.describe(wrong, problem, rating))


def check_powers(
    powers: dict[str, Powers], feeder: Feeder, day: np.ndarray, step_hours: float
) -> None:
    rating = feeder.rating.numpy()
    for kind, power in powers.items():
        if kind == "load":
            _check_load(power, feeder.load_p.numpy(), rating)
        else:
            (_check_sigma if kind == "sigma" else _check_output)(power, rating)
    _warn_of_dead_meters(powers["pv"], powers.get("load"), rating, day, step_hours)


def _check_output(powers: Powers, rating: np.ndarray) -> None:
    """For PV output, or a forecast of it."""
    share = powers.values / rating
    powers.reject(share < -_STANDBY, "is too negative for PV; output counts as positive", rating)
    powers.reject(share > _MOST_PV, f"is too much; if the values are in W, {_ASK_UNIT}", rating)
    if not powers.unit_stated.all() and 0 < share.max(initial=0) <= _MEGAWATT_PV:
        problem = f"is the most in the file, which looks like MW; whichever it is, {_ASK_UNIT}"
        raise ValueError(powers.describe(share, problem, rating))
    peak = share.max(0)
    faint = (peak > 0) & (peak <= _MEGAWATT_PV) & (peak.max(initial=0) > _SUNNY)
    if faint.any():
        problem = "is the most in this column; it looks like MW, or like a dead meter"
        _warn(powers.describe(share * faint, problem, rating))
    if (share > _ABOVE_RATING).any():
        _warn(powers.describe(share, "is more than the inverter can deliver", rating))


def _check_sigma(powers: Powers, rating: np.ndarray) -> None:
    powers.reject(powers.values < 0, "is negative, which a standard deviation cannot be")
    problem = f"is too wide a spread; give it in kW and not %, or if it is in W, {_ASK_UNIT}"
    powers.reject(powers.values > rating, problem, rating)


def _check_load(powers: Powers, nominal: np.ndarray, rating: np.ndarray) -> None:
    size, unstated = np.abs(powers.values), ~powers.unit_stated
    typical = np.maximum(np.abs(nominal), np.median(rating) if len(rating) else 0)
    too_much = (size > _MOST_LOAD * typical) & (typical > 0) & unstated
    powers.reject(too_much, f"looks like W on this feeder; whichever it is, {_ASK_UNIT}")
    expected = np.abs(nominal).sum() or rating.sum()
    if unstated.all() and 0 < size.sum(1).max() <= _MEGAWATT_LOAD * expected:
        problem = f"is the most of any load, which looks like MW; whichever it is, {_ASK_UNIT}"
        raise ValueError(powers.describe(size, problem))
    peak = size.max(0) / np.where(nominal != 0, np.abs(nominal), np.nan)
    faint = (peak > 0) & (peak <= _MEGAWATT_LOAD) & unstated
    if faint.any():
        _warn(powers.describe(size * faint, "is the most in this column; it looks like MW"))
    inverted = (powers.values.max(0) < 0) & (nominal >= 0)
    if inverted.any():
        problem = "and the rest of the column are negative, so they count as generation"
        _warn(powers.describe(size * inverted, problem))


def _warn_of_dead_meters(
    pv: Powers, load: Powers | None, rating: np.ndarray, day: np.ndarray, step_hours: float
) -> None:
    starts = np.flatnonzero(np.diff(day, prepend=-1))
    steps = np.diff(starts, append=len(day))[:, None]
    whole = steps * step_hours >= 23
    most, least = (f.reduceat(pv.values / rating, starts) for f in (np.maximum, np.minimum))
    best = most.max(1, keepdims=True, initial=0)
    dark = (most <= _DEAD * best) & (best > 2 * _SUNNY)
    stuck = (most == least) & whole
    _warn_of_days(pv, starts, dark | stuck, "flat, or next to nothing while others see the sun")
    if load is not None:
        zeros = np.add.reduceat(load.values == 0, starts, dtype=int)
        _warn_of_days(load, starts, (zeros > steps / 2) & whole, "0 for most of the day")


def _warn_of_days(powers: Powers, starts: np.ndarray, dead: np.ndarray, reading: str) -> None:
    table = powers.table
    meters = [
        f"{table.header[powers.columns[device]]!r} on {dead[:, device].sum()} of {len(dead)} days "
        f"(from row {table.row_numbers[starts[dead[:, device].argmax()]]})"
        for device in np.argsort(-dead.sum(0), kind="stable")
        if dead[:, device].any()
    ]
    if meters:
        more = f" and {len(meters) - 5} more" if len(meters) > 5 else ""
        _warn(
            f"{table.path}: these meters look dead, as they read {reading}: "
            f"{', '.join(meters[:5])}{more}. Their values are used as they are.",
            depth=1,
        )


def _warn(message: str, depth: int = 0) -> None:
    warnings.warn(message, stacklevel=5 + depth)  # at the caller of `read_history`
