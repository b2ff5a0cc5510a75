"""Independent solvers for a MATPOWER case that is given as arrays in MW and pu."""

import numpy as np
import pandapower as pp
from pandapower.converter.pypower import from_ppc


def pandapower_net(case):
    """With a load named by its bus wherever there is one, as from_ppc makes some into sgens."""
    bus = case["bus"].copy()
    loaded = bus[(bus[:, 2] != 0) | (bus[:, 3] != 0)]
    bus[:, 2:4] = 0
    gen = np.pad(case["gen"], ((0, 0), (0, 21 - case["gen"].shape[1])))
    net = from_ppc(case | {"bus": bus, "gen": gen, "branch": case["branch"][:, :13].copy()})
    numbers = loaded[:, 0].astype(int)
    pp.create_loads(net, numbers, loaded[:, 2], loaded[:, 3], name=numbers.astype(str))
    return net


def branch_flow(case, demand):
    """The voltages in pu and losses in kW for each bus's net load in kVA.

    Each branch's current is an unknown beside the voltages, so a tiny impedance does no harm.
    """
    bus, gen, branch = case["bus"], case["gen"], case["branch"]
    branch, row = branch[branch[:, 10] != 0], {number: at for at, number in enumerate(bus[:, 0])}
    count, slack = len(bus), bus[:, 1] == 3
    system = np.zeros((count + len(branch),) * 2, complex)
    system[range(count), range(count)] = (bus[:, 4] + 1j * bus[:, 5]) / case["baseMVA"]
    for own, (start, end, r, x, b, *_, tap, shift) in enumerate(branch[:, :10], count):
        start, end, ratio = row[start], row[end], (tap or 1) * np.exp(1j * np.deg2rad(shift))
        system[own, [start, end, own]] = 1 / ratio, -1, -complex(r, x)
        system[[start, end], own] = 1 / ratio.conjugate(), -1
        system[[start, end], [start, end]] += 0.5j * b / abs(ratio) ** 2, 0.5j * b
    held = np.zeros(count, complex)
    held[[row[number] for number in gen[:, 0]]] = gen[:, 5]
    held *= np.exp(1j * np.deg2rad(bus[:, 8]))
    system[:count][slack] = np.eye(count, len(system))[slack]
    inverse, drawn = np.linalg.inv(system)[:, :count], np.zeros(count)
    for _ in range(200):
        voltage, current = np.split(inverse @ np.where(slack, held, -drawn), [count])
        drawn = np.conj(demand / 1000 / case["baseMVA"] / voltage)
    losses = case["baseMVA"] * branch[:, 2] @ abs(current) ** 2 + bus[:, 4] @ abs(voltage) ** 2
    return voltage, 1000 * losses
