"""Differentiable CVaR dispatch of rooftop solar inverters on the real AC network."""

from diffoid._checks import SolveError
from diffoid.data.cases import paper_day
from diffoid.data.history import History, read_history
from diffoid.data.weather import available_power, read_weather
from diffoid.data.weights import load_weights, save_weights
from diffoid.dispatch.cone.extension import Extension
from diffoid.dispatch.layer import OIDLayer
from diffoid.dispatch.plan import Plan
from diffoid.dispatch.selection import select_inverters
from diffoid.dispatch.surplus_weights import sensitivity_weights
from diffoid.dispatch.write_back import plan_to_pandapower
from diffoid.grid.circuit import FeederError
from diffoid.grid.feeder import Feeder
from diffoid.grid.files import read_feeder
from diffoid.grid.flow import PowerFlow
from diffoid.learning.calibration import Calibration, calibrate
from diffoid.learning.examples import Examples
from diffoid.learning.forecasters import (
    LinearForecaster,
    NeuralForecaster,
    load_forecaster,
    save_forecaster,
)
from diffoid.learning.sensitivity import Sensitivities, sensitivities
from diffoid.learning.simulation import Outcome, simulate
from diffoid.learning.sweep import sweep
from diffoid.learning.training import Training, fit_likelihood, train
from diffoid.learning.tuning import Tuning, tune
from diffoid.risk.measures import cvar, surplus, value_at_risk
from diffoid.risk.scenarios import resample_scenarios, sample_scenarios

__all__ = [
    "Calibration",
    "Examples",
    "Extension",
    "Feeder",
    "FeederError",
    "History",
    "LinearForecaster",
    "NeuralForecaster",
    "OIDLayer",
    "Outcome",
    "Plan",
    "PowerFlow",
    "Sensitivities",
    "SolveError",
    "Training",
    "Tuning",
    "available_power",
    "calibrate",
    "cvar",
    "fit_likelihood",
    "load_forecaster",
    "load_weights",
    "paper_day",
    "plan_to_pandapower",
    "read_feeder",
    "read_history",
    "read_weather",
    "resample_scenarios",
    "sample_scenarios",
    "save_forecaster",
    "save_weights",
    "select_inverters",
    "sensitivities",
    "sensitivity_weights",
    "simulate",
    "surplus",
    "sweep",
    "train",
    "tune",
    "value_at_risk",
]
