"""The `diffoid` command. Each subcommand is a module with `add_parser` and `run`.

Only `run` imports torch, so that --help and a mistyped flag are answered at once.
"""

import argparse
import importlib.metadata
import io
import os
import re
import sys
import warnings
from collections.abc import Sequence
from types import ModuleType

from tqdm import tqdm

import diffoid
from diffoid._progress import WillNotFit
from diffoid.cli import (
    check_device,
    compare,
    dispatch,
    example,
    reproduce,
    sensitivity,
    train,
    tune,
)

# `add_parser(subparsers)` adds the command's parser; `run(args)` returns None or an exit code.
COMMANDS: tuple[ModuleType, ...] = (
    example,
    tune,
    train,
    dispatch,
    compare,
    sensitivity,
    reproduce,
    check_device,
)

_INTERRUPTED = 130
_OUT_OF_MEMORY = re.compile("out of memory|allocate memory|not enough memory|bad_alloc", re.I)


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command and return its exit code."""
    if "torch" not in sys.modules:  # OpenMP reads it once, as torch loads
        # Threads that spin while they wait are three times slower beside one busy process.
        os.environ.setdefault("OMP_WAIT_POLICY", "PASSIVE")
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a console may have no β
    parser = build_parser()
    try:
        args = parser.parse_args(argv)
    except SystemExit as stop:
        return int(stop.code or 0)
    if args.run is None:
        parser.print_help(sys.stderr)
        return 2
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            warnings.filterwarnings("ignore", "some plans are safe")  # each report counts them
            code = args.run(args) or 0
        sys.stdout.flush()
        return code
    except KeyboardInterrupt:
        return _INTERRUPTED
    except BrokenPipeError:  # as under `| head`; the flush at exit must not fail again
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except Exception as error:
        if os.environ.get("DIFFOID_TRACEBACK") or (message := _describe(error)) is None:
            raise
        print(f"error: {message}", file=sys.stderr)
        return 1


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="diffoid",
        description="Risk-aware dispatch of rooftop solar inverters on the real AC network.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"diffoid {_version()}")
    parser.set_defaults(run=None)
    subparsers = parser.add_subparsers(title="commands", metavar="COMMAND")
    for command in COMMANDS:
        known = set(subparsers.choices)
        command.add_parser(subparsers)
        for name in set(subparsers.choices) - known:
            subparsers.choices[name].set_defaults(run=command.run)
            subparsers.choices[name].allow_abbrev = False  # a new flag would break a short form
    return parser


def _version() -> str:
    try:
        return importlib.metadata.version("diffoid")
    except importlib.metadata.PackageNotFoundError:
        return "(not installed)"


def _show_warning(message: Warning | str, *_: object, **__: object) -> None:
    tqdm.write(f"warning: {message}", file=sys.stderr)


def _describe(error: Exception) -> str | None:
    """What the user can mend, or None for a fault of the program."""
    if isinstance(error, WillNotFit):
        return str(error)
    # torch reports a failed allocation as a RuntimeError.
    is_torchs = isinstance(error, RuntimeError) and _OUT_OF_MEMORY.search(str(error))
    if isinstance(error, MemoryError) or is_torchs:
        return (
            "the memory ran out; give fewer --scenarios or a shorter time series, or run it "
            "where there is more memory"
        )
    if isinstance(error, OSError) and error.filename and error.strerror:
        return f"{error.filename}: {error.strerror}"
    if isinstance(error, ValueError | OSError | ImportError):
        return str(error)
    return str(error) if isinstance(error, diffoid.SolveError) else None
