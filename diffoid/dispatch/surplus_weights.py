"""Weights for the surplus function that know where on the feeder each house is."""

from torch import Tensor

from diffoid.grid.feeder import Feeder


def sensitivity_weights(feeder: Feeder) -> Tensor:
    """(H,) `surplus_weights` for the layer: what a kW at each house does to the voltage.

    Each is the largest rise that a kW from that inverter causes at any bus, with nothing else
    connected. They average 1, so c_R keeps its scale.
    """
    rise = feeder.voltage_sensitivity()[0].amax(0).clamp(min=0)
    if not rise.any():
        raise ValueError("no inverter raises any voltage, so sensitivities cannot weight them")
    return rise / rise.mean()
