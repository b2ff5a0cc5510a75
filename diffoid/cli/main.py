"""The `diffoid` command. Each subcommand is a module with `add_parser` and `run`.

Only `run` imports torch, so that --help and a mistyped flag are answered at once.
"""

import argparse
import importlib.metadata
import io
import os
import sys
import warnings
from collections.abc import Sequence
from types import ModuleType

import diffoid
from diffoid.cli import compare, dispatch, example, reproduce, sensitivity, train, tune

# `add_parser(subparsers)` adds the command's parser; `run(args)` returns None or an exit code.
COMMANDS: tuple[ModuleType, ...] = (example, tune, train, dispatch, compare, sensitivity, reproduce)

_INTERRUPTED = 130


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command and return its exit code."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a console may have no β
    parser = _build_parser()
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
            code = args.run(args) or 0
        sys.stdout.flush()
        return code
    except KeyboardInterrupt:
        return _INTERRUPTED
    except BrokenPipeError:  # as under `| head`; the flush at exit must not fail again
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except (ValueError, OSError, ImportError, diffoid.SolveError) as error:
        if os.environ.get("DIFFOID_TRACEBACK"):
            raise
        print(f"error: {_describe(error)}", file=sys.stderr)
        return 1


def _build_parser() -> argparse.ArgumentParser:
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
    from tqdm import tqdm

    tqdm.write(f"warning: {message}", file=sys.stderr)


def _describe(error: Exception) -> str:
    if isinstance(error, OSError) and error.filename and error.strerror:
        return f"{error.filename}: {error.strerror}"
    return str(error)
