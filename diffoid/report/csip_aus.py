"""Export limits as the messages of CSIP-AUS 1.3, the Australian profile of IEEE 2030.5."""

import hashlib
import math
import time
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from urllib.parse import quote

import numpy as np
import pandas as pd

from diffoid._files import write_text

# Only numbers are filled in, so nothing needs escaping.
_NAMESPACES = 'xmlns="urn:ieee:std:2030.5:ns" xmlns:csipaus="https://csipaus.org/ns/v1.3"'
_LIST = (
    '<DERControlList {namespaces} all="{count}" results="{count}">\n{controls}</DERControlList>\n'
)
_CONTROL = """\
  <DERControl>
    <mRID>{identifier}</mRID>
    <creationTime>{now}</creationTime>
    <EventStatus>
      <currentStatus>{status}</currentStatus>
      <dateTime>{now}</dateTime>
      <potentiallySuperseded>false</potentiallySuperseded>
    </EventStatus>
    <interval><duration>{duration}</duration><start>{start}</start></interval>
    <DERControlBase>{limit}</DERControlBase>
  </DERControl>
"""
_DEFAULT = """\
<DefaultDERControl {namespaces}>
  <mRID>{identifier}</mRID>
  <DERControlBase>{limit}</DERControlBase>
</DefaultDERControl>
"""
_LARGEST_VALUE = 2**15 - 1  # a power is a signed 16-bit value times a power of ten
_SCHEDULED, _ACTIVE = 0, 1
_LONGEST_NAME = 200  # bytes, well within what file systems allow


def require_zone(starts: pd.DatetimeIndex) -> None:
    if starts.tz is None:
        raise ValueError(
            "--csip-aus states its times in UTC, and the time series has no time zone; give "
            "--timezone, as in --timezone Australia/Adelaide"
        )


def write(
    folder: Path,
    inverters: Sequence[str],
    starts: pd.DatetimeIndex,
    step_hours: float,
    limits: np.ndarray,
    fallback: np.ndarray,
) -> None:
    """For each inverter a DERControlList, and in `default/` a DefaultDERControl.

    Args:
        limits, fallback: (T, H) and (H,) in kW. Steps that `starts` leaves out get the fallback.
    """
    require_zone(starts)
    now, step = int(time.time()), round(3600 * step_hours)
    # Unix seconds run evenly through a change of the clocks.
    seconds = starts.as_unit("s").asi8.tolist()
    ends = [*seconds[1:], seconds[-1] + step]
    for column, (name, file) in enumerate(zip(inverters, _file_names(inverters), strict=True)):
        intervals = []
        for start, end, limit in zip(seconds, ends, limits[:, column].tolist(), strict=True):
            intervals.append((start, min(step, end - start), limit))
            if end > start + step:
                intervals.append((start + step, end - start - step, fallback[column]))
        controls = "".join(_control(name, *interval, now) for interval in intervals)
        content = _LIST.format(namespaces=_NAMESPACES, count=len(intervals), controls=controls)
        write_text(folder / file, content)
        identifier, default = _identifier(name, fallback[column]), _export_limit(fallback[column])
        content = _DEFAULT.format(namespaces=_NAMESPACES, identifier=identifier, limit=default)
        write_text(folder / "default" / file, content)


def _control(inverter: str, start: int, duration: int, limit: float, now: int) -> str:
    return _CONTROL.format(
        identifier=_identifier(inverter, start, duration, limit, now),
        now=now,
        status=_ACTIVE if start <= now < start + duration else _SCHEDULED,
        duration=duration,
        start=start,
        limit=_export_limit(limit),
    )


def _export_limit(kilowatts: float) -> str:
    """Rounded down, as a higher limit than was planned may not be safe."""
    value, multiplier = math.floor(round(1000 * kilowatts, 6)), 0  # 2.3 kW is not 2299 W
    while value > _LARGEST_VALUE:
        value, multiplier = value // 10, multiplier + 1
    power = f"<multiplier>{multiplier}</multiplier><value>{value}</value>"
    return f"<csipaus:opModExpLimW>{power}</csipaus:opModExpLimW>"


def _identifier(*content: object) -> str:
    """128 bits. A client takes a known one for a control that it has, so each run makes its own."""
    return hashlib.sha256(repr(content).encode()).hexdigest()[:32].upper()


def _file_names(inverters: Sequence[str]) -> list[str]:
    """Each stays in its folder, and has a file of its own also where case does not count."""
    names = [
        "".join(x if x.isalnum() else quote(x, safe=" ") for x in name).encode()[:_LONGEST_NAME]
        for name in inverters
    ]
    stems = [name.decode(errors="ignore") for name in names]
    uses = Counter(stem.casefold() for stem in stems)
    return [
        f"{stem}.xml" if uses[stem.casefold()] == 1 else f"{stem}#{number}.xml"
        for number, stem in enumerate(stems, 1)
    ]
