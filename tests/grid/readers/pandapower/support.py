import numpy as np
import pandapower as pp

CABLE, TRAFO = "NAYY 4x150 SE", "0.25 MVA 20/0.4 kV"


def own_flow(feeder, net):
    p, q = (1000 * net.sgen[name] * net.sgen.scaling for name in ("p_mw", "q_mvar"))
    return feeder.power_flow(p, q, feeder.load_p, feeder.load_q)


def assign(table, **columns):
    return lambda net: net.update({table: net[table].assign(**columns)})


def loading_of(net, suffix=""):
    kinds = [kind for kind in ("line", "trafo", "trafo3w") if len(net[kind])]
    tables = [net[f"res_{kind}{suffix}"].loc[net[kind].index] for kind in kinds]
    return np.concatenate([table.loading_percent.fillna(0) / 100 for table in tables])


def solve_three_phases(net):
    """The phasors, bus by bus, and the loading."""
    pp.runpp_3ph(net, tolerance_mva=1e-10, max_iteration=100, numba=False)
    buses = net.res_bus_3ph.loc[net.bus.index].fillna(0)
    phasors = [
        buses[f"vm_{x}_pu"] * np.exp(1j * np.deg2rad(buses[f"va_{x}_degree"])) for x in "abc"
    ]
    return np.stack(phasors, axis=1).ravel(), loading_of(net, "_3ph")
