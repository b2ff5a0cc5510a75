"""What the operator pays: the keywords of `Outcome.cost`."""

from collections.abc import Mapping
from typing import TypeAlias

import torch

from diffoid import _checks as checks
from diffoid._defaults import OVERLOAD_PRICE, PRICES
from diffoid.data.weights import PAPER_WEIGHTS

Prices: TypeAlias = Mapping[str, float] | None

_SAME_AS = {"c_L": "loss_price", "c_P": "curtailment_price", "c_z": "selection_price"}


def all_prices(prices: Prices, max_loading: float | None = None) -> dict[str, float]:
    """`prices`, checked, with the defaults filled in.

    A layer's `max_loading` joins them, so that every policy beside it pays for the same overload.
    """
    for name, price in (prices or {}).items():
        checks.require_choice("a key of prices", name, (*PRICES, "overload_price", "max_loading"))
        checks.as_tensor(name, price, torch.device("cpu"), minimum=0.0)
    filled = {name: default for name, (default, _) in PRICES.items()}
    if max_loading is not None:
        filled |= {"overload_price": OVERLOAD_PRICE, "max_loading": max_loading}
    return filled | dict(prices or {})


def priced_weights(prices: Prices) -> dict[str, float]:
    """The paper's c_R and β, with the c_L, c_P and c_z that stand for `prices`."""
    filled = all_prices(prices)
    return PAPER_WEIGHTS | {weight: float(filled[price]) for weight, price in _SAME_AS.items()}
