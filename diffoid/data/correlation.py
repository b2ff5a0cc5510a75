"""The correlation of forecast errors on any feeder, with or without distances."""

import math
import warnings

import torch
from torch import Tensor

from diffoid._defaults import PAPER_LENGTH
from diffoid.grid.circuit import FeederError
from diffoid.grid.distances import SparseCorrelation
from diffoid.grid.feeder import Feeder

_ASSUMED_DISTANCE = 100.0  # metres; about the mean between two houses of the paper's feeder
_LARGEST_MATRIX = 500  # inverters


def error_correlation(feeder: Feeder, length: float = PAPER_LENGTH) -> Tensor:
    """(H, H) `feeder.correlation(length)`, or a stated fallback where there are no distances.

    Independent errors would cancel over the feeder and hide the risk, so the fallback takes
    every two inverters to be 100 m apart, and warns.
    """
    try:
        return feeder.correlation(length)
    except FeederError:
        shared, count = _assumed(length), len(feeder.inverter_names)
    return torch.full((count, count), shared, dtype=torch.float64, device="cpu").fill_diagonal_(1)


def sampling_correlation(
    feeder: Feeder, length: float, device: torch.device
) -> Tensor | SparseCorrelation:
    """`error_correlation` for `sample_scenarios`, in its sparse form on a very large feeder."""
    if len(feeder.inverter_names) <= _LARGEST_MATRIX:
        return error_correlation(feeder, length).to(device)
    try:
        return feeder.correlation(length, sparse=True)
    except FeederError:
        return SparseCorrelation._uniform(len(feeder.inverter_names), _assumed(length))


def _assumed(length: float) -> float:
    shared = math.exp(-_ASSUMED_DISTANCE / length)
    warnings.warn(
        "the feeder has neither coordinates nor line lengths, so the forecast errors of any two "
        f"inverters are given a correlation of {shared:.2f}, as at {_ASSUMED_DISTANCE:g} m apart",
        stacklevel=3,
    )
    return shared
