"""Opening a feeder file of any known format."""

from pathlib import Path

from diffoid._files import PathLike
from diffoid.grid.circuit import Circuit, FeederError
from diffoid.grid.feeder import Feeder
from diffoid.grid.readers.common import ReadOptions
from diffoid.grid.readers.matpower.circuit import matpower_circuit
from diffoid.grid.readers.opendss.circuit import opendss_circuit
from diffoid.grid.readers.pandapower.circuit import pandapower_circuit
from diffoid.grid.readers.pandapower.json_file import load_net


def read_feeder(
    path: PathLike,
    *,
    v_min: float | None = None,
    v_max: float | None = None,
    min_power_factor: float = 0.85,
) -> Feeder:
    """The feeder in a pandapower .json, MATPOWER .m or OpenDSS .dss file.

    The file is read as data: it runs no command, imports no module and writes no file.

    Args:
        v_min, v_max: limits in pu for every bus. By default the file's, else 0.9 and 1.1.
        min_power_factor: of the inverters, also of those that `with_inverters` adds.

    Raises:
        FeederError: names the file, and what in it is damaged or cannot be modelled.
    """
    options = ReadOptions(v_min, v_max, min_power_factor)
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
        case ".dss":
            return opendss_circuit(path, options)
    raise FeederError("a feeder file ends in .json (pandapower), .m (MATPOWER) or .dss (OpenDSS)")
