"""Envelopes on the paper's feeder at β = 0.9, with none of diffoid's solvers."""

import numpy as np
from scipy.optimize import minimize

from tests.dispatch.margins.test_voltage_risk import outcomes, pandapowers_voltages


def sorted_voltages(rating, hour, limit):
    pv, load_p, load_q = (power.numpy() for power in outcomes(hour))
    output = np.minimum(pv.clip(max=rating), limit + load_p)
    return np.sort(pandapowers_voltages()(output, 0.0, load_p, load_q), 0)


def least_energy(rating, hour, starts):
    """SLSQP on the exact CVaR, with pandapower's admittances and a power flow written anew."""
    pv, load_p, load_q = (power.numpy() for power in outcomes(hour))
    pv, voltages, tail = pv.clip(max=rating), pandapowers_voltages(), len(pv) // 10
    ends = voltages(1.5 + 1e-3 * np.eye(21, 20, -1), 0.0, load_p.mean(0), load_q.mean(0))
    slopes, last = ((ends[1:] - ends[0]) / 1e-3).T, {}

    def at(limit):
        if limit.tobytes() not in last:
            output, capped = np.minimum(pv, limit + load_p), pv > limit + load_p
            voltage = voltages(output, 0.0, load_p, load_q)
            worst = np.argpartition(voltage, -tail, 0)[-tail:]
            room = 1.042 - np.take_along_axis(voltage, worst, 0).mean(0)
            lost = (pv - output).sum(1).mean(), -capped.mean(0)
            last[limit.tobytes()] = lost, 500 * room, -500 * capped[worst].mean(0) * slopes
        return last[limit.tobytes()]

    keep = {"type": "ineq", "fun": lambda limit: at(limit)[1], "jac": lambda limit: at(limit)[2]}
    options = {"jac": True, "bounds": [(0, each) for each in rating], "constraints": keep}
    options |= {"method": "SLSQP", "options": {"maxiter": 25, "ftol": 1e-3}}
    found = [at(minimize(lambda x: at(x)[0], start, **options).x) for start in starts]
    return min(lost[0] for lost, room, _ in found if room.min() > -0.01)
