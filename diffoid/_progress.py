"""What long work tells its user: how far it is, how long it will take, and if it cannot fit."""

import os
import sys
import time
from collections.abc import Collection, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Self, TypeVar

import psutil
from tqdm import tqdm

_Item = TypeVar("_Item")

_SETTLED = 5.0  # seconds of work, after which its pace is worth extrapolating
_LONG = 30.0  # seconds; a stage that expects to take more says so in a log
_FORMAT = "{desc}: {percentage:3.0f}%|{bar}| {elapsed}, {remaining} left{postfix}"
_CGROUPS, _OWN_CGROUPS = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")


class Bar:
    """The progress of one stage, on stderr. Use it in a `with` block.

    A terminal shows a bar with the time left. A log gets one line: as soon as the stage proves
    long, how long it expects to take, and otherwise how long it took.

    Args:
        label: None shows nothing. Nor does any process under torchrun but the first.
        total: the most work that the stage can take, in any unit; it may end sooner.
        done: of that work, in an earlier run.
    """

    def __init__(self, label: str | None, total: float, *, done: float = 0) -> None:
        shown = label is not None and total > done and os.environ.get("RANK", "0") == "0"
        drawn = shown and sys.stderr.isatty()
        self._label, self._owes_line = label, shown and not drawn
        self._work, self._done, self._start = total - done, 0.0, time.monotonic()
        self._bar = tqdm(
            desc=label,
            total=total,
            initial=done,
            leave=False,
            bar_format=_FORMAT,
            disable=not drawn,
        )

    def advance(self, work: float = 1, note: str | None = None) -> None:
        """`work` may be a fraction, so that a slow unit gives an estimate before it ends."""
        work = min(work, self._work - self._done)
        self._done += work
        if note is not None:
            self._bar.set_postfix_str(note, refresh=False)
        self._bar.update(work)
        elapsed = time.monotonic() - self._start
        if elapsed >= _SETTLED and 0 < self._done < self._work:
            expected = elapsed * self._work / self._done
            if expected >= _LONG:
                self._log(f"expected to take up to {_duration(expected)}")

    def __enter__(self) -> Self:
        return self

    def __exit__(self, failure: type[BaseException] | None, *_: object) -> None:
        self._bar.close()
        if failure in (None, GeneratorExit):  # the second is a `break` out of `track`
            self._log(f"took {_duration(time.monotonic() - self._start)}")

    def _log(self, text: str) -> None:
        if self._owes_line:
            self._owes_line = False
            print(f"{self._label}: {text}", file=sys.stderr, flush=True)


def track(items: Collection[_Item], label: str | None) -> Iterator[_Item]:
    """The items, under a `Bar` that advances as each is done."""
    with Bar(label, len(items)) as bar:
        for item in items:
            yield item
            bar.advance()


def _duration(seconds: float) -> str:
    if seconds < 90:
        return f"{max(seconds, 1):.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 5400 else f"{seconds / 3600:.1f} h"


class WillNotFit(MemoryError):
    """Work was refused before it began. The message gives the remedy."""


def require_memory(needed: float, work: str, remedy: str) -> None:
    """Raise now if `work` cannot have `needed` more bytes of the host's memory."""
    if needed > (free := free_memory()):
        raise WillNotFit(
            f"{work} needs about {needed / 1e9:,.1f} GB of memory, and {free / 1e9:,.1f} GB are "
            f"free; {remedy}"
        )


def free_memory() -> int:
    """The bytes that this process can still take, within its container's limit and its own."""
    free = [psutil.virtual_memory().available, *_free_in_cgroups()]
    if hasattr(psutil, "RLIMIT_AS"):
        process = psutil.Process()
        if (limit := process.rlimit(psutil.RLIMIT_AS)[0]) != psutil.RLIM_INFINITY:
            free.append(limit - process.memory_info().vms)
    return max(0, min(free))


def _free_in_cgroups() -> Iterator[int]:
    """Under the limit of each Linux control group that holds this process."""
    lines = _OWN_CGROUPS.read_text().splitlines() if _OWN_CGROUPS.exists() else []
    for _, controllers, group in (line.split(":", 2) for line in lines):
        if not controllers:  # version 2
            names = "memory.max", "memory.current", "inactive_file"
        elif controllers == "memory":
            names = "memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file"
        else:
            continue
        own = Path(group.lstrip("/"))
        for folder in (_CGROUPS / controllers / part for part in (own, *own.parents)):
            with suppress(OSError, ValueError):  # not mounted here, or a limit of "max"
                limit, used = (int((folder / name).read_text()) for name in names[:2])
                counts = dict(map(str.split, (folder / "memory.stat").read_text().splitlines()))
                yield limit - used + int(counts.get(names[2], 0))  # the kernel drops that cache
