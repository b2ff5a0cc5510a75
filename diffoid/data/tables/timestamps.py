"""Dates and times as people write them."""

import datetime as dt
import functools
import re
from collections.abc import Callable, Sequence

import numpy as np

from diffoid._defaults import DATE_ORDERS
from diffoid.data.tables.table import Cell, as_text
from diffoid.data.tables.words import plain
from diffoid.data.tables.zones import ABBREVIATIONS

DAY = 86400
EXAMPLE = "write it like 2024-06-21 13:00"

# In English, German, French, Spanish, Italian, Dutch and Portuguese; three letters or more do.
_MONTHS = (
    "january januar janvier enero gennaio januari janeiro jänner",
    "february februar février febrero febbraio februari fevereiro",
    "march märz mrz mars marzo maart mrt março",
    "april avril abril aprile",
    "may mai mayo maggio mei maio",
    "june juni juin junio giugno junho",
    "july juli juillet julio luglio julho",
    "august août agosto augustus",
    "september septembre septiembre settembre setembro",
    "october oktober octobre octubre ottobre outubro",
    "november novembre noviembre novembro",
    "december dezember décembre diciembre dicembre dezembro",
)
_FILLER = re.compile(
    r"(mon|tue|wed|thu|fri|sat|sun)[a-z]*|mo|di|mi|do|fr|sa|so|st|nd|rd|th|of|at|de|t|[年月日년월일]"
)
_CLOCK = r"""(?P<hour>\d\d?)
    (?: [:.h時] (?P<minute>\d\d) 分? (?: [:.] (?P<second>\d\d (?:[.,]\d+)?) )?
        | (?=\s*[ap]\.?\s?m) )
    \s* (?: (?P<half>[ap]) \.?\s?m\.? | uhr | h )?
    \s* \(? (?P<zone>[a-z]{1,5})? \)?
    \s* (?: (?P<sign>[+−-]) (?P<hours>\d\d?) :? (?P<minutes>\d\d)? )?
    (?: \s* \[[\w/+-]+\] )?"""
_TIME_OF_DAY = re.compile(_CLOCK, re.VERBOSE)
_STAMP = re.compile(rf"(?P<date>.*?\d.*?) (?: (?:[\s,_]+|t) (?P<clock>{_CLOCK}) )?", re.VERBOSE)
BEFORE_CLOCK = re.compile(r"[ T_t](?=\d\d?:\d\d)")
_RANGE = re.compile(
    r"(\d[^-–~]*?)(\s*[-–~]\s*|\sto\s|\sbis\s)"
    r"(?:\S{8,10}[ t])?(\d\d?:\d\d(?::\d\d)?(?: ?[ap]m)?)(.*)"
)
_COMPACT = re.compile(r"((?:19|20)\d\d)(\d\d)(\d\d)[t_: ]?(\d\d)(\d\d)(\d\d)?(z|[+-]\d{4})?")
_COUNT = re.compile(r"\d{5}([.,]\d+)?|1\d{9}(\d{3}){0,3}(\.\d*)?")
_EPOCH = dt.date(1970, 1, 1)
_SPREADSHEET_EPOCH_DAYS = 25569


def split_stamp(cell: Cell) -> tuple[str, str]:
    """The text of the date, and that of the time of day, which may be empty."""
    if isinstance(cell, str) and (gap := BEFORE_CLOCK.search(cell, 5)):
        return cell[: gap.start()], cell[gap.end() :]
    text = " ".join(as_text(cell).lower().lstrip("'").split())
    if compact := _COMPACT.fullmatch(text):
        year, month, day, *clock, zone = compact.groups("")
        return f"{year}-{month}-{day}", ":".join(filter(None, clock)) + zone
    if _COUNT.fullmatch(text):
        return _from_count(float(text.replace(",", ".")))
    match = _STAMP.fullmatch(text) if len(text) < 80 else None
    return (match["date"], match["clock"] or "") if match else (text, "")


def has_date(text: str) -> bool:
    """Whether the text is a date that is spelt out, with or without a time."""
    return len(text) < 80 and not _COUNT.fullmatch(text) and not text.isdecimal() and is_date(text)


def is_date(cell: Cell) -> bool:
    date = split_stamp(cell)[0]
    return any(not np.isnan(day_number(date, order)) for order in DATE_ORDERS)


def read_clocks(texts: Sequence[str]) -> tuple[np.ndarray, np.ndarray, bool]:
    """Seconds since midnight, seconds east of UTC, and whether each is a range, as 12:00-12:15 is.

    The first is NaN for a text that is no time. The second is NaN where no zone is given, and
    infinite for an abbreviation that does not tell the offset. A range counts by its start.
    """
    texts = [" ".join(text.lower().lstrip("'").split()) for text in texts]
    ranges = {at: match for at, text in enumerate(texts) if (match := _RANGE.fullmatch(text))}
    lengths = {(_clock(r[3])[0] - _clock(r[1])[0]) % DAY for r in ranges.values()}
    # 12:00-06:00 has an offset. A range is told from that by its spaces, or by its steady length.
    spaced = all(match[2] not in ("-", " -") for match in ranges.values())
    ranged = bool(ranges) and (spaced or (len(ranges) > 1 and all(0 < n <= 3600 for n in lengths)))
    ranged = ranged and (spaced or len({match[3] for match in ranges.values()}) > 1)
    for at, match in ranges.items() if ranged else ():
        texts[at] = match[1] + (match[4] if np.isnan(_clock(match[1])[1]) else "")
    seconds, offsets = np.array([_clock(text) for text in texts]).reshape(-1, 2).T
    return seconds, offsets, ranged


@functools.lru_cache(maxsize=4096)
def _clock(text: str) -> tuple[float, float]:
    unreadable = np.nan, np.nan
    match = _TIME_OF_DAY.fullmatch(text or "0:00") if len(text) < 60 else None
    if match is None:
        return unreadable
    hour, minute = int(match["hour"]), int(match["minute"] or 0)
    second = float((match["second"] or "0").replace(",", "."))
    if match["half"]:
        if hour > 12:
            return unreadable
        hour = hour % 12 + 12 * (match["half"] == "p")
    seconds = 3600 * hour + 60 * minute + second
    if minute > 59 or second >= 60 or seconds > DAY:
        return unreadable
    if match["sign"]:
        offset = 3600 * int(match["hours"]) + 60 * int(match["minutes"] or 0)
        if offset > 14 * 3600:
            return unreadable
        return seconds, offset * (1 if match["sign"] == "+" else -1)
    return seconds, 3600 * ABBREVIATIONS.get(match["zone"], np.inf) if match["zone"] else np.nan


def _from_count(count: float) -> tuple[str, str]:
    """A spreadsheet's count of days, or Unix time in seconds or in any thousandth of them."""
    zone = "" if count < 1e5 else "z"
    while count >= 1e12:
        count /= 1000
    days, seconds = divmod(round(count if zone else (count - _SPREADSHEET_EPOCH_DAYS) * DAY), DAY)
    return _spell_day(days), f"{seconds // 3600}:{seconds // 60 % 60:02}:{seconds % 60:02}{zone}"


@functools.lru_cache(maxsize=64)
def _spell_day(days: int) -> str:
    return str(_EPOCH + dt.timedelta(days))


def read_days(
    dates: Sequence[str],
    date_order: str | None,
    allow_gaps: bool,
    error: Callable[[int, str], ValueError],
) -> np.ndarray:
    """Days since 1970, in the one order of day, month and year that explains every date.

    `error` makes the exception from the index of a date and what is wrong with it.
    """
    readings = {
        order: np.array([day_number(date, order) for date in dates])
        for order in ((date_order,) if date_order else DATE_ORDERS)
    }
    valid = {order: days for order, days in readings.items() if not np.isnan(days).any()}
    if not valid:
        order = min(readings, key=lambda name: np.isnan(readings[name]).sum())
        at = int(np.isnan(readings[order]).argmax())
        raise error(at, f"is no date in the order {order}; {EXAMPLE}")
    if "dmy" in valid and all(re.search(r"\d\.\s?\d\d?\.|[a-z]-\d", d, re.I) for d in dates):
        return valid["dmy"].astype(np.int64)  # as in 01.06.24 and 01-Jun-24
    if len(valid) > 1 and not allow_gaps:  # a wrong order jumps by a month or a year at midnight
        unbroken = {o: days for o, days in valid.items() if (np.diff(np.unique(days)) == 1).all()}
        valid = unbroken or valid
    (first_order, first), *others = valid.items()
    for order, days in others:
        if (differs := days != first).any():
            at = int(differs.argmax())
            one, other = (_EPOCH + dt.timedelta(int(day[at])) for day in (first, days))
            raise error(
                at,
                f"may be {one.day} {one:%B %Y} ({first_order}) or {other.day} {other:%B %Y} "
                f"({order}); say which with date_order= (--date-order)",
            )
    return first.astype(np.int64)


@functools.lru_cache(maxsize=1 << 14)
def day_number(text: str, order: str) -> float:
    """NaN if `text` is no date. A year in full or a month's name overrules `order`."""
    text = text.lower().lstrip("'")
    if re.fullmatch(r"\d{8}", text):
        text = f"{text[:4]}-{text[4:6]}-{text[6:]}"
    parts = [part for part in re.findall(r"\d+|[^\W\d_]+", text) if not _FILLER.fullmatch(part)]
    if len(parts) != 3 or ":" in text:
        return np.nan
    if len(parts[0]) == 4 and parts[0].isdecimal():
        order = "ymd"
    elif parts[0].isalpha():
        order = "mdy"
    elif parts[1].isalpha() and order == "mdy":
        order = "dmy"
    year, month, day = (parts[order.index(letter)] for letter in "ymd")
    if month.isalpha() and len(month) >= 3:
        named = (
            n for n, names in enumerate(_MONTHS, 1) if f" {plain(month)}" in plain(f" {names}")
        )
        month = str(next(named, ""))
    try:
        full = int(year) + (0 if len(year) != 2 else 2000 if int(year) < 70 else 1900)
        date = dt.date(full, int(month), int(day))
    except (ValueError, OverflowError):
        return np.nan
    return (date - _EPOCH).days if 1900 <= full < 2200 else np.nan
