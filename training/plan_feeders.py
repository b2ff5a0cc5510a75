"""Plan a folder of feeders on Dask. One that fails does not stop the rest.

pip install "dask[distributed]"
python training/plan_feeders.py feeders plans --workers 8 -- --max-loading 1

Each folder in `feeders` holds a feeder (feeder.json, feeder.m, feeder.dss or Master.dss), and
either a forecast (forecast.*) or a folder `model` with a history (history.*). What follows `--`
goes to `diffoid dispatch`. Its files and its log go to plans/<name>/, and plans/summary.csv has a
row for each feeder. The exit code is 1 if any failed. With --scheduler, each worker needs diffoid,
and must see both folders at the same paths.
"""

import argparse
import os
import subprocess
import sys
from pathlib import Path

import pandas as pd
from distributed import Client, as_completed

FEEDERS = ("feeder.json", "feeder.m", "feeder.dss", "Master.dss")
LOCAL_CLUSTER = {
    "n_workers": 1,
    "processes": False,  # its threads only wait for the processes that plan
    "protocol": "tcp",
    "host": "127.0.0.1",
    "dashboard_address": None,
}


def inputs_of(folder: Path) -> list[Path | str]:
    feeders = [folder / name for name in FEEDERS if (folder / name).exists()]
    if len(feeders) != 1:
        raise ValueError(f"{folder} must hold exactly one of {', '.join(FEEDERS)}")
    forecast, history = (sorted(folder.glob(f"{name}.*")) for name in ("forecast", "history"))
    if (folder / "model").is_dir() and history:
        return [*forecast, "--feeder", *feeders, "--model", folder / "model", "--history", *history]
    if not forecast:
        raise ValueError(f"{folder} holds no forecast.*, and no model with a history.*")
    return [*forecast, "--feeder", *feeders]


def plan(folder: Path, out: Path, flags: list[str], minutes: float) -> dict[str, int]:
    """In a process of its own, so that a crash or a hang cannot take the worker with it."""
    command = [
        sys.executable,
        "-m",
        "diffoid",
        "dispatch",
        *inputs_of(folder),
        "--out",
        out,
        *flags,
    ]
    out.mkdir(parents=True, exist_ok=True)
    with (out / "log.txt").open("wb") as log:
        code = subprocess.call(
            command,
            stdout=log,
            stderr=log,
            env={"OMP_NUM_THREADS": "1", **os.environ},  # the feeders already fill the cores
            timeout=60 * minutes,
        )
    if code:
        lines = (out / "log.txt").read_text("utf-8", "replace").splitlines()
        causes = [line.partition("error: ")[2] for line in lines if "error: " in line]
        raise RuntimeError(causes[-1] if causes else f"exit code {code}; see {out / 'log.txt'}")
    status = pd.read_csv(out / "steps.csv")["status"]
    return {"steps": len(status), "steps_without_plan": int((status != "solved").sum())}


def plan_all(client: Client, folders: list[Path], out: Path, *settings: object) -> pd.DataFrame:
    names = {
        client.submit(plan, folder, out / folder.name, *settings, pure=False): folder.name
        for folder in folders
    }
    rows = []
    for future in as_completed(names):
        try:
            row = {"status": "planned"} | future.result()
        except Exception as error:  # also a time-out, or a worker that was lost
            row = {"status": f"failed: {error}"}
        rows.append({"feeder": names[future]} | row)
        print(f"{len(rows)}/{len(names)} {names[future]}: {row['status']}", flush=True)
    columns = ["feeder", "status", "steps", "steps_without_plan"]
    return pd.DataFrame(rows, columns=columns).convert_dtypes().sort_values("feeder")


def main(words: list[str]) -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("feeders", type=Path)
    parser.add_argument("out", type=Path)
    parser.add_argument("--scheduler", help="a Dask cluster's address (default: a local cluster)")
    parser.add_argument("--workers", type=int, default=os.cpu_count(), help="of a local cluster")
    parser.add_argument("--minutes", type=float, default=60, help="the most for one feeder")
    cut = words.index("--") if "--" in words else len(words)
    args, flags = parser.parse_args(words[:cut]), words[cut + 1 :]
    out = args.out.resolve()
    folders = [f for f in sorted(args.feeders.resolve().glob("[!.]*")) if f.is_dir() and f != out]
    if not folders:
        parser.error(f"{args.feeders} holds no folder; give each feeder one")
    out.mkdir(parents=True, exist_ok=True)
    local = LOCAL_CLUSTER | {"threads_per_worker": args.workers}
    with Client(args.scheduler) if args.scheduler else Client(**local) as client:
        summary = plan_all(client, folders, out, flags, args.minutes)
    summary.to_csv(out / "summary.csv", index=False)
    failed = int((summary["status"] != "planned").sum())
    print(f"Planned {len(summary) - failed} of {len(summary)} feeders; see {out / 'summary.csv'}")
    return int(failed > 0)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
