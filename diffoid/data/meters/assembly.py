"""From files to series, with every name matched to the feeder."""

import difflib
import os
from collections import defaultdict
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TypeAlias

import pandas as pd

from diffoid._files import PathLike
from diffoid.data.exports import known
from diffoid.data.meters.channels import warn_of_lone_channels
from diffoid.data.meters.extraction import TableReader
from diffoid.data.meters.homes import settle_kinds
from diffoid.data.meters.layouts import find_layout
from diffoid.data.meters.names import KINDS, NameMatcher
from diffoid.data.meters.series import EXTRA, NET, MeterSeries, Quantity, ReadingRules
from diffoid.data.tables.sources import frame_table, read_tables
from diffoid.data.tables.table import CellTable, warn
from diffoid.data.tables.words import fold
from diffoid.grid.feeder import Feeder, internals
from diffoid.grid.readers.common import some

Source: TypeAlias = PathLike | pd.DataFrame | Sequence[PathLike | pd.DataFrame]
_SUFFIXES = (".csv", ".tsv", ".txt", ".dat", ".xlsx", ".xlsm", ".xls", ".parquet", ".pq")


def list_tables(source: Source, skip: object = None) -> list[Path | pd.DataFrame]:
    """A folder stands for the tables in it, other than the file `skip`."""
    given = [source] if isinstance(source, str | os.PathLike | pd.DataFrame) else source
    if not isinstance(given, Sequence) or not given:
        raise ValueError(f"path is {source!r:.60}; give a file, a folder, a DataFrame or a list")
    skipped = Path(skip).resolve() if isinstance(skip, str | os.PathLike) else None
    tables: list[Path | pd.DataFrame] = []
    for item in given:
        if isinstance(item, pd.DataFrame) or not Path(item).is_dir():
            tables.append(item if isinstance(item, pd.DataFrame) else Path(item))
            continue
        files = [
            file
            for file in sorted(Path(item).iterdir())
            if not file.name.lower().startswith((".", "~$", "readme", "licen"))
            and file.resolve() != skipped
            and _is_table(file)
        ]
        if not files:
            raise ValueError(f"the folder {item} holds no .csv, .xlsx or .parquet file")
        tables += files
    return tables


def title_of(source: Source, count: int) -> str:
    if isinstance(source, str | os.PathLike | pd.DataFrame):
        name = "the DataFrame" if isinstance(source, pd.DataFrame) else os.fspath(source)
        return name if count == 1 else f"{name} ({count} files)"
    return title_of(source[0], count) if len(source) == 1 else f"the set of {count} tables"


def read_series(
    tables: Sequence[Path | pd.DataFrame],
    names: NameMatcher,
    feeder: Feeder,
    rules: ReadingRules,
    *,
    title: str,
    encoding: str | None,
    sheet: str | None,
    needs_pv: bool,
) -> list[MeterSeries]:
    """The series of every table. Each kind that any device has, every device has."""
    size = max(
        feeder.rating.max().item() if feeder.inverter_names else 0,
        *internals(feeder).load_p.abs().tolist(),
        1,
    )
    series: list[MeterSeries] = []
    strays: dict[str, str] = {}
    unmatched: list[str] = []
    nameless = not any(isinstance(item, Path) and names.of_file(item).name for item in tables)
    for path, table in _each_table(tables, names, encoding, sheet):
        export = known.format_of([column.heading for column in table.columns])
        alone = len(tables) == 1 or bool(export and nameless)
        layout = find_layout(table, names.under(export), path, alone)
        strays, unmatched = strays | layout.strays, unmatched + layout.unmatched
        found = {group.quantity for group in layout.groups}
        if len(tables) == 1 and not export and not any(q.kind in NET for q in found):
            _check_names(found, strays, names, title, needs_pv)  # the first thing to know
        if layout.groups:
            series += TableReader(table, layout, rules, size, export).series()
        del table, layout
    settle_kinds(series, names.homes)
    quantities = _check_names({one.quantity for one in series}, strays, names, title, needs_pv)
    if unmatched:
        problem = f"no device of the feeder matches {some([*dict.fromkeys(unmatched)])}"
        if names.loads and not any(q.kind in ("load", *NET) for q in quantities):
            raise names.mismatch(f"{title}: {problem}, and there are no loads")
        warn(f"{title}: {problem}, which is left out")
    if not series:
        raise ValueError(f"{title} has no column of numbers")
    further = [one.label for one in series if one.quantity.kind == EXTRA]
    _warn_of_typos([label for label in further if not names.meaning(label).spare], title)
    series = [one for one in series if one.quantity in quantities]
    warn_of_lone_channels(series)
    return series


def _each_table(
    items: Sequence[Path | pd.DataFrame],
    names: NameMatcher,
    encoding: str | None,
    sheet: str | None,
) -> Iterator[tuple[Path | None, CellTable]]:
    for item in items:
        if isinstance(item, pd.DataFrame):
            yield None, frame_table(item, "the DataFrame")
        elif not names.of_file(item).ignored:
            tables = read_tables(
                item,
                names.weigh,
                known.parser_for,
                names=names.spelt_in_files,
                encoding=encoding,
                sheet=sheet,
            )
            while tables:  # so that each can be freed once it is read
                yield item, tables.pop(0)


def _is_table(file: Path) -> bool:
    """A known export counts whatever its name ends in."""
    if file.suffix.lower() in _SUFFIXES:
        return True
    if not file.is_file() or not os.access(file, os.R_OK):
        return False
    with file.open("rb") as opened:
        return known.parser_for(opened.read(10_000).decode("utf-8-sig", "replace")) is not None


def _warn_of_typos(further: Sequence[str], title: str) -> None:
    suspects = [
        heading
        for heading in dict.fromkeys(further)
        if difflib.get_close_matches(fold(heading).split("_")[0], KINDS, cutoff=0.75)
    ]
    if suspects:
        warn(
            f"{title}: {some(suspects)} is not read as the power of an inverter or a load; "
            "those columns are named pv_, load_, forecast_ or sigma_ and then the feeder's name"
        )


def _check_names(
    found: set[Quantity], strays: dict[str, str], names: NameMatcher, title: str, needs_pv: bool
) -> set[Quantity]:
    """The quantities to use: a load itself and its PV come before what its grid meter reads."""
    devices = defaultdict(set)
    for quantity in found:
        if quantity.kind not in NET or not quantity.variant:
            devices[quantity.kind].add(quantity.device)
    behind = names.homes.inverters
    # A meter that records no export tells nothing of the PV, unless the others of its file do.
    telling = devices["net"] | devices["import"] if devices["net"] | devices["export"] else set()
    unmeasured = {home for home in telling if needs_pv and {*behind[home]} - devices["pv"]}
    gross = devices["load"] - unmeasured
    net = devices["net"] - gross
    imported = devices["import"] - gross - net
    chosen = {"net": net, "import": imported, "export": devices["export"] & imported}
    devices["load"] |= net | imported
    devices["pv"].update(*(behind[home] for home in unmeasured))
    needed = ["pv"] if needs_pv and not devices["forecast"] else []
    missing = {
        kind: [
            f"{kind}_{name}" for at, name in enumerate(names.names(kind)) if at not in devices[kind]
        ]
        for kind in KINDS
    }
    for kind in KINDS:
        device = "load" if kind == "load" else "inverter"
        if unmatched := [label for label in strays if strays[label] == kind]:
            hint = f"the feeder has {some(names.names(kind)) or 'none'}"
            if missing[kind]:
                hint = f"still missing: {some(missing[kind])}"
            raise names.mismatch(
                f"{title}: no {device} of the feeder matches the column {some(unmatched)}; "
                f"rename or remove it ({hint})"
            )
        if missing[kind] and (devices[kind] or kind in needed):
            raise names.mismatch(
                f"{title} lacks the column {some(missing[kind])}; give a {kind}_ column for each "
                f"of the feeder's {len(names.names(kind))} {device}s"
                + ", or the import and the export of its home"
                * (kind == "pv" and needs_pv)
            )
    return {q for q in found if q.kind not in NET or (q.device in chosen[q.kind] and not q.variant)}
