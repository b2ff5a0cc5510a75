"""What the speed benchmark measures. Each case yields rows of its table."""

import contextlib
import csv
import math
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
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
    year: Path | None  # the utility's history
    work: Path  # where commands write
    stack: contextlib.ExitStack
    setting: str = ""

    @cached_property
    def workers(self) -> list[Worker]:
        """This checkout's, then the other's."""
        return [self.stack.enter_context(self.fresh(path)) for path in self.checkouts()]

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
        return found.resolve()


def format_time(seconds: float) -> str:
    value, unit = (seconds, "s") if seconds >= 0.1 else (1e3 * seconds, "ms")
    value, unit = (seconds / 60, "min") if seconds >= 120 else (value, unit)
    value, unit = (1e6 * seconds, "µs") if seconds < 1e-4 else (value, unit)
    return f"{float(f'{value:.3g}'):g} {unit}"


def _times(ratio: float) -> str:
    return f"{ratio:,.0f}×" if ratio >= 20 else f"{ratio:.1f}×"


def speed_up(other: float, own: float) -> str:
    return "" if math.isnan(other) else f"; this one is {_times(other / own)} as fast"


def _other(seconds: list[float]) -> str:
    """For the times of this checkout and, if there is one, the other."""
    return "".join(format_time(other) + speed_up(other, seconds[0]) for other in seconds[1:])


def against_clarabel(run: Run) -> Iterator[Row]:
    batch, alone = run.size((256, 15), (8, 2))
    jobs = [*run.jobs("dispatch", 20, batch, 1000), *run.jobs("each_alone", alone)]
    rival, *ours = run.turns([run.workers[0].job("rivals.clarabel"), *jobs], 7)
    name = "Clarabel, one forward solve of the literal program"
    yield Row(name, format_time(rival), times={"Clarabel, forward only": rival})
    half = len(run.workers)
    for size, count, times in (batch, batch, ours[:half]), (1, alone, ours[half:]):
        each = [seconds / count for seconds in times]
        result = f"{format_time(each[0])}, {_times(rival / each[0])} as fast as Clarabel"
        plotted = {f"diffoid torch, batch {size}": each[0]}
        yield Row(f"`torch`, batch {size}", result, _other(each), plotted)


def _in_turns(run: Run, jobs: list[Job], repeats: int, count: int) -> list[float]:
    """The seconds for each of `count` instances, after a call that prepares and compiles."""
    in_turns(jobs, 1)
    return [seconds / count for seconds in run.turns(jobs, repeats)]


def _voltage_and_envelopes(
    run: Run, title: str, workload: str, count: int, *case: Any
) -> Iterator[Row]:
    """Envelopes are set beside the other checkout's `risk="voltage"`, as it may have none."""
    envelopes = run.workers[0].job(f"workloads.{workload}", run.device, "envelopes", *case)
    jobs = [envelopes, *run.jobs(workload, "voltage", *case)]
    limits, *times = _in_turns(run, jobs, 5 if count > 1 else 3, count)
    yield Row(f'`risk="voltage"`, {title}', format_time(times[0]), _other(times))
    other = "".join(f'its `risk="voltage"`: {_other([limits, each])}' for each in times[1:])
    yield Row(f"envelopes, {title}", format_time(limits), other)


def voltage_risk(run: Run) -> Iterator[Row]:
    batch = run.size(256, 4)
    return _voltage_and_envelopes(run, f"S = 96, batch {batch}", "homes_in_cvar", batch, batch)


def utility_voltage_risk(run: Run) -> Iterator[Row]:
    master, title = run.data("feeders/opendss/smart_ds/Master.dss"), "S = 96, SMART-DS with ratings"
    return _voltage_and_envelopes(run, title, "utility_in_cvar", 1, master)


def envelopes_against_ipopt(run: Run) -> Iterator[Row]:
    worker, (houses, count) = run.workers[0], run.size((20, 96), (20, 10))
    ours = worker.job("workloads.one_envelope", run.device, houses, count)
    lost, theirs = (
        worker.call("rivals.envelope_losses", houses, count),
        worker.job("rivals.ipopt_envelope", houses, count),
    )
    own, rival = _in_turns(run, [ours, theirs], 3, 1)
    result = f"{format_time(own)}; Ipopt takes {format_time(rival)}, {_times(rival / own)} as long"
    result += "; they shed {:.3f} and {:.3f} kW".format(*lost)
    yield Row(f"one envelope, {houses} homes, S = {count}", result)


def beside_a_busy_process(run: Run) -> Iterator[Row]:
    """Means, since a median would hide the calls in which the threads try again."""
    jobs, calls = run.jobs("dispatch", 20, run.size(256, 48), 1000), run.size(4, 1)
    quiet, busy = [0.0] * len(jobs), [0.0] * len(jobs)
    in_turns(jobs, 1)
    for _ in range(run.size(3, 1)):
        for number, job in enumerate(jobs):
            quiet[number] += sum(job() for _ in range(calls))
            with subprocess.Popen([sys.executable, "-c", "while True: pass"]) as neighbour:
                try:
                    busy[number] += sum(job() for _ in range(calls))
                finally:
                    neighbour.kill()
            time.sleep(1.5)  # until diffoid trusts its threads again
    ratios = (f"{slow / fast:.2f}× the quiet time" for slow, fast in zip(busy, quiet, strict=True))
    yield Row("batch 256 beside one busy process", *ratios)


def operations(run: Run) -> Iterator[Row]:
    batch = run.size(256, 4)
    workloads = {
        "the paper's risk": ("dispatch", 20, batch, 1000),
        '`risk="voltage"`': ("homes_in_cvar", "voltage", batch),
        "envelopes": ("homes_in_cvar", "envelopes", batch),
    }
    with contextlib.ExitStack() as stack:
        workers = [stack.enter_context(Worker(checkout)) for checkout in run.checkouts()]
        for name, workload in workloads.items():
            able = workers[:1] if name == "envelopes" else workers
            counts = [worker.call("workloads.traffic", *workload) for worker in able]
            texts = ("{:,} operations, {:,} waits, {:,} uploads".format(*each) for each in counts)
            yield Row(f"on a simulated GPU, batch {batch}, {name}", *texts)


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
    result = f"{format_time(large)}, {large / small:.1f}× the time of {few}"
    yield Row(f"{many:,} inverters", result, _other(run.turns([ours, *other], 2)) if other else "")


def most_inverters(run: Run) -> Iterator[Row]:
    houses = run.size(10_000, 400)
    with run.fresh() as worker:
        took = worker.job("workloads.dispatch", run.device, houses, 1, 1000)()
        peak = worker.call("measure.peak_gigabytes", run.device)
    yield Row(f"{houses:,} inverters, first call", f"{format_time(took)}, {peak:.1f} GB in all")


def against_ipopt(run: Run) -> Iterator[Row]:
    worker = run.workers[0]
    for houses, repeats in run.size([(20, 9), (200, 3), (1000, 2)], [(20, 1), (200, 1)]):
        ours = worker.job("workloads.dispatch", run.device, houses, 1, 0)
        ours()
        theirs = worker.job("rivals.ipopt", houses, worker.call("workloads.objective", houses))
        own, rival = run.turns([ours, theirs], repeats)
        result = (
            f"{format_time(own)}; Ipopt takes {format_time(rival)}, {_times(rival / own)} as long"
        )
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
    yield Row(
        "SMART-DS, 1,189 inverters, first call", f"{format_time(times[0])}, {peaks[0]}", other
    )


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
    result = f"{format_time(took)}, {peak:.1f} GB in all; {controlled} steps need control"
    yield Row(f"EPRI J1, 1,385 inverters, {steps} steps through `diffoid dispatch`", result)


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
    results = (f"{format_time(t)}, {t / importing:.2f} of the time to import torch" for t in times)
    yield Row("`diffoid dispatch --help`", *results)


def cvxpylayers_back_end(run: Run) -> Iterator[Row]:
    worker, batch = run.workers[0], run.size(16, 2)
    job = worker.job("workloads.dispatch", run.device, 20, batch, 1000, "cvxpylayers")
    job()
    ours = run.turns([job], 3)[0] / batch
    yield Row(
        f"`cvxpylayers`, batch {batch}", format_time(ours), times={"diffoid cvxpylayers": ours}
    )
    if run.stock:
        with Worker(HERE) as own:
            rival, peak = own.call("rivals.stock_layer", run.size(1000, 20))
        result = f"{format_time(rival)} and {peak:.0f} GB; "
        result += f"`cvxpylayers` is {_times(rival / ours)} as fast"
        name = "the literal program in a stock `CvxpyLayer`"
        yield Row(name, result, times={"stock CvxpyLayer": rival})


def many_scenarios(run: Run) -> Iterator[Row]:
    few, many = run.size((10_000, 100_000), (100, 1000))
    jobs = [run.workers[0].job("workloads.dispatch", run.device, 20, 8, n) for n in (few, many)]
    short, long = run.turns(jobs, 3)
    result = f"{long / short:.1f}× the time ({format_time(long / 8)})"
    yield Row(f"S = {many:,} against S = {few:,}, batch 8", result)


def a_year(run: Run) -> Iterator[Row]:
    steps = run.size(8760, 48)
    with run.fresh() as worker:
        job = worker.job("workloads.year", run.device, steps)
        before = worker.call("measure.peak_gigabytes", run.device)
        took, more = job(), worker.call("measure.peak_gigabytes", run.device) - before
    yield Row(
        f"{steps:,} hours in one call, forward",
        f"{format_time(took)}, {more:.2f} GB beyond the inputs",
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
    yield Row(
        f"power flow, batch {batch:,}", format_time(ours[0]), _other(ours), {"diffoid": ours[0]}
    )
    for (name, (_, count)), seconds in zip(rivals.items(), times, strict=False):
        each = seconds / count
        result = f"{format_time(each)}; diffoid is {_times(each / ours[0])} as fast"
        yield Row(f"power flow in {name}", result, times={name: each})
