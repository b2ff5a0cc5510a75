"""The cases that run a whole command in a new process, for its time and its peak memory."""

import os
import subprocess
import sys
import time
from collections.abc import Iterator
from pathlib import Path

from benchmarks.cases import HERE, Row, Run, Skipped, format_time, speed_up
from benchmarks.workers import Worker

_SMALL_DAYS = 12
_QUICK = "--scenarios", 8
_READ = """
import sys, time, diffoid
_, history, master, *rating = sys.argv
feeder = diffoid.read_feeder(master)
feeder = feeder.with_inverters(float(*rating)) if rating else feeder
read, start = diffoid.read_history, time.perf_counter()
read(history, feeder)
print(time.perf_counter() - start)
"""


def _measure(checkout: Path, log: Path, *arguments: object) -> tuple[float, str]:
    """The seconds that Python takes with these arguments, and its time and memory in words."""
    start = time.perf_counter()
    with log.open("w", encoding="utf-8") as output:
        # From its own folder, Python finds that checkout's package first.
        command = [sys.executable, *map(str, arguments)]
        child = subprocess.Popen(command, cwd=checkout, stdout=output, stderr=subprocess.STDOUT)
        _, status, usage = os.wait4(child.pid, 0)
    seconds, child.returncode = time.perf_counter() - start, os.waitstatus_to_exitcode(status)
    peak = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9
    if child.returncode:
        last = log.read_text("utf-8").strip().rpartition("\n")[2][:200]
        failure = f"fails after {format_time(seconds)}, at {peak:.1f} GB: {last}"
        if checkout == HERE:
            raise RuntimeError(failure)
        return float("nan"), failure
    return seconds, f"{format_time(seconds)}, {peak:.1f} GB"


def _command(run: Run, title: str, name: str, *flags: object, slow: bool = True) -> Iterator[Row]:
    """A row for `diffoid *flags`. It writes to the folder `name`, beside its log."""
    found = []
    for checkout in run.checkouts(slow):
        out = run.work / (name if checkout == HERE else f"{name}-other")
        flags_there = *flags, "--device", run.device, "--out", out
        found.append(_measure(checkout, out.with_suffix(".log"), "-m", "diffoid", *flags_there))
    (seconds, result), *others = found
    yield Row(title, result, *(text + speed_up(other, seconds) for other, text in others))


def _rows(run: Run, history: Path, name: str, first_day: int, days: int) -> Path:
    path = run.work / f"{name}.parquet"
    with Worker(HERE) as worker:
        worker.call("workloads.write_days", history, first_day, days, path)
    return path


def _homes(run: Run) -> tuple[list[object], Path]:
    """The flags of a feeder, and its history."""
    history = run.data("homes/history.csv")
    history = _rows(run, history, "homes", 280, _SMALL_DAYS) if run.small else history
    return ["--feeder", run.data("homes/feeder.json")], history


def _utility(run: Run) -> tuple[list[object], Path]:
    if run.small:
        return _homes(run)
    if run.year is None:
        raise Skipped("--year does not name the utility's year")
    master = run.data("feeders/opendss/smart_ds/Master.dss")
    return ["--feeder", master, "--add-inverters", 5], run.year


def _learn(
    run: Run,
    case: tuple[list[object], Path],
    where: str,
    name: str,
    command: str,
    slow: bool = True,
) -> Iterator[Row]:
    (feeder, history), words = case, command.split()
    brief = {
        "tune": ["--steps", 1],
        "train": ["--epochs", 1],
        "compare": ["--steps", 1, "--epochs", 1],
    }
    flags = *words, *feeder, "--history", history, *run.size([], [*_QUICK, *brief[words[0]]])
    return _command(run, f"`diffoid {command}` on {where}", name, *flags, slow=slow)


def tune(run: Run) -> Iterator[Row]:
    return _learn(run, _homes(run), "the homes", "tune", "tune", slow=False)


def train(run: Run) -> Iterator[Row]:
    return _learn(run, _homes(run), "the homes", "train", "train", slow=False)


def melbourne(run: Run) -> Iterator[Row]:
    master = run.data("feeders/opendss/melbourne_31/Master.dss")
    history = run.data("ausgrid/melbourne_31.parquet")
    history = _rows(run, history, "melbourne", 0, _SMALL_DAYS) if run.small else history
    case = ["--feeder", master, "--add-inverters", 8], history
    return _learn(run, case, "Melbourne", "melbourne", "train --horizon 24h", slow=False)


def utility_read(run: Run) -> Iterator[Row]:
    (feeder, history), results = _utility(run), []
    for checkout in run.checkouts():
        log = run.work / "read.log"
        _, words = _measure(checkout, log, "-c", _READ, history, *feeder[1::2])
        results.append((float(log.read_text("utf-8").split()[-1]), words.rpartition(", ")[2]))
    texts = [f"{format_time(seconds)}, {peak}" for seconds, peak in results]
    others = (
        text + speed_up(t, results[0][0])
        for text, (t, _) in zip(texts[1:], results[1:], strict=True)
    )
    yield Row("reading the utility's year", texts[0], *others)


def utility_envelopes(run: Run) -> Iterator[Row]:
    command = "train --horizon 24h --control envelopes"
    return _learn(run, _utility(run), "the utility's year", "utility_envelopes", command)


def utility_dispatch(run: Run) -> Iterator[Row]:
    (feeder, history), model = _utility(run), run.work / "utility_envelopes"
    if not (model / "model.json").exists():
        yield from utility_envelopes(run)
    flags = "dispatch", *feeder, "--history", history, "--model", model
    yield from _command(
        run, "`diffoid dispatch --model` for its next day", "utility_dispatch", *flags
    )


def utility_tune(run: Run) -> Iterator[Row]:
    return _learn(run, _utility(run), "the utility's year", "utility_tune", "tune")


def utility_train(run: Run) -> Iterator[Row]:
    return _learn(run, _utility(run), "the utility's year", "utility_train", "train --horizon 24h")


def utility_compare(run: Run) -> Iterator[Row]:
    return _learn(run, _utility(run), "the utility's year", "utility_compare", "compare")


def utility_sensitivity(run: Run) -> Iterator[Row]:
    feeder, history = _utility(run)
    day = _rows(run, history, "day", run.size(183, 0), 1)
    flags = (
        "sensitivity",
        day,
        *feeder,
        *run.size([], [*_QUICK, "--draws", 8, "--c-r", 1, "--beta", 0.9]),
    )
    return _command(
        run, "`diffoid sensitivity` for one of its summer days", "utility_sensitivity", *flags
    )
