"""A pandapower net's tables: their rows' names, and a checked copy for pandapower to convert."""

import warnings
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from diffoid._checks import import_extra
from diffoid.grid.circuit import FeederError
from diffoid.grid.readers.common import some, unique_names
from diffoid.grid.readers.pandapower.properties import TABLES

# The tables that are modelled, and the columns in which each row in service needs a number.
_NUMBERS = {
    "bus": "vn_kv",
    "ext_grid": "vm_pu va_degree",
    "gen": "vm_pu",
    "line": "length_km r_ohm_per_km x_ohm_per_km c_nf_per_km g_us_per_km parallel",
    "trafo": "sn_mva vn_hv_kv vn_lv_kv vk_percent vkr_percent pfe_kw i0_percent shift_degree",
    "trafo3w": "sn_hv_mva sn_mv_mva sn_lv_mva vn_hv_kv vn_mv_kv vn_lv_kv pfe_kw i0_percent",
    "impedance": "rft_pu xft_pu rtf_pu xtf_pu sn_mva",
    "switch": "",
    "shunt": "p_mw q_mvar step",
    "ward": "ps_mw qs_mvar pz_mw qz_mvar",
    "load": "p_mw q_mvar scaling",
    "sgen": "",
    "asymmetric_load": "p_a_mw p_b_mw p_c_mw q_a_mvar q_b_mvar q_c_mvar scaling",
    "asymmetric_sgen": "",
    "storage": "p_mw q_mvar scaling",
    "motor": "pn_mech_mw loading_percent cos_phi efficiency_percent scaling",
}
_BUS_COLUMNS = ("bus", "from_bus", "to_bus", "hv_bus", "mv_bus", "lv_bus")
_SWITCHED = {"b": "bus", "l": "line", "t": "trafo", "t3": "trafo3w"}
_REMEDIES = {"xward": "it holds an inner voltage; make it a ward"}


def require_net(net: Any) -> None:
    if not isinstance(net, import_extra("pandapower", "pandapower").pandapowerNet):
        raise ValueError(
            f"net is a {type(net).__name__}, but must be a pandapower net; "
            "to open a file, use diffoid.read_feeder"
        )


def row_names(net: Any, kind: str) -> list[str]:
    """Each row's name, or its index where it has none."""
    table = net[kind]
    prefix = (
        "sgen" if kind.endswith("sgen") else ""
    )  # inverters that are added take the loads' names
    given = table["name"] if "name" in table else [None] * len(table)
    names = [_text(name) or f"{prefix}{i}" for i, name in zip(table.index, given, strict=True)]
    return unique_names(names, table.index)


def _text(name: Any) -> str:
    if isinstance(name, float) and name.is_integer():
        name = int(name)
    return "" if pd.isna(name) is True else str(name).strip()


def numbers(table: pd.DataFrame, column: str) -> np.ndarray:
    """A column as floats, with NaN where it, or a value, is missing."""
    if column not in table:
        return np.full(len(table), np.nan)
    return pd.to_numeric(table[column], errors="coerce").to_numpy(float, na_value=np.nan)


def in_service(table: pd.DataFrame) -> np.ndarray:
    return numbers(table, "in_service") != 0


def is_unbalanced(net: Any) -> bool:
    return any(in_service(net[f"asymmetric_{kind}"]).any() for kind in ("load", "sgen"))


def refuse(net: Any, kind: str, rows: np.ndarray, problem: str) -> None:
    """Raise an error that names the table's rows where `rows` is True, if there are any."""
    if rows.any():
        names = np.array(row_names(net, kind), dtype=object)[rows].tolist()
        raise FeederError(f"{kind} {some(names)}: {problem}")


def checked_copy(net: Any) -> Any:
    """A copy with every table numbered from 0, since pandapower allocates by the largest index."""
    for name in "f_hz", "sn_mva":
        if not 0 < net[name] < np.inf:
            raise FeederError(f"the net's {name} is {net[name]}; give it a positive number")
    copy = type(net)({key: value for key, value in net.items() if not isinstance(value, list)})
    for kind, table in net.items():
        if not isinstance(table, pd.DataFrame) or kind.startswith(("_", "res_")):
            continue
        if kind in _NUMBERS and ("asymmetric" not in kind or is_unbalanced(net)):
            copy[kind] = _checked_table(net, kind)
        elif "in_service" in table and any("bus" in str(column) for column in table):
            remedy = _REMEDIES.get(kind, "replace it, or take it out of service")
            refuse(net, kind, in_service(table), f"diffoid cannot model this element: {remedy}")
            copy[kind] = table.iloc[:0]
    _require_impedances(net)
    _warn_of_ignored_taps(net)
    for kind, properties in TABLES.items():
        properties.check(partial(_values, net, kind))
    return copy


def _values(net: Any, kind: str, column: str) -> list[tuple[str, float]]:
    values = numbers(net[kind], column)
    rows = np.flatnonzero(in_service(net[kind]) & ~np.isnan(values))
    names = row_names(net, kind) if len(rows) else []
    return [(f"{kind} {names[row]}", values[row]) for row in rows]


def _checked_table(net: Any, kind: str) -> pd.DataFrame:
    refuse(net, kind, net[kind].index.duplicated(), "its index occurs twice; renumber the table")
    table = net[kind].reset_index(drop=True)
    if table.empty:
        return table
    for flag in {"in_service", "closed"} & {*table}:
        values = numbers(table, flag)
        refuse(net, kind, ~np.isin(values, (0, 1)), f"{flag} must be true or false")
        table[flag] = values == 1
    for column in _NUMBERS[kind].split():
        values = numbers(table, column)
        missing = ~np.isfinite(values)
        refuse(net, kind, missing & in_service(table), f"{column} is not a finite number")
        table[column] = np.where(missing, 1.0, values)  # of no effect, where NaN would spread
    for column in _BUS_COLUMNS:
        if column in table:
            table[column] = rows = net.bus.index.get_indexer(table[column])
            refuse(net, kind, rows < 0, f"its {column} is not in the bus table")
    if kind == "switch":
        rows = np.full(len(table), -1)
        for code, switched in _SWITCHED.items():
            chosen = (table["et"] == code).to_numpy()
            rows[chosen] = net[switched].index.get_indexer(table["element"][chosen])
        refuse(net, kind, rows < 0, "the element that it switches is not in the net")
        table["element"] = rows
    return table


def _require_impedances(net: Any) -> None:
    refuse(net, "bus", numbers(net.bus, "vn_kv") <= 0, "vn_kv must be positive")
    line, trafo = net.line, net.trafo
    ohms = np.hypot(numbers(line, "r_ohm_per_km"), numbers(line, "x_ohm_per_km"))
    short = (ohms * numbers(line, "length_km") <= 0) & in_service(line)
    refuse(net, "line", short, "it has no positive impedance; make it a closed bus-bus switch")
    total, resistive = numbers(trafo, "vk_percent"), numbers(trafo, "vkr_percent")
    impossible = ((total == 0) | (abs(resistive) > abs(total))) & in_service(trafo)
    refuse(net, "trafo", impossible, "vk_percent must be positive, and at least vkr_percent")


def _warn_of_ignored_taps(net: Any) -> None:
    for kind, tap in ("trafo", "tap"), ("trafo", "tap2"), ("trafo3w", "tap"):
        table = net[kind]
        steps = np.nan_to_num(numbers(table, f"{tap}_pos"))
        neutral = numbers(table, f"{tap}_neutral")
        moved = (steps != np.nan_to_num(neutral)) & np.isfinite(numbers(table, f"{tap}_pos"))
        moved &= in_service(table) & (numbers(table, f"{tap}_dependency_table") != 1)
        sizes = numbers(table, f"{tap}_step_percent"), numbers(table, f"{tap}_step_degree")
        type_column = f"{tap}_changer_type"
        old_style = type_column not in table and f"{tap}_phase_shifter" in table
        typed = is_one_of(table, type_column, "Ratio", "Symmetrical", "Ideal") | old_style
        for column, example, given in (
            (type_column, '"Ratio"', typed),
            (f"{tap}_side", '"hv"', is_one_of(table, f"{tap}_side", "hv", "mv", "lv")),
            (f"{tap}_neutral", "0", np.isfinite(neutral)),
            (f"{tap}_step_percent", "2.5", np.isfinite(sizes).any(0)),
        ):
            if (ignored := moved & ~given).any():
                names = np.array(row_names(net, kind), dtype=object)[ignored].tolist()
                warnings.warn(
                    f"the {tap}_pos of {kind} {some(names)} is ignored, as in pandapower.runpp, "
                    f"since it has no {column}; to apply it, give it one, such as {example}",
                    stacklevel=2,
                )
            moved &= given


def is_one_of(table: pd.DataFrame, column: str, *values: str) -> np.ndarray:
    return table[column].isin(values).to_numpy() if column in table else np.zeros(len(table), bool)
