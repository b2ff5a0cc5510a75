"""Running a script in an OpenDSS of its own.

It has its own process, since OpenDSS crashes on some ordinary mistakes, such as an XYCurve without
npts, and since its contexts share settings and change the working folder.
"""

import importlib.util
import json
import os
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from tempfile import TemporaryDirectory, TemporaryFile
from typing import IO, Any

from diffoid._checks import import_extra
from diffoid.grid.circuit import FeederError
from diffoid.grid.readers.opendss import worker as program
from diffoid.grid.readers.opendss.model import FETCHED, Element, SolvedScript
from diffoid.grid.readers.opendss.rules import PASSED_CLASSES
from diffoid.grid.readers.opendss.script.reader import Script, Vocabulary, read_script

MAX_SECONDS = 300


def solve_script(path: Path) -> tuple[SolvedScript, Script]:
    """The script's circuit, solved with the file's loads and controls."""
    with _worker() as worker:
        script = read_script(path, Vocabulary(**worker.vocabulary()))
        steps = script.commands
        # A source that is made before the script sets this would stay at 60 Hz, and give nothing.
        if frequency := [step for step in steps if step[1].startswith("set defaultbasefreq")]:
            steps = [frequency[-1], *steps]
        verbs = {command.partition(" ")[0] for _, command in steps}
        if "voltagebases" in script.options and not verbs & {"calcvoltagebases", "setkvbase"}:
            steps = [*steps, ("the end of the script", "calcvoltagebases")]
        started, answer = worker.run(
            {"commands": [command for _, command in steps], "properties": FETCHED}
        )
    if "error" in answer:
        place = f"{steps[started - 1][0]}: " if 0 < started <= len(steps) else ""
        raise FeederError(place + answer["error"])
    answer["elements"] = [Element.of(found) for found in answer["elements"]]
    return SolvedScript(**answer), script


class _Worker:
    def __init__(self, process: subprocess.Popen[bytes], log: IO[bytes]) -> None:
        self._process, self._log = process, log

    def vocabulary(self) -> dict[str, Any]:
        assert self._process.stdin and self._process.stdout
        with suppress(OSError):  # the missing answer tells
            self._process.stdin.write(_line(PASSED_CLASSES))
        if answer := self._process.stdout.readline():
            return json.loads(answer)
        raise ImportError(f"OpenDSSDirect.py does not start: {self._last_words()}")

    def run(self, request: dict[str, Any]) -> tuple[int, dict[str, Any]]:
        """How many commands were started, and the answer."""
        try:
            output = self._process.communicate(_line(request), timeout=MAX_SECONDS)[0]
        except subprocess.TimeoutExpired:
            return 0, {"error": f"OpenDSS took more than {MAX_SECONDS} s, which is the limit"}
        answer = output.lstrip(b".")
        started = len(output) - len(answer)
        with suppress(ValueError):
            return started, json.loads(answer)
        return started, {
            "error": f"OpenDSS crashed ({self._last_words()}); look for an array before its size "
            "(npts, nconds), a matrix without its partner, or a terminal or winding out of range"
        }

    def _last_words(self) -> str:
        code = self._process.wait()
        self._log.seek(0)
        lines = self._log.read().decode(errors="replace").strip().splitlines()
        return lines[-1][:200] if lines else f"exit code {code}"


@contextmanager
def _worker() -> Iterator[_Worker]:
    if importlib.util.find_spec("opendssdirect") is None:
        import_extra("opendssdirect", "opendss")
    # OpenDSS takes settings from these variables.
    environment = {k: v for k, v in os.environ.items() if not k.startswith(("DSS_", "OPENDSS"))}
    environment["PYTHONPATH"] = os.pathsep.join(os.path.abspath(entry) for entry in sys.path)
    with (
        TemporaryDirectory(prefix="diffoid-") as folder,
        TemporaryFile() as log,
        subprocess.Popen(
            [sys.executable, "-P", program.__file__],
            bufsize=0,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=log,
            cwd=folder,
            env=environment,
        ) as process,
    ):
        try:
            yield _Worker(process, log)
        finally:
            process.kill()


def _line(value: object) -> bytes:
    return json.dumps(value).encode() + b"\n"
