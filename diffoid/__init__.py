"""Differentiable CVaR dispatch of rooftop solar inverters on the real AC network."""

from diffoid._checks import SolveError
from diffoid.grid.circuit import FeederError
from diffoid.grid.feeder import Feeder
from diffoid.grid.flow import PowerFlow

__all__ = [
    "Feeder",
    "FeederError",
    "PowerFlow",
    "SolveError",
]
