"""Independent references and cases that many tests share."""

import math
from pathlib import Path

import numpy as np
import pandapower as pp
import torch

INPUTS = Path(__file__).parent / "grid" / "inputs"
Q_PER_P = math.tan(math.acos(0.9))


def fishbone_net(houses=20, span=30.0):
    """The paper's feeder in pandapower, typed from its published values (up to 20 houses)."""
    large, medium = {2, 10, 12, 13, 18, 20}, {4, 5, 15, 17}
    omega = 2 * math.pi * 60
    net = pp.create_empty_network(f_hz=60.0, sn_mva=0.1)
    poles = (houses + 1) // 2
    pp.create_buses(net, 1 + poles + houses, vn_kv=0.24, min_vm_pu=0.917, max_vm_pu=1.042)
    pp.create_ext_grid(net, 0, vm_pu=1.02)
    number = np.arange(1, houses + 1)
    ends = np.arange(1, poles + 1)
    pp.create_lines_from_parameters(net, ends - 1, ends, span / 1000, 0.270, omega * 0.24e-3, 72, 1)
    pp.create_lines_from_parameters(
        net, (number + 1) // 2, poles + number, 0.02, 0.549, omega * 0.23e-3, 55, 1
    )
    dc = np.array([8.0 if n in large else 5.7 if n in medium else 5.52 for n in number])
    names = [f"H{n}" for n in number]
    pp.create_sgens(net, poles + number, 0.0, sn_mva=1.1 * 0.77 * dc / 1000, name=names)
    pp.create_loads(net, poles + number, 0.9e-3, q_mvar=0.9e-3 * Q_PER_P, name=names)
    return net


def replay(net, p, q, load_p, load_q, tolerance=1e-11):
    """pandapower's bus voltages in pu and losses in kW, for powers in kW and kvar."""
    for table, active, reactive in (net.sgen, p, q), (net.load, load_p, load_q):
        table["p_mw"] = torch.as_tensor(active, dtype=torch.float64).detach().numpy() / 1000
        table["q_mvar"] = torch.as_tensor(reactive, dtype=torch.float64).detach().numpy() / 1000
        table["scaling"] = 1.0
    pp.runpp(net, tolerance_mva=tolerance, max_iteration=100, numba=False)
    losses = net.res_line.pl_mw.sum() + net.res_trafo.pl_mw.sum()
    return net.res_bus.vm_pu.to_numpy(), 1000 * losses


def assert_gradients(function, inputs, *, step=1e-4, tolerance=0.01, floor=1e-6, seed=0):
    """Check d function(**inputs) against central differences, for each named input in turn.

    `function` returns a tensor or a tuple of them. Outputs are weighted, and inputs moved, along
    random directions. A slope that is no larger than `floor` fails, as it would prove nothing.
    """
    generator = torch.Generator().manual_seed(seed)

    def flat(values):
        outputs = function(**values)
        outputs = outputs if isinstance(outputs, tuple) else (outputs,)
        return torch.cat([output.reshape(-1) for output in outputs])

    def direction(like):
        return 0.5 + torch.rand(like.shape, generator=generator, dtype=torch.float64)

    values = {k: torch.as_tensor(v, dtype=torch.float64).detach() for k, v in inputs.items()}
    leaves = {name: value.clone().requires_grad_() for name, value in values.items()}
    output = flat(leaves)
    weights = direction(output)
    gradients = torch.autograd.grad(output @ weights, list(leaves.values()))
    for (name, value), gradient in zip(values.items(), gradients, strict=True):
        move = direction(value)
        with torch.no_grad():
            above, below = (flat(values | {name: value + s * step * move}) for s in (1, -1))
        expected = float((above - below) @ weights) / (2 * step)
        found = float((gradient * move).sum())
        assert abs(expected) > floor, f"{name}: the slope {expected:.2g} is too flat to test"
        assert abs(found - expected) <= tolerance * abs(expected), (
            f"{name}: autograd gives {found:.6g}, central differences {expected:.6g}"
        )
