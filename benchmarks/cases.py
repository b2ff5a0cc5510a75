"""What the speed benchmark measures. Each case yields rows of its table."""

import contextlib
import csv
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from benchmarks.workers import Job, Worker, in_turns

HERE = Path(__file__).resolve().parents[1]


@dataclass
class Row:
    case: str
    result: str
    other: str = ""  # the other checkout's
    times: dict[str, float] = field(default_factory=dict)  # seconds an instance, for the plot


class Skipped(Exception):
    """A case cannot run here."""


@dataclass
class Run:
    """The options of one run, and the workers that its cases share."""

    device: str
    against: Path | None
    small: bool  # tiny sizes, to see that each case works
    stock: bool
    thorough: bool  # also time the other checkout where that takes minutes
    stack: contextlib.ExitStack
    workers: list[Worker] = field(default_factory=list)  # this checkout's, then the other's
    setting: str = ""

    def __post_init__(self) -> None:
        self.workers = [self.stack.enter_context(self.fresh(path)) for path in self.checkouts()]

    def checkouts(self, slow: bool = False) -> list[Path]:
        return [HERE, self.against] if self.against and (self.thorough or not slow) else [HERE]

    def fresh(self, checkout: Path = HERE, **environment: str) -> Worker:
        """A worker with a peak memory of its own."""
        worker = Worker(checkout, environment)
        self.setting = worker.call("workloads.warm_up", self.device)
        return worker

    def size(self, full: Any, small: Any) -> Any:
        return small if self.small else full

    def jobs(self, name: str, *arguments: Any) -> list[Job]:
        return [w.job(f"workloads.{name}", self.device, *arguments) for w in self.workers]

    def turns(self, jobs: list[Job], repeats: int) -> list[float]:
        return in_turns(jobs, self.size(repeats, 1))

    def data(self, path: str) -> Path:
        if not (folder := os.environ.get("DIFFOID_TEST_DATA")):
            raise Skipped("DIFFOID_TEST_DATA is not set")
        if not (found := Path(folder, path)).exists():
            raise Skipped(f"{found} does not exist")
        return found


def _time(seconds: float) -> str:
    value, unit = (seconds, "s") if seconds >= 0.1 else (1e3 * seconds, "ms")
    value, unit = (1e6 * seconds, "µs") if seconds < 1e-4 else (value, unit)
    return f"{float(f'{value:.3g}'):g} {unit}"


def _times(ratio: float) -> str:
    return f"{ratio:,.0f}×" if ratio >= 20 else f"{ratio:.1f}×"


def _other(seconds: list[float]) -> str:
    """For the times of this checkout and, if there is one, the other."""
    return "".join(f"{_time(t)}; this one is {_times(t / seconds[0])} as fast" for t in seconds[1:])


def against_clarabel(run: Run) -> Iterator[Row]:
    batch, alone = run.size((256, 15), (8, 2))
    jobs = [*run.jobs("dispatch", 20, batch, 1000), *run.jobs("each_alone", alone)]
    rival, *ours = run.turns([run.workers[0].job("rivals.clarabel"), *jobs], 7)
    name = "Clarabel, one forward solve of the literal program"
    yield Row(name, _time(rival), times={"Clarabel, forward only": rival})
    half = len(run.workers)
    for size, count, times in (batch, batch, ours[:half]), (1, alone, ours[half:]):
        each = [seconds / count for seconds in times]
        result = f"{_time(each[0])}, {_times(rival / each[0])} as fast as Clarabel"
        plotted = {f"diffoid torch, batch {size}": each[0]}
        yield Row(f"`torch`, batch {size}", result, _other(each), plotted)


def operations(run: Run) -> Iterator[Row]:
    def count(worker: Worker, *workload: Any) -> str:
        return "{:,} and {:,}".format(*worker.call("workloads.operations", *workload))

    with run.fresh(DIFFOID_COMPILED="0") as plain:
        for name, workload in {
            "batch 256": ("one_bad_element", run.device, None),
            "one of them collapses": ("one_bad_element", run.device, 200.0),
        }.items():
            ours, *other = (count(worker, *workload) for worker in run.workers)
            result = f"{ours}; without numba, {count(plain, *workload)}"
            yield Row(f"torch operations and waits for the host, {name}", result, *other)


def bad_element(run: Run) -> Iterator[Row]:
    loads = {"": None, "collapses": 200.0, "is infeasible": 12.0}
    jobs = [job for load in loads.values() for job in run.jobs("one_bad_element", load)]
    times, step = run.turns(jobs, 3), len(run.workers)
    for number, name in list(enumerate(loads))[1:]:
        ratios = (f"{times[number * step + n] / times[n]:.2f}× the time" for n in range(step))
        yield Row(f"batch 256 of which one {name}, against none", *ratios)


def many_inverters(run: Run) -> Iterator[Row]:
    few, many = run.size((250, 1000), (100, 200))
    ours, *other = run.jobs("dispatch", many, 1, 1000)
    jobs = [run.workers[0].job("workloads.dispatch", run.device, few, 1, 1000), ours]
    in_turns(jobs, 1)  # a layer's first call also prepares its feeder
    small, large = run.turns(jobs, 5)
    result = f"{_time(large)}, {large / small:.1f}× the time of {few}"
    yield Row(f"{many:,} inverters", result, _other(run.turns([ours, *other], 2)) if other else "")


def most_inverters(run: Run) -> Iterator[Row]:
    houses = run.size(10_000, 400)
    with run.fresh() as worker:
        took = worker.job("workloads.dispatch", run.device, houses, 1, 1000)()
        peak = worker.call("measure.peak_gigabytes", run.device)
    yield Row(f"{houses:,} inverters, first call", f"{_time(took)}, {peak:.1f} GB in all")


def against_ipopt(run: Run) -> Iterator[Row]:
    worker = run.workers[0]
    for houses, repeats in run.size([(20, 9), (200, 3), (1000, 2)], [(20, 1), (200, 1)]):
        ours = worker.job("workloads.dispatch", run.device, houses, 1, 0)
        ours()
        theirs = worker.job("rivals.ipopt", houses, worker.call("workloads.objective", houses))
        own, rival = run.turns([ours, theirs], repeats)
        result = f"{_time(own)}; Ipopt takes {_time(rival)}, {_times(rival / own)} as long"
        yield Row(f"problem (3), {houses:,} inverters", result)


def smart_ds(run: Run) -> Iterator[Row]:
    master = run.data("feeders/opendss/smart_ds/Master.dss")
    times, peaks = [], []
    for checkout in run.checkouts(slow=True):
        with run.fresh(checkout) as worker:
            job = worker.job("workloads.utility_plan", run.device, master)
            times += run.turns([job], 3 if checkout == HERE else 1)
            peaks.append(f"{worker.call('measure.peak_gigabytes', run.device):.1f} GB in all")
    other = ", ".join([_other(times), *peaks[1:]])
    yield Row("SMART-DS, 1,189 inverters, first call", f"{_time(times[0])}, {peaks[0]}", other)


def j1(run: Run) -> Iterator[Row]:
    master, steps = run.data("feeders/opendss/epri/J1/Master_noPV.dss"), run.size(24, 2)
    with tempfile.TemporaryDirectory() as folder, run.fresh() as worker:
        forecast = Path(folder, "forecast.csv")
        run.workers[0].call("workloads.write_sunny_day", master, 5.0, steps, forecast)
        flags = "--feeder", master, "--add-inverters", 5, "--device", run.device, "--out", folder
        flags += ("--v-max", 1.1, *run.size((), ("--draws", 20)))
        took = worker.job("workloads.command", "dispatch", forecast, *flags)()
        peak = worker.call("measure.peak_gigabytes", run.device)
        with Path(folder, "steps.csv").open(encoding="utf-8") as file:
            controlled = sum(int(step["inverters_selected"]) > 0 for step in csv.DictReader(file))
    result = f"{_time(took)}, {peak:.1f} GB in all; {controlled} steps need control"
    yield Row(f"EPRI J1, 1,385 inverters, {steps} steps through `diffoid dispatch`", result)


def _on_the_homes(run: Run, command: str, *small: Any) -> Iterator[Row]:
    files = "--feeder", run.data("homes/feeder.json"), "--history", run.data("homes/history.csv")
    times = []
    for worker in run.workers:
        with tempfile.TemporaryDirectory() as folder:
            flags = *files, "--device", run.device, "--out", folder, *run.size((), small)
            times.append(worker.job("workloads.command", command, *flags)())
    yield Row(f"`diffoid {command}` on the homes", _time(times[0]), _other(times))


def tune(run: Run) -> Iterator[Row]:
    return _on_the_homes(run, "tune", "--steps", 1, "--scenarios", 20)


def train(run: Run) -> Iterator[Row]:
    return _on_the_homes(run, "train", "--epochs", 1, "--scenarios", 20)


def help_text(run: Run) -> Iterator[Row]:
    def job(checkout: Path, *arguments: str) -> Job:
        def seconds() -> float:
            start = time.perf_counter()
            # From its own folder, Python finds that checkout's package first.
            subprocess.run(
                [sys.executable, *arguments], cwd=checkout, capture_output=True, check=True
            )
            return time.perf_counter() - start

        return seconds

    jobs = [job(path, "-m", "diffoid", "dispatch", "--help") for path in run.checkouts()]
    importing, *times = run.turns([job(HERE, "-c", "import torch"), *jobs], 3)
    results = (f"{_time(t)}, {t / importing:.2f} of the time to import torch" for t in times)
    yield Row("`diffoid dispatch --help`", *results)


def cvxpylayers_back_end(run: Run) -> Iterator[Row]:
    worker, batch = run.workers[0], run.size(16, 2)
    job = worker.job("workloads.dispatch", run.device, 20, batch, 1000, "cvxpylayers")
    job()
    ours = run.turns([job], 3)[0] / batch
    yield Row(f"`cvxpylayers`, batch {batch}", _time(ours), times={"diffoid cvxpylayers": ours})
    if run.stock:
        with Worker(HERE) as own:
            rival, peak = own.call("rivals.stock_layer", run.size(1000, 20))
        result = (
            f"{_time(rival)} and {peak:.0f} GB; `cvxpylayers` is {_times(rival / ours)} as fast"
        )
        name = "the literal program in a stock `CvxpyLayer`"
        yield Row(name, result, times={"stock CvxpyLayer": rival})


def many_scenarios(run: Run) -> Iterator[Row]:
    few, many = run.size((10_000, 100_000), (100, 1000))
    jobs = [run.workers[0].job("workloads.dispatch", run.device, 20, 8, n) for n in (few, many)]
    short, long = run.turns(jobs, 3)
    result = f"{long / short:.1f}× the time ({_time(long / 8)})"
    yield Row(f"S = {many:,} against S = {few:,}, batch 8", result)


def a_year(run: Run) -> Iterator[Row]:
    steps = run.size(8760, 48)
    with run.fresh() as worker:
        job = worker.job("workloads.year", run.device, steps)
        before = worker.call("measure.peak_gigabytes", run.device)
        took, more = job(), worker.call("measure.peak_gigabytes", run.device) - before
    yield Row(
        f"{steps:,} hours in one call, forward", f"{_time(took)}, {more:.2f} GB beyond the inputs"
    )


def jacobian(run: Run) -> Iterator[Row]:
    batch, worker = run.size(256, 4), run.workers[0]
    jobs = [worker.job("workloads.jacobian", run.device, batch, whole) for whole in (False, True)]
    forward, whole = run.turns(jobs, 3)
    yield Row(
        f"the plan's 60 × 85 Jacobian, batch {batch}", f"{whole / forward:.1f} forward passes"
    )


def training_memory(run: Run) -> Iterator[Row]:
    steps = run.size(1000, 60)
    with Worker(HERE) as worker:
        growth = worker.call("workloads.memory_growth", run.device, steps)
    yield Row(f"peak memory from training step 50 to {steps:,}", f"{growth:+.1f} MB")


def power_flow(run: Run) -> Iterator[Row]:
    batch, few = run.size((20_000, 100), (200, 5))
    rivals = {
        "power-grid-model": (run.workers[0].job("rivals.power_grid_model_flow", batch), batch),
        "pandapower": (run.workers[0].job("rivals.pandapower_flow", few), few),
    }
    times = run.turns([*(job for job, _ in rivals.values()), *run.jobs("power_flow", batch)], 5)
    ours = [seconds / batch for seconds in times[len(rivals) :]]
    yield Row(f"power flow, batch {batch:,}", _time(ours[0]), _other(ours), {"diffoid": ours[0]})
    for (name, (_, count)), seconds in zip(rivals.items(), times, strict=False):
        result = f"{_time(seconds / count)}; diffoid is {_times(seconds / count / ours[0])} as fast"
        yield Row(f"power flow in {name}", result, times={name: seconds / count})
