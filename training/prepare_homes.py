"""Rebuild the measured homes and their feeder, which the results in the docs rest on.

pip download --no-deps citylearn==2.1.2
python training/prepare_homes.py CityLearn-2.1.2-py3-none-any.whl homes

This writes homes/history.csv and homes/feeder.json, and needs diffoid[pandapower]. The year is
that of 17 homes in Fontana, California, in the CityLearn Challenge 2022 data (Intelligent
Environments Lab, UT Austin; measured by EPRI; MIT licence). Its dead meters stay in. The feeder is
made up: the paper's lines, with poles 75 m apart.
"""

import json
import math
import sys
import zipfile
from pathlib import Path

import pandapower as pp
import pandas as pd

FOLDER = "citylearn/data/citylearn_challenge_2022_phase_all/"
FIRST_HOUR = "2016-07-31 23:00"
OVERSIZE = 1.1  # an inverter's kVA over its panels' kW
POLE_LINE = (0.075, 0.270, 0.240e-3, 72.0)  # km, and Ω, H and nF for each km
DROP_LINE = (0.020, 0.549, 0.230e-3, 55.0)


def read_homes(wheel: Path) -> tuple[pd.DataFrame, dict[str, float]]:
    """The history in kW, and each home's nominal PV power."""
    pv, load, nominal = {}, {}, {}
    with zipfile.ZipFile(wheel) as archive:
        buildings = json.loads(archive.read(FOLDER + "schema.json"))["buildings"]
        for number in range(1, len(buildings) + 1):
            name, building = f"H{number}", buildings[f"Building_{number}"]
            table = pd.read_csv(
                archive.open(FOLDER + building["energy_simulation"]), dtype="float32"
            )
            nominal[name] = building["pv"]["attributes"]["nominal_power"]
            pv[f"pv_{name}"] = table["Solar Generation [W/kW]"] * nominal[name] / 1000
            load[f"load_{name}"] = table["Equipment Electric Power [kWh]"]
    history = pd.DataFrame(pv | load).round(3)
    history.index = pd.date_range(FIRST_HOUR, periods=len(history), freq="h", name="timestamp")
    return history, nominal


def build_feeder(nominal: dict[str, float]) -> pp.pandapowerNet:
    net = pp.create_empty_network(f_hz=60, sn_mva=0.01)

    def add_bus(name: str, parent: int | None = None, line: tuple = POLE_LINE) -> int:
        bus = pp.create_bus(net, 0.24, name, min_vm_pu=0.917, max_vm_pu=1.042)
        if parent is not None:
            km, ohm, henry, nanofarad = line
            reactance = 2 * math.pi * net.f_hz * henry
            pp.create_line_from_parameters(net, parent, bus, km, ohm, reactance, nanofarad, 1.0)
        return bus

    poles = [add_bus("transformer")]
    pp.create_ext_grid(net, poles[0], vm_pu=1.02)
    for number in range(1, math.ceil(len(nominal) / 2) + 1):
        poles.append(add_bus(f"pole {number}", poles[-1]))
    for place, (name, kw) in enumerate(nominal.items()):
        bus = add_bus(name, poles[1 + place // 2], DROP_LINE)
        pp.create_load(net, bus, 0.0, name=name)
        pp.create_sgen(net, bus, 0.0, sn_mva=round(OVERSIZE * kw / 1000, 9), name=name, type="PV")
    return net


if len(sys.argv) != 3:
    sys.exit(__doc__)
out = Path(sys.argv[2])
history, nominal = read_homes(Path(sys.argv[1]))
out.mkdir(parents=True, exist_ok=True)
history.to_csv(out / "history.csv", date_format="%Y-%m-%d %H:%M", lineterminator="\n")
pp.to_json(build_feeder(nominal), str(out / "feeder.json"))
print(f"Wrote history.csv ({len(history)} hours of {len(nominal)} homes) and feeder.json to {out}")
