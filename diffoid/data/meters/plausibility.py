"""Whether a file's powers can be true of its feeder: units, signs, clocks and dead meters."""

import numpy as np
import pandas as pd

from diffoid.data.meters.alignment import Aligned, Powers
from diffoid.data.meters.gaps import runs_with, solar_noon
from diffoid.data.meters.homes import MeteredHomes
from diffoid.data.tables.table import warn
from diffoid.grid.feeder import Feeder, internals
from diffoid.grid.readers.common import some

_STANDBY = 0.05  # of its rating, which an inverter may draw at night
_ABOVE_RATING = 1.1  # times the rating: worth a word, since no inverter delivers it
_MOST_PV = 3.0  # times the rating: more than any array on that inverter gives
_MOST_LOAD = 50.0  # times its own size, or an inverter's
_MEGAWATT_PV = 0.002  # of the rating; kW read as MW give 0.001 at the most
_MEGAWATT_LOAD = 0.005
_DARK = 0.01  # of the rating
_RESTING = 0.05  # the share of a day in which a load that is always on may read 0
_SUNNY = 0.1  # of the rating
_BRIGHT = 0.3  # of the rating
_STRAY = 0.02  # the share of steps that may break a rule, as meters and clocks are not exact
_DEAD = 0.05  # of the best inverter's peak on that day, both as shares of their ratings
_LATEST_NOON = 4  # hours from 12:00; no country's clock is further from its sun
_ASK_UNIT = "say so with unit= (--unit), or in the heading, as in 'pv_H1 (W)'"
_MEND_UNIT = "say so in the heading, or map it to a name with its unit, such as 'pv_H1 (W)'"


def check_powers(aligned: Aligned, feeder: Feeder, homes: MeteredHomes, day: np.ndarray) -> None:
    rating, nominal = feeder.rating.numpy(), internals(feeder).load_p.numpy()
    for kind, powers in aligned.powers.items():
        devices = [quantity.device for quantity in powers.quantities]
        if kind in ("pv", "forecast"):
            _check_output(powers, rating[devices])
        elif kind == "sigma":
            _check_sigma(powers, rating[devices])
        else:
            _check_load(powers, nominal[devices], rating, is_load=kind == "load")
    # The lowest of a forecast's quantiles may well be 0 all day.
    pv, load = (
        powers if powers and all(q.variant is None for q in powers.quantities) else None
        for powers in map(aligned.powers.get, ("pv", "load"))
    )
    if solar := aligned.powers.get("pv") or aligned.powers.get("forecast"):
        _check_noon(solar, aligned.time, aligned.step)
    if pv:
        _warn_of_dead_meters(pv, load, rating, day, aligned.step / 3600)
    if pv and load:
        _check_net_loads(pv, load, feeder, homes)


def _describe(
    powers: Powers, where: np.ndarray, problem: str, rating: np.ndarray | None = None
) -> str:
    """A message about the cell at which `where` is first largest."""
    step, column = map(int, np.unravel_index(where.argmax(), where.shape))
    size = "" if rating is None else f" for a rating of {rating[column]:.3g} kVA"
    return powers.message(step, column, f"{powers.values[step, column]:g} kW{size} {problem}")


def _reject(
    powers: Powers, wrong: np.ndarray, problem: str, rating: np.ndarray | None = None
) -> None:
    if wrong.any():
        raise ValueError(_describe(powers, wrong, problem, rating))


def _peaks(powers: Powers, columns: np.ndarray) -> np.ndarray:
    """Marks the largest size in these columns."""
    size = np.maximum(powers.values.max(0), -powers.values.min(0)) * columns
    column, marks = size.argmax(), np.zeros(powers.values.shape, bool)
    marks[np.abs(powers.values[:, column]).argmax(), column] = True
    return marks


def _unstated(powers: Powers) -> np.ndarray:
    return np.array([not all(series.units for series in parts) for parts in powers.series])


def _check_output(powers: Powers, rating: np.ndarray) -> None:
    """For PV output, or a forecast of it."""
    values = powers.values
    negative = "is too negative for PV; output counts as positive"
    if (values.min(0) < -_STANDBY * rating).any():
        _reject(powers, values < -_STANDBY * rating, negative, rating)
    ask = _ASK_UNIT if _unstated(powers).all() else _MEND_UNIT
    too_much = f"is too much; if the values are in W, {ask}"
    peak = values.max(0) / rating
    if (peak > _MOST_PV).any():
        _reject(powers, values > _MOST_PV * rating, too_much, rating)
    faint = (peak > 0) & (peak <= _MEGAWATT_PV)
    if faint.any() and peak.max() <= _MEGAWATT_PV:
        problem = f"is the most in the file, which looks like MW; whichever it is, {_ASK_UNIT}"
        if _unstated(powers).any():
            raise ValueError(_describe(powers, _peaks(powers, faint), problem, rating))
        if (values > 0).mean() > 0.25 and any({"W", "Wh"} & s[0].units for s in powers.series):
            problem = "is the most in the file; are its watts kW, or grouped in thousands?"
            warn(_describe(powers, _peaks(powers, faint), problem, rating))
    elif faint.any() and peak.max() > _SUNNY:
        problem = "is the most in this column; it looks like MW, or like a dead meter"
        warn(_describe(powers, _peaks(powers, faint), problem, rating))
    if (peak > _ABOVE_RATING).any():
        warn(_describe(powers, values / rating, "is more than the inverter can deliver", rating))


def _check_sigma(powers: Powers, rating: np.ndarray) -> None:
    _reject(powers, powers.values < 0, "is negative, which a standard deviation cannot be")
    problem = f"is too wide a spread; give it in kW and not %, or if it is in W, {_ASK_UNIT}"
    _reject(powers, powers.values > rating, problem, rating)


def _check_load(powers: Powers, nominal: np.ndarray, rating: np.ndarray, is_load: bool) -> None:
    values, unstated = powers.values, _unstated(powers)
    typical = np.maximum(np.abs(nominal), np.median(rating) if len(rating) else 0)
    most = np.where((typical > 0) & unstated, _MOST_LOAD * typical, np.inf)
    watts = f"looks like W on this feeder; whichever it is, {_ASK_UNIT}"
    highest = values.max(0)
    size = np.maximum(highest, -values.min(0))
    if (size > most).any():
        _reject(powers, np.abs(values) > most, watts)
    is_energy = np.array([parts[0].is_energy for parts in powers.series])
    if (vast := is_energy & (typical > 0) & (highest > _MOST_LOAD * typical)).any():
        problem = "is a lot for this feeder; is it the total of a counter that jumps or falls?"
        warn(_describe(powers, _peaks(powers, vast), problem))
    if not is_load:
        return
    expected = np.abs(nominal).sum() or rating.sum()
    little = _MEGAWATT_LOAD * expected
    if unstated.all() and 0 < size.max() <= little and np.abs(values).sum(1).max() <= little:
        problem = f"is the most of any load, which looks like MW; whichever it is, {_ASK_UNIT}"
        raise ValueError(_describe(powers, _peaks(powers, unstated), problem))
    peak = size / np.where(nominal, np.abs(nominal), np.nan)
    faint = (peak > 0) & (peak <= _MEGAWATT_LOAD) & unstated
    if faint.any():
        problem = "is the most in this column; it looks like MW"
        warn(_describe(powers, _peaks(powers, faint), problem))
    inverted = (highest < 0) & (nominal >= 0)
    if inverted.any():
        problem = "and the rest of the column are negative, so they count as generation"
        warn(_describe(powers, _peaks(powers, inverted), problem))


def _check_noon(pv: Powers, time: pd.DatetimeIndex, step: int) -> None:
    noon = solar_noon(pv.values.sum(1), time.tz_localize(None).asi8 // 10**9, step) / 3600
    if abs(noon - 12) > _LATEST_NOON:
        remedy = "name the local zone with timezone= (--timezone)"
        if str(time.tz) != "UTC":
            remedy = f"if so, head the times 'timestamp (UTC)' and {remedy}"
        warn(
            f"{pv.series[0][0].places.source}: PV peaks around {round(noon) % 24}:00, so its days "
            f"run into the night, as they do on a clock in UTC; {remedy}"
        )


def _check_net_loads(pv: Powers, load: Powers, feeder: Feeder, homes: MeteredHomes) -> None:
    """A net load is negative in the sun and not in the dark, and an import is 0 there instead."""
    measured = {quantity.device: at for at, quantity in enumerate(pv.quantities)}
    rating = feeder.rating.numpy()[[*measured]]
    behind = [[measured[at] for at in own if at in measured] for own in homes.inverters]
    anywhere = pv.values.sum(1) / rating.sum()
    names, zeros = internals(feeder).load_names, np.count_nonzero(load.values == 0, axis=0)
    for column in map(int, np.flatnonzero((load.values.min(0) < 0) | (zeros > 2))):
        quantity = load.quantities[column]
        values, own = load.values[:, column].copy(), behind[quantity.device]
        negative, zero = values < -0.01 * np.abs(values).max(), values == 0
        if not (negative.any() or zero.any()):
            continue
        output, name = pv.values[:, own].sum(1), names[quantity.device]
        share = output / rating[own].sum() if own else anywhere
        dark, sunny = share <= 0, share > _BRIGHT
        if negative[dark].sum() < _STRAY * negative.sum():
            gross = values + output  # of a net load, this is positive and steadier
            below = gross < -_SUNNY * rating[own].sum()
            explained = own and below.mean() <= _STRAY and gross.std() < values.std()
            problem = (
                f"{values[negative][0]:g} kW is negative only while the sun shines, as a net load "
                f"(load minus PV) is, so the PV would count twice; head the column net_{name}, or "
                "map it so with columns= (--columns), or give the load itself"
            )
            if explained and negative.sum() > 2:
                raise ValueError(load.message(int(negative.argmax()), column, problem))
            if explained or negative[sunny].sum() > sunny.sum() / 3:
                warn(load.message(int(negative.argmax()), column, problem))
        elif min(dark.sum(), sunny.sum()) > 5 and zero[sunny].mean() > 0.5 > 10 * zero[dark].mean():
            problem = (
                "the load is 0 only while the sun shines, as a net import from the grid is; "
                f"head the column import_{name}, or map it so, and add export_{name}; "
                "or give the load itself"
            )
            warn(load.message(int((zero & sunny).argmax()), column, problem))


def _warn_of_dead_meters(
    pv: Powers, load: Powers | None, rating: np.ndarray, day: np.ndarray, step_hours: float
) -> None:
    starts = np.flatnonzero(np.diff(day, prepend=-1))
    steps = np.diff(starts, append=len(day))[:, None]
    whole = steps * step_hours >= 23
    days, rating = np.split(pv.values, starts[1:]), rating[[q.device for q in pv.quantities]]
    most, least = (np.array([f(one, 0) for one in days]) / rating for f in (np.max, np.min))
    best = most.max(1, keepdims=True, initial=0)
    dark = (most <= _DEAD * best) & (best > 2 * _SUNNY)
    for column in np.flatnonzero(dark.any(0)):  # it stays dead through the dull days beside those
        dark[:, column] = runs_with(dark[:, column] | (most[:, column] <= 0), dark[:, column])
    stuck = (most == least) & (most > _DARK) & whole
    _warn_of_days(pv, starts, dark | stuck, "flat, or next to nothing while others see the sun")
    _warn_of_zeros(pv, (most.max(0) <= 0) & ~dark.any(0) & whole.any())
    if load is not None:
        zeros = np.array([(one == 0).sum(0) for one in np.split(load.values, starts[1:])]) / steps
        off = (zeros > 0.5) & whole
        # A charger or a pump is at 0 for a part of every day. A home has days when it never is.
        steady, on = (((zeros <= _RESTING) & whole).sum(0), (whole & ~off).sum(0))
        busy = (steady > on / 2) | ((steady > _STRAY * whole.sum()) & (on > off.sum(0)))
        _warn_of_days(load, starts, off & busy, "0 for most of the day")
        _warn_of_zeros(load, (zeros == 1).all(0) & whole.any())


def _warn_of_zeros(powers: Powers, columns: np.ndarray) -> None:
    if series := [powers.series[column][0] for column in np.flatnonzero(columns)]:
        warn(f"{series[0].places.source}: {some([s.label for s in series])} is 0 at every step")


def _warn_of_days(powers: Powers, starts: np.ndarray, dead: np.ndarray, reading: str) -> None:
    columns = [c for c in np.argsort(-dead.sum(0), kind="stable") if dead[:, c].any()]
    found = [powers.locate(starts[dead[:, column].argmax()], column) for column in columns[:5]]
    sources = {series.places.source for series, _ in found}
    meters = [
        f"{series.label!r}{f' in {series.places.source}' * (len(sources) > 1)} on "
        f"{dead[:, column].sum()} of {len(dead)} days (from row {series.places.rows[cell]})"
        for column, (series, cell) in zip(columns, found, strict=False)
    ]
    if meters:
        more = f" and {len(columns) - 5} more" if len(columns) > 5 else ""
        warn(
            f"{f'{min(sources)}: ' * (len(sources) == 1)}these meters look dead, as they read "
            f"{reading}: {', '.join(meters)}{more}. Their values are used as they are."
        )
