"""Draw the picture of concepts.md, on the paper's feeder: python docs/draw_concepts.py"""

from pathlib import Path

import torch
from matplotlib.figure import Figure

import diffoid

BLUE, ORANGE, GREY = "#0072b2", "#d55e00", "#b8b8b8"
BETA, NOON = 0.9, 6

torch.manual_seed(0)
feeder, day = diffoid.Feeder.fishbone(), diffoid.paper_day()
law = {"forecast": day.forecast, "sigma": 0.1 * day.forecast, "correlation": feeder.correlation()}
scenarios, came = (diffoid.sample_scenarios(count=count, **law) for count in (4000, 1))
figure = Figure(figsize=(11.5, 3.5), layout="constrained")
figure.get_layout_engine().set(wspace=0.06)
sun, response, risk = figure.subplots(1, 3, width_ratios=(4, 4, 5))

lines = sun.plot(day.hours, scenarios[:, :60].sum(2), color=BLUE, alpha=0.15, linewidth=0.8)
lines += sun.plot(day.hours, came.sum(2), color="black")
sun.legend([lines[0], lines[-1]], ["scenarios", "the outcome"], frameon=False, loc="lower center")
sun.legend_.legend_handles[0].set_alpha(0.6)
sun.set_xticks(range(6, 21, 2))
sun.set(title="1. The sun is not known", xlabel="hour", ylabel="the street's PV (kW)")

available, planned, procured, limit, load = torch.linspace(0, 5, 101), 2.0, 1.5, 2.0, 0.5
dispatched = available - (available - planned).clamp(0, procured)
response.plot(available, available, color=GREY, label="no control")
response.plot(available, dispatched, color=BLUE, label="dispatch: sheds at most what is procured")
response.plot(
    available,
    available.clamp(max=limit + load),
    color=ORANGE,
    linestyle="--",
    label="envelope: sheds all above limit + load",
)
response.legend(frameon=False, loc="upper left", fontsize=9)
response.set(title="2. An inverter responds", xlabel="available power (kW)", ylabel="output (kW)")
response.set_ylim(0, 7)

loads = day.load_p[NOON], day.load_q[NOON]
layer = diffoid.OIDLayer(feeder, risk="voltage")
plan = layer(day.forecast[NOON], scenarios[NOON], *loads, beta=BETA)
bus = plan.voltage_cvar.argmax()
free, held = (
    diffoid.simulate(feeder, control, scenarios[NOON], *loads).voltage[:, bus]
    for control in (None, plan)
)
var, cvar = diffoid.value_at_risk(held, BETA), diffoid.cvar(held, BETA)
bins = var + 0.0005 * torch.arange(-24, 56)
risk.hist(free, bins, color=GREY, label="no control")
risk.hist(held[held <= var], bins, color=BLUE, label="with the plan")
risk.hist(held[held > var], bins, color=ORANGE, label=f"its worst {1 - BETA:.0%}, for β = {BETA}")
risk.plot(cvar, 0, "^", color="black", clip_on=False, zorder=3, label="their mean, the CVaR")
risk.axvline(feeder.v_max[bus], color="black", linestyle=":", label="the limit")
risk.legend(frameon=False, fontsize=9)
risk.set_ylim(0, 1.15 * risk.get_ylim()[1])
risk.locator_params("x", nbins=5)
risk.set(title="3. The plan holds the CVaR at the limit", xlabel="voltage of the worst bus (pu)")
risk.set(ylabel="scenarios at noon", yticks=[])

for axes in sun, response, risk:
    axes.spines[["top", "right"]].set_visible(False)
figure.savefig(Path(__file__).with_name("concepts.png"), dpi=110)
