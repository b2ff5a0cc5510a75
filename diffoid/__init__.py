"""Differentiable CVaR dispatch of rooftop solar inverters on the real AC network."""

from diffoid._checks import SolveError
from diffoid.data.cases import paper_day
from diffoid.data.history import History, read_history
from diffoid.data.weather import available_power, read_weather
from diffoid.data.weights import load_weights, save_weights
from diffoid.grid.circuit import FeederError
from diffoid.grid.feeder import Feeder
from diffoid.grid.flow import PowerFlow

__all__ = [
    "Feeder",
    "FeederError",
    "History",
    "PowerFlow",
    "SolveError",
    "available_power",
    "load_weights",
    "paper_day",
    "read_history",
    "read_weather",
    "save_weights",
]
