"""The checked tables of a MATPOWER .m file."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from diffoid.grid.circuit import FeederError
from diffoid.grid.readers.common import some
from diffoid.grid.readers.matpower.matlab import read_assignments
from diffoid.grid.readers.matpower.matlab_values import Value
from diffoid.grid.readers.text import read_text

MAX_CASE_BYTES = 20_000_000
PQ, PV, REF, NONE = 1, 2, 3, 4

_COLUMNS = {
    "bus": "BUS_I BUS_TYPE PD QD GS BS BUS_AREA VM VA BASE_KV ZONE VMAX VMIN LAM_P LAM_Q MU_VMAX "
    "MU_VMIN",
    "gen": "GEN_BUS PG QG QMAX QMIN VG MBASE GEN_STATUS PMAX PMIN PC1 PC2 QC1MIN QC1MAX QC2MIN "
    "QC2MAX RAMP_AGC RAMP_10 RAMP_30 RAMP_Q APF MU_PMAX MU_PMIN MU_QMAX MU_QMIN",
    "branch": "F_BUS T_BUS BR_R BR_X BR_B RATE_A RATE_B RATE_C TAP SHIFT BR_STATUS ANGMIN ANGMAX "
    "PF QF PT QT MU_SF MU_ST MU_ANGMIN MU_ANGMAX",
    "gencost": "MODEL STARTUP SHUTDOWN NCOST COST",
}
_NUMBER_OF = {
    kind: {name: number for number, name in enumerate(names.split(), 1)}
    for kind, names in _COLUMNS.items()
}
_FINITE = {
    "bus": "BUS_I BUS_TYPE PD QD GS BS VA",
    "gen": "GEN_BUS PG QG VG GEN_STATUS",
    "branch": "F_BUS T_BUS BR_R BR_X BR_B TAP SHIFT BR_STATUS",
}
_LAST_NEEDED = {"bus": "VMIN", "gen": "PMIN", "branch": "BR_STATUS"}
_NO_PART_OF_THE_NETWORK = {"areas", "gencost", "dclinecost", "reserves", "if", "softlims"}
_UNBALANCED = "cases are read as balanced; for an unbalanced feeder, give an OpenDSS script"
_REMEDIES = {
    **dict.fromkeys(("bus3p", "line3p", "xfmr3p", "load3p", "gen3p", "shunt3p"), _UNBALANCED),
    **dict.fromkeys(("busdc", "branchdc", "convdc", "storage", "switch"), "replace or remove it"),
    "dcline": "take it out of service, or replace it with a load at each end",
}


@dataclass(frozen=True, eq=False)
class CaseTable:
    kind: str
    values: np.ndarray

    def __getitem__(self, column: str) -> np.ndarray:
        return self.values[:, _NUMBER_OF[self.kind][column] - 1]

    def __contains__(self, column: str) -> bool:
        return _NUMBER_OF[self.kind][column] <= self.values.shape[1]

    @property
    def names(self) -> list[str]:
        if self.kind == "bus":
            return [f"{number:.15g}" for number in self["BUS_I"]]
        buses = self.values[:, : 2 if self.kind == "branch" else 1]
        return [
            f"row {row}, bus {' to '.join(f'{number:.15g}' for number in numbers)}"
            for row, numbers in enumerate(buses, 1)
        ]

    def refuse(self, rows: np.ndarray, problem: str) -> None:
        """Raise an error that names the rows where `rows` is True, if there are any."""
        if rows.any():
            raise FeederError(f"{self.kind} {some(np.array(self.names)[rows].tolist())}: {problem}")


@dataclass(frozen=True, eq=False)
class MatpowerCase:
    base_mva: float
    bus: CaseTable
    gen: CaseTable
    branch: CaseTable

    def bus_rows(self, table: CaseTable, column: str) -> np.ndarray:
        """The row of the bus table for each bus number in that column."""
        rows = pd.Index(self.bus["BUS_I"]).get_indexer(pd.Index(table[column]))
        table.refuse(rows < 0, f"its {column} is not in the bus table")
        return rows


def read_case(path: Path) -> MatpowerCase:
    fields = read_assignments(read_text(path, MAX_CASE_BYTES), _scripts())
    if missing := [name for name in ("baseMVA", *_FINITE) if name not in fields]:
        raise FeederError(f"this is not a whole MATPOWER case, as it has no {some(missing)}")
    base = fields.pop("baseMVA")
    if not (isinstance(base, np.ndarray) and base.size == 1 and 0 < base.item() < np.inf):
        raise FeederError("baseMVA must be one positive number")
    bus, gen, branch = (_table(kind, fields.pop(kind)) for kind in _FINITE)
    bus.refuse(pd.Index(bus["BUS_I"]).duplicated(), "its number occurs twice")
    bus.refuse(~np.isin(bus["BUS_TYPE"], (PQ, PV, REF, NONE)), "BUS_TYPE must be 1, 2, 3 or 4")
    _check_other_fields(fields)
    return MatpowerCase(base.item(), bus, gen, branch)


def _scripts() -> dict[str, dict[str, int]]:
    """The results of MATPOWER's idx_ functions, which give late additions after the rest."""

    def results(kind: str, early: int, moved: int, late: int = 0) -> dict[str, int]:
        items = list(_NUMBER_OF[kind].items())
        stop, last = early + moved, len(items) - late
        return dict(items[:early] + items[stop:last] + items[early:stop] + items[last:])

    scripts = {
        "idx_bus": {"PQ": PQ, "PV": PV, "REF": REF, "NONE": NONE} | _NUMBER_OF["bus"],
        "idx_brch": results("branch", early=11, moved=2, late=2),
        "idx_gen": results("gen", early=10, moved=11),
        "idx_cost": {"PW_LINEAR": 1, "POLYNOMIAL": 2} | _NUMBER_OF["gencost"],
    }
    everything = {name: number for script in scripts.values() for name, number in script.items()}
    return scripts | {"define_constants": everything}


def _table(kind: str, values: Value) -> CaseTable:
    if not isinstance(values, np.ndarray):
        raise FeederError(f"{kind} must be a table of numbers")
    needed = _NUMBER_OF[kind][_LAST_NEEDED[kind]]
    if values.size and values.shape[1] < needed:
        raise FeederError(
            f"the {kind} table has {values.shape[1]} columns, but needs {needed}: "
            + " ".join(_COLUMNS[kind].split()[:needed])
        )
    table = CaseTable(kind, values if values.size else np.empty((0, needed)))
    for column in _FINITE[kind].split():
        table.refuse(~np.isfinite(table[column]), f"{column} is not a finite number")
    return table


def _check_other_fields(fields: Mapping[str, Value]) -> None:
    unread = []
    for name, value in fields.items():
        if not isinstance(value, np.ndarray) or value.size <= 1:  # names and notes
            continue
        if name == "dcline" and value.shape[1] > 2 and not value[:, 2].any():  # out of service
            continue
        if name in _REMEDIES:
            raise FeederError(f"diffoid cannot model the table {name!r}: {_REMEDIES[name]}")
        if name.partition(".")[0] not in _NO_PART_OF_THE_NETWORK:
            unread.append(name)
    if unread:
        warnings.warn(
            f"the case's table {some(unread)} is not read; the feeder is its bus, gen and branch",
            stacklevel=2,
        )
