"""Whether real inverters, which answer late, settle on their curves or oscillate about them.

Every `delay` seconds, each moves the share a = 1 - 10^(-delay / response time) of the way to what
its curve asks at the voltage that it last read. With the network's sensitivities S and the curves'
slopes -D, an error in power is multiplied by 1 - a - a D S at each update. It dies away while the
eigenvalues of S D a / (2 - a) stay below 1, or a little less where they are complex.
"""

import math
from dataclasses import dataclass

import numpy as np
import torch
from scipy.sparse.linalg import LinearOperator, eigs
from torch import Tensor

from diffoid.grid.control.curves import Curves, steepest_slope
from diffoid.grid.control.response import VoltageResponse
from diffoid.grid.control.sites import Sites
from diffoid.grid.flow import OperatingPoint
from diffoid.grid.network import Network

_DENSE = 200  # inverters; beyond, ARPACK finds the largest eigenvalues alone
_EIGENVALUES = 4
_POWER_ITERATIONS = 8
_MOST_REACTIVE = 0.6  # of the rating: the most that a standard's curve asks for


@dataclass(frozen=True, kw_only=True)
class Stability:
    """The result of `Feeder.stability`, for the worst case: all on their steepest slopes at once.

    Attributes:
        loop_gain: the curves' steepness over the most at which the inverters still settle.
        inverter: the one whose voltage would swing the most, or None if no curve has a slope.
        delay: the seconds from reading a voltage to acting on it, as given.
    """

    loop_gain: float
    inverter: str | None
    delay: float

    @property
    def oscillates(self) -> bool:
        return self.loop_gain >= 1

    def __str__(self) -> str:
        gain = f"the loop gain is {self.loop_gain:.2f} with a delay of {self.delay:g} s"
        if not self.oscillates:
            return f"the inverters settle: {gain}, and they would oscillate from 1"
        return (
            f"the inverters can oscillate, most at {self.inverter!r}: {gain}; make the slopes "
            f"or the response times more than {self.loop_gain:.2f} times as long"
        )


def loop_gain(network: Network, sites: Sites, curves: Curves, delay: float) -> tuple[Tensor, int]:
    """The loop gain at the feeder's voltages with nothing connected, and who swings the most.

    Its gradient in the curves is that of a few power iterations, which is close enough to steer by.
    """
    if isinstance(delay, bool) or not isinstance(delay, int | float) or not 0 < delay < math.inf:
        raise ValueError(f"delay is {delay!r}, but must be a positive number of seconds")
    reach = 1 - 10 ** (-delay / curves.response_time.to(sites.rating))
    slopes = _slopes(curves, reach / (2 - reach), sites)
    if not slopes.any():
        return slopes.new_zeros(()), -1
    idle = torch.zeros_like(network.fixed_injection[None])
    grid = VoltageResponse(OperatingPoint(network, idle, idle[:, 0]), sites)

    def around(voltages: Tensor) -> Tensor:
        return grid.rise((slopes * voltages[:, None])[None], 1.0)[0]

    @torch.no_grad()
    def loop(columns: np.ndarray) -> np.ndarray:
        return around(slopes.new_tensor(np.array(columns.T, ndmin=2))).T.cpu().numpy()

    size = len(sites.rating)
    if size <= _DENSE:
        values, modes = np.linalg.eig(loop(np.eye(size)))
    else:
        operator = LinearOperator((size, size), loop, dtype=float)
        values, modes = eigs(operator, _EIGENVALUES, v0=np.ones(size), tol=1e-6)
    gains = _gains(values, float(reach.max()))
    gain, mode = slopes.new_tensor(gains.max()), modes[:, gains.argmax()]
    worst = int(np.abs(mode).argmax())
    if slopes.requires_grad and gain > 0:
        voltages = slopes.new_tensor((mode / mode[worst]).real)[None]
        for _ in range(_POWER_ITERATIONS):
            voltages = around(voltages / voltages.norm())
        gain = gain * (voltages.norm() / voltages.norm().detach())
    return gain, worst


def _slopes(curves: Curves, weights: Tensor, sites: Sites) -> Tensor:
    """(2, H): the kW and kvar that a pu takes away at most, times each curve's weight (..., 2)."""
    active = reactive = torch.zeros_like(sites.rating)
    if curves.volt_watt is not None:
        active = active + weights[..., 0] * steepest_slope(curves.volt_watt.to(weights))
    if curves.volt_var is not None:
        points = curves.volt_var.to(weights)
        reactive = reactive + weights[..., 1] * steepest_slope(points)
        # At the rating, each kvar that is absorbed pushes out |q| / p kW as well.
        most = (-points[..., -1, 1]).minimum(curves.max_reactive.to(points))
        most = most.clamp(0, _MOST_REACTIVE)
        names = [curves.priority] if isinstance(curves.priority, str) else curves.priority
        yields = points.new_tensor([name == "reactive" for name in names])
        active = active.maximum(yields * reactive * most / (1 - most**2).sqrt())
    return torch.stack([active, reactive]) * sites.rating * sites.connected


def _gains(values: np.ndarray, reach: float) -> np.ndarray:
    """For each eigenvalue, 1 over the factor on it at which the update stops contracting."""
    along, kept = (1 - reach) * values.real, reach * (2 - reach)
    with np.errstate(invalid="ignore", divide="ignore"):
        gains = (
            (2 - reach) * abs(values) ** 2 / (along + np.sqrt(along**2 + kept * abs(values) ** 2))
        )
    return np.nan_to_num(gains, nan=0.0)
