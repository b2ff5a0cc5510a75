"""From files to the checked power of every device."""

import difflib
import os
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import TypeAlias

import numpy as np
import pandas as pd

from diffoid._files import PathLike
from diffoid.data.meters.alignment import Aligned, Powers
from diffoid.data.meters.extraction import TableReader
from diffoid.data.meters.layouts import find_layout
from diffoid.data.meters.names import KINDS, NameMatcher
from diffoid.data.meters.plausibility import inverters_behind
from diffoid.data.meters.series import EXTRA, NET, MeterSeries, Quantity, ReadingRules
from diffoid.data.tables.sources import frame_table, read_table
from diffoid.data.tables.table import warn
from diffoid.data.tables.words import fold
from diffoid.grid.feeder import Feeder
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
            if file.suffix.lower() in _SUFFIXES
            and not file.name.lower().startswith((".", "~$", "readme", "licen"))
            and file.resolve() != skipped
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
        feeder.rating.max().item() if feeder.inverter_names else 0, *feeder.load_p.abs().tolist(), 1
    )
    series: list[MeterSeries] = []
    strays: dict[str, str] = {}
    unmatched: list[str] = []
    for item in tables:
        path = item if isinstance(item, Path) else None
        if path and names.of_file(path).ignored:
            continue
        if isinstance(item, Path):
            table = read_table(
                item, names.weigh, names=names.spelt_in_files, encoding=encoding, sheet=sheet
            )
        else:
            table = frame_table(item, "the DataFrame")
        layout = find_layout(table, names, path, alone=len(tables) == 1)
        strays, unmatched = strays | layout.strays, unmatched + layout.unmatched
        if len(tables) == 1:  # names that do not match are the first thing to know
            _check_names(
                {group.quantity for group in layout.groups}, strays, names, title, needs_pv
            )
        if layout.groups:
            series += TableReader(table, layout, rules, size).series()
        del table, layout
    quantities = _check_names({one.quantity for one in series}, strays, names, title, needs_pv)
    if unmatched:
        problem = f"no device of the feeder matches {some([*dict.fromkeys(unmatched)])}"
        if len({one.quantity.kind for one in series} & {"load", *NET}) < bool(feeder.load_names):
            raise names.mismatch(f"{title}: {problem}, and there are no loads")
        warn(f"{title}: {problem}, which is left out")
    if not series:
        raise ValueError(f"{title} has no column of numbers")
    _warn_of_typos([one.label for one in series if one.quantity.kind == EXTRA], title)
    return [one for one in series if one.quantity in quantities]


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
    """The quantities to use: a load itself comes before what its grid meter reads."""
    devices = defaultdict(set)
    for quantity in found:
        devices[quantity.kind].add(quantity.device)
    gross = devices["load"]
    net = devices["net"] - gross
    imported = devices["import"] - gross - net
    chosen = {"net": net, "import": imported, "export": devices["export"] & imported}
    devices["load"] = gross | net | imported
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
            )
    return {q for q in found if q.kind not in NET or (q.device in chosen[q.kind] and not q.variant)}


def add_pv_to_net_loads(aligned: Aligned, feeder: Feeder) -> Powers | None:
    """The loads. Where only the grid meter is given, load = import − export + PV."""
    powers = aligned.powers
    if not powers.keys() & set(NET):
        return powers.get("load")
    columns = {
        quantity: (power.values[:, at], power.series[at])
        for kind, power in powers.items()
        if kind in ("load", *NET)
        for at, quantity in enumerate(power.quantities)
    }
    loads = {quantity: column for quantity, column in columns.items() if quantity.kind == "load"}
    pv, behind = powers.get("pv"), inverters_behind(feeder)
    for (kind, device, _), (values, series) in columns.items():
        if kind not in ("net", "import"):
            continue
        name, export = feeder.load_names[device], columns.get(Quantity("export", device))
        where = f"{series[0].places.source}: {series[0].label!r} is a net load"
        if pv is None or any(quantity.variant is not None for quantity in pv.quantities):
            raise ValueError(f"{where}, which needs plain pv_ columns; give load_{name} instead")
        if kind == "import" and behind[device] and export is None:
            raise ValueError(
                f"{where} without what was exported; add export_{name}, or give load_{name}"
            )
        values = values - (0 if export is None else np.abs(export[0]))
        if not behind[device] and values.min() < 0:
            raise ValueError(f"{where}, but no inverter has its name or its bus; give load_{name}")
        values = values + pv.values[:, behind[device]].sum(1)
        if (values < -0.05 * np.abs(values).max()).mean() > 0.05:
            warn(f"{where}, and negative even with its PV; power from the grid counts as positive")
        loads[Quantity("load", device)] = values, series
    quantities = sorted(loads, key=lambda quantity: quantity.device)
    values = np.stack([loads[quantity][0] for quantity in quantities], axis=1)
    seconds = next(iter(powers.values())).seconds
    return Powers(quantities, values, [loads[quantity][1] for quantity in quantities], seconds)
