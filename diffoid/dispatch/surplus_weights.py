"""Weights for the surplus function that know where on the feeder each house is."""

import torch
from torch import Tensor

from diffoid._checks import batch_error
from diffoid.grid.feeder import Feeder, internals
from diffoid.grid.flow import COLLAPSE, OperatingPoint, solve_currents


def sensitivity_weights(feeder: Feeder) -> Tensor:
    """(H,) `surplus_weights` for the layer: what a kW at each house does to the voltage.

    Each is the largest rise that a kW from that inverter causes at any bus, with nothing else
    connected. They average 1, so c_R keeps its scale.
    """
    network = internals(feeder).network(torch.device("cpu"))
    injection = network.fixed_injection[None]
    current, converged = solve_currents(network, injection)
    if not converged:
        raise batch_error("the power flow", ~converged[0], [COLLAPSE])
    slopes = OperatingPoint(network, injection, current).output_slopes()
    rise = torch.cat([part[0, 0].amax(1) for _, part in slopes]).clamp(min=0)
    if not rise.any():
        raise ValueError("no inverter raises any voltage, so sensitivities cannot weight them")
    return rise / rise.mean()
