"""The files of `diffoid example`."""

from pathlib import Path

from diffoid import _checks as checks
from diffoid._files import write_text
from diffoid.data.cases import SYNTHETIC_YEAR_NOTE
from diffoid.report.files import write_csv
from diffoid.report.text import paragraph
from diffoid.studies.example import ExampleStudy


def write(study: ExampleStudy, folder: Path) -> None:
    pandapower = checks.import_extra("pandapower", "pandapower")
    write_text(folder / "grid.json", pandapower.to_json(study.net))
    write_csv(folder / "year.csv", study.history)
    write_csv(folder / "tomorrow.csv", study.forecast)


def summary(study: ExampleStudy) -> str:
    return paragraph(
        f"A made-up street of {len(study.net.load)} homes, its history up to "
        f"{study.history.timestamp.iloc[-1]}, and a forecast of the next day. {SYNTHETIC_YEAR_NOTE}"
    )
