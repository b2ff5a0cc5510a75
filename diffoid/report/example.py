"""The files of `diffoid example`."""

import tempfile
from pathlib import Path

from diffoid import _checks as checks
from diffoid._files import write_text
from diffoid.data.cases import SYNTHETIC_YEAR_NOTE
from diffoid.report.files import write_csv
from diffoid.report.text import paragraph
from diffoid.studies.example import ExampleStudy


def write(study: ExampleStudy, folder: Path) -> None:
    """The docs give these names to a user's own files too, so only a like file is replaced."""
    pandapower = checks.import_extra("pandapower", "pandapower")
    with tempfile.TemporaryDirectory(dir=folder) as drafts:
        write_text(Path(drafts, "grid.json"), pandapower.to_json(study.net))
        write_csv(Path(drafts, "year.csv"), study.history)
        write_csv(Path(drafts, "tomorrow.csv"), study.forecast)
        targets = {draft: folder / draft.name for draft in Path(drafts).iterdir()}
        for draft, target in targets.items():
            if target.exists() and target.read_bytes() != draft.read_bytes():
                raise ValueError(f"{target} exists, and may be your own; choose another --out")
        for draft, target in targets.items():
            draft.replace(target)


def summary(study: ExampleStudy) -> str:
    return paragraph(
        f"A made-up street of {len(study.net.load)} homes, its history up to "
        f"{study.history.timestamp.iloc[-1]}, and a forecast of the next day. {SYNTHETIC_YEAR_NOTE}"
    )
