"""Rebuild SimBench's rural grid and its year, which the results in the docs rest on.

pip install simbench==1.6.3
python training/prepare_simbench.py rural

This writes rural1.json and rural1.parquet, and needs diffoid[pandapower,parquet]. The grid is
1-LV-rural1--2-sw, with its own profiles for 2016 (SimBench; University of Kassel, TU Dortmund, RWTH
Aachen and Fraunhofer IEE; Open Database Licence). Its five batteries are removed.
"""

import sys
from pathlib import Path

import pandapower as pp
import pandas as pd
import simbench

GRID = "1-LV-rural1--2-sw"
KINDS = {"sgen": ("pv_", "G"), "load": ("load_", "L")}  # its columns' prefix, and its names' letter

if len(sys.argv) != 2:
    sys.exit(__doc__)
out = Path(sys.argv[1])
net = simbench.get_simbench_net(GRID)
megawatts = simbench.get_absolute_values(net, profiles_instead_of_study_cases=True)

columns = []
for table, (prefix, letter) in KINDS.items():
    net[table]["name"] = [f"{letter}{number}" for number in range(1, len(net[table]) + 1)]
    columns.append(1000 * megawatts[table, "p_mw"].rename(columns=prefix + net[table]["name"]))
history = pd.concat(columns, axis=1).round(3)
# SimBench's own stamps follow daylight saving. Its rows are evenly spaced, so these do not.
history.insert(0, "timestamp", pd.date_range("2016-01-01", periods=len(history), freq="15min"))

net.storage = net.storage.iloc[:0]
del net["profiles"]
out.mkdir(parents=True, exist_ok=True)
history.to_parquet(out / "rural1.parquet", index=False)
pp.to_json(net, str(out / "rural1.json"))
print(f"Wrote rural1.parquet ({len(history)} steps) and rural1.json to {out}")
