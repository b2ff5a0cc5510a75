"""Defaults and choices that functions share with flags. With no imports, --help stays quick."""

# Each keyword of `Outcome.cost`: its default, and what it is the price of for an hour.
PRICES = {
    "overvoltage_price": (2000.0, "a pu above the limit at one bus"),
    "loss_price": (1.0, "a kW of losses"),
    "curtailment_price": (0.5, "a kW of curtailment that is procured, or shed by a limit or curve"),
    "selection_price": (0.9, "a kVA of curtailment and reactive power, likewise"),
    "undervoltage_price": (0.0, "a pu below the limit at one bus"),
}
OVERLOAD_PRICE = 2000.0  # of a whole rating too much on one branch, wherever ratings are kept

PAPER_SIGMA = 0.1  # of the forecast
PAPER_LENGTH = 300.0  # metres, over which the errors' correlation falls to 1/e
PAPER_SCENARIOS = 1000
PAPER_LOAD_NOISE = 0.2  # kW
DRAWS = 1000

UNITS = ("W", "kW", "MW", "Wh", "kWh", "MWh")
DATE_ORDERS = ("dmy", "mdy", "ymd")
DECIMALS = (".", ",")
EDGES = ("start", "end")  # of an interval
LONGEST_FILL = 3  # hours

DESCENT_STEPS = 20
CURVE_STEPS, SAMPLED_CURVE_STEPS = 80, 20
STANDARDS = ("ieee_1547", "as_nzs_4777")
RESPONSE_DELAY = 1.0  # s; AS/NZS 4777.2 lets an inverter take this long to begin its answer
CONFIDENCE = 0.9
EPOCHS, HORIZON_EPOCHS = 20, 6
TRAINING_SCENARIOS = 128
FORECASTERS = ("linear", "neural")
ANALOGUES = 96  # the scenarios of a plan that has a horizon
LOADS = ("measured", "persistence", "forecast")
RISKS = ("surplus", "voltage")
CONTROLS = ("dispatch", "envelopes")
SHARINGS = ("efficient", "equal", "proportional")

OUTPUTS = ("presumed", "curtailment", "reactive", "voltage", "cost")
FURTHER_OUTPUTS = ("losses", "cvar", "objective", "loading")
INPUTS = ("c_R", "beta", "c_L", "c_P", "c_z", "sigma", "forecast", "load_p", "load_q")
FURTHER_INPUTS = ("c_F", "surplus_weights", "group_weights")
SWEPT_C_R = (0.25, 0.5, 0.75, 1.0, 1.25, 1.5, 2.0, 3.0, 5.0, 10.0)
SWEPT_BETA = (0.85, 0.95, 0.99)
