"""Opening a feeder file of any known format."""

import re
from contextlib import suppress
from pathlib import Path

from diffoid._files import PathLike
from diffoid.grid.circuit import Circuit, FeederError
from diffoid.grid.feeder import Feeder
from diffoid.grid.readers.common import ReadOptions
from diffoid.grid.readers.matpower.circuit import matpower_circuit
from diffoid.grid.readers.opendss.circuit import opendss_circuit
from diffoid.grid.readers.pandapower.circuit import pandapower_circuit
from diffoid.grid.readers.pandapower.json_file import load_net
from diffoid.grid.readers.text import file_size, read_text

_OPENDSS_COMMAND = re.compile(r"^[ \t]*(new|redirect|compile)[ \t,]", re.IGNORECASE | re.MULTILINE)


def read_feeder(
    path: PathLike,
    *,
    v_min: float | None = None,
    v_max: float | None = None,
    min_power_factor: float = 0.85,
    regulators: str = "frozen",
) -> Feeder:
    """The feeder in a pandapower .json file, a MATPOWER .m file, or an OpenDSS script of any name.

    The file is read as data: it runs no command, imports no module and writes no file.

    Args:
        v_min, v_max: limits in pu for every bus. By default the file's, else 0.9 and 1.1.
        min_power_factor: of the inverters, also of those that `with_inverters` adds.
        regulators: "frozen" keeps taps and switched capacitors where the file puts them. With
            "live" their controls move them; see `docs/regulators.md`.

    Raises:
        FeederError: names the file, and what in it is damaged or cannot be modelled.
    """
    options = ReadOptions(v_min, v_max, min_power_factor, regulators)
    path = Path(path)
    try:
        return Feeder(_read_circuit(path, options))
    except FeederError as error:
        raise FeederError(f"{path}: {error}") from error.__cause__


def _read_circuit(path: Path, options: ReadOptions) -> Circuit:
    match path.suffix.lower():
        case ".json":
            return pandapower_circuit(load_net(path), options)
        case ".m":
            return matpower_circuit(path, options)
        case suffix if suffix == ".dss" or _is_script(path):
            return opendss_circuit(path, options)
    raise FeederError(
        "a feeder file ends in .json (pandapower) or .m (MATPOWER), or is an OpenDSS script"
    )


def _is_script(path: Path) -> bool:
    file_size(path)
    with suppress(FeederError):  # it is no text
        return bool(_OPENDSS_COMMAND.search(read_text(path)))
    return False
