"""A pandapower JSON file, read as plain data.

`pandapower.from_json` imports whichever module a file names, even in a table's cell, builds
objects from it, and opens other files in place of tables. So the tables are built here, and
pandapower only brings old formats up to date.
"""

import json
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from diffoid._checks import import_extra
from diffoid.grid.circuit import FeederError
from diffoid.grid.readers.text import read_text

_SETTINGS = ("version", "format_version", "name", "f_hz", "sn_mva", "user_pf_options")
_PLAIN_TYPES = {"bool", "float32", "float64", "int32", "int64", "uint32", "uint64"}
_REMEDY = "save the net with pandapower.to_json"


def load_net(path: Path) -> Any:
    content = _parse(read_text(path), "the file")
    if isinstance(content, dict) and content.get("_class") == "pandapowerNet":
        content = content.get("_object")
        content = _parse(content, "the net") if isinstance(content, str) else content
    if not isinstance(content, dict) or not _is_table(content.get("bus")):
        raise FeederError(f"this is not a pandapower net, as it has no bus table; {_REMEDY}")
    pandapower = import_extra("pandapower", "pandapower")
    net = pandapower.create_empty_network(add_stdtypes=False)
    net.update({name: _plain(content[name]) for name in _SETTINGS if name in content})
    net["format_version"] = _plain(content.get("format_version", net["version"]))
    tables = {}
    for name, value in content.items():
        if name.startswith(("_", "res_")):
            continue
        if _is_table(value):
            tables[name] = _table(name, value)
        elif isinstance(net.get(name), pd.DataFrame):
            raise FeederError(f"{name!r} is not stored as a table; {_REMEDY}")
    # The objects in these were never built, so there is nothing in them to bring up to date.
    inert = {name: tables.pop(name) for name in ("controller", "characteristic") if name in tables}
    net.update(tables)
    try:
        pandapower.convert_format(net)
        net.update(inert, f_hz=float(net.f_hz), sn_mva=float(net.sn_mva))
        net["user_pf_options"] = {k: _plain(v) for k, v in net.user_pf_options.items()}
    except Exception as error:  # pandapower has no error class of its own for bad tables
        raise FeederError(
            f"pandapower {pandapower.__version__} cannot use this net "
            f"({type(error).__name__}: {error}); {_REMEDY}"
        ) from error
    return net


def _parse(text: str, what: str) -> Any:
    try:
        return json.loads(text)
    except (ValueError, RecursionError) as error:
        raise FeederError(f"{what} is not valid JSON ({error}); {_REMEDY}") from None


def _is_table(value: Any) -> bool:
    return isinstance(value, dict) and value.get("_class") == "DataFrame"


def _plain(value: Any) -> Any:
    """A value without the wrapper that names its class."""
    if not (isinstance(value, dict) and "_object" in value):
        return value
    if value.get("_class") in ("bool", "bool_"):
        return value["_object"] in (True, "true", "True")
    return value["_object"]


def _table(name: str, stored: dict[str, Any]) -> pd.DataFrame:
    content = stored.get("_object")
    if isinstance(content, str):
        content = _parse(content, f"table {name!r}")
    try:
        if stored.get("orient", "split") == "split":
            table = pd.DataFrame(content["data"], content["index"], content["columns"], object)  # type: ignore[index]
        else:
            table = pd.DataFrame(dict(content), dtype=object)  # type: ignore[arg-type]
        if table.columns.has_duplicates:
            raise ValueError("a column occurs twice")
        types = stored.get("dtype")
        types = types if isinstance(types, dict) else {}
        columns = {key: _typed(table[key].to_numpy(), str(types.get(key))) for key in table}
    except (TypeError, ValueError, KeyError) as error:
        raise FeederError(f"table {name!r} is damaged ({error}); {_REMEDY}") from None
    return pd.DataFrame(columns, table.index if len(table) else pd.Index([], dtype=np.int64))


def _typed(values: np.ndarray, dtype: str) -> np.ndarray:
    """`values` in their stated type if that changes none of them. Others are checked later."""
    if dtype.lower() not in _PLAIN_TYPES:
        return values
    try:
        if dtype.lower().startswith("float"):
            return values.astype(float)
        typed = values.astype(bool if dtype == "bool" else np.int64)
    except (TypeError, ValueError, OverflowError):
        return values
    return typed if (typed == values).all() else values
