"""The steps to plan, and the law of what may come in them."""

import math
import warnings
from dataclasses import dataclass
from typing import Protocol, Self

import torch
from torch import Tensor

from diffoid import _checks as checks
from diffoid._defaults import PAPER_SIGMA
from diffoid.data.correlation import sampling_correlation
from diffoid.data.history import History
from diffoid.data.spread import Spread
from diffoid.evaluation.policies import Prediction
from diffoid.evaluation.steps import Steps, steps_of
from diffoid.grid.distances import SparseCorrelation
from diffoid.grid.feeder import Feeder
from diffoid.risk.scenarios import draw_noise, sample_scenarios
from diffoid.studies.arguments import check_history, sigma_columns

# Quantiles say nothing of how loads move together. The errors of 17 measured homes' sum have 1.5
# to 2 times the variance of independent ones, which this gives.
_LOAD_CORRELATION = 0.05


class Outlook(Protocol):
    @property
    def steps(self) -> Steps:
        """If the forecast comes true."""

    @property
    def uncertain(self) -> Tensor:
        """(T,) bool, the steps in which something else may come."""

    @property
    def description(self) -> str:
        """Of the forecast's error, for a report."""

    def draw(self, rows: Tensor, count: int, generator: torch.Generator) -> Prediction:
        """The forecast of some steps, with `count` fresh scenarios of each."""


@dataclass(frozen=True, eq=False)
class GaussianOutlook:
    """The paper's truncated Gaussian errors of the sun, with the loads certain.

    Power that an inverter cannot deliver is not available, and nobody is paid to shed it. So the
    forecast and the draws stop at the rating.
    """

    steps: Steps
    sigma: Tensor  # (T, H) in kW
    correlation: Tensor | SparseCorrelation
    rating: Tensor
    description: str

    @classmethod
    def around(
        cls,
        feeder: Feeder,
        forecast: Steps,
        sigma: Tensor | float | None,
        correlation_length: float,
        device: torch.device,
    ) -> Self:
        """`sigma` is (T, H) in kW, or a share of the forecast; by default the paper's."""
        if isinstance(sigma, Tensor) and sigma.ndim:
            source = "from the sigma_ columns"
        else:
            share = PAPER_SIGMA if sigma is None else sigma
            sigma = checks.as_tensor("sigma", share, forecast.pv.device, minimum=0.0) * forecast.pv
            source = f"{100 * share:g}% of the forecast"
        forecast, rating = forecast.to(device), feeder.rating.to(device)
        return cls(
            steps_of(forecast.pv.minimum(rating), forecast.load_p, forecast.load_q),
            sigma.to(device),
            sampling_correlation(feeder, correlation_length, device),
            rating,
            f"truncated Gaussian, σ {source}, correlation length {correlation_length:g} m",
        )

    @property
    def uncertain(self) -> Tensor:
        return self.sigma.any(1)

    def draw(self, rows: Tensor, count: int, generator: torch.Generator) -> Prediction:
        forecast = self.steps.pv[rows]
        scenarios = sample_scenarios(
            forecast, self.sigma[rows], count, correlation=self.correlation, generator=generator
        )
        return {"forecast": forecast, "scenarios": scenarios.minimum(self.rating)}


@dataclass(frozen=True, eq=False)
class SpreadOutlook:
    """A file's ensemble or quantiles, of PV, of the loads or of both.

    Members are used as they are. Quantiles become draws by a Gaussian copula, with the feeder's
    correlation between inverters. PV that has no spread keeps the errors of `gaussian`.
    """

    gaussian: GaussianOutlook
    pv: Spread | None
    loads: Spread | None
    description: str

    @property
    def steps(self) -> Steps:
        return self.gaussian.steps

    @property
    def uncertain(self) -> Tensor:
        spreads = (spread.values for spread in (self.pv, self.loads) if spread)
        varies = [
            (values != values[:, :1]).any((1, 2)).to(self.steps.pv.device) for values in spreads
        ]
        return torch.stack(varies if self.pv else [*varies, self.gaussian.uncertain]).any(0)

    @property
    def members(self) -> int | None:
        """How many scenarios there are, if all come from one ensemble and none is drawn."""
        sizes = self._ensemble_sizes()
        is_whole = self.pv and len(sizes) == 1 + bool(self.loads) and len(set(sizes)) == 1
        return sizes[0] if is_whole else None

    def count(self, wanted: int) -> int:
        """The number of scenarios, near to `wanted`, in which each member weighs the same."""
        whole = math.lcm(*self._ensemble_sizes())
        return self.members or max(1, round(wanted / whole)) * whole

    def draw(self, rows: Tensor, count: int, generator: torch.Generator) -> Prediction:
        drawn = self.draw_unbounded(rows, count, generator)
        return drawn | {"scenarios": drawn["scenarios"].clamp(min=0).minimum(self.gaussian.rating)}

    def draw_unbounded(self, rows: Tensor, count: int, generator: torch.Generator) -> Prediction:
        """As `draw`, but the scenarios of PV may pass 0 and the rating."""
        steps, count = self.steps, self.count(count)
        forecast, load_p = steps.pv[rows], steps.load_p[rows]
        drawn = {"forecast": forecast}
        if self.pv is None:
            drawn = self.gaussian.draw(rows, count, generator)
        else:
            noise = draw_noise(forecast, 0.0, count, self.gaussian.correlation, generator)[2]
            drawn["scenarios"] = self.pv[rows.cpu()].scenarios(noise)
        if self.loads is None:
            return drawn
        shape = len(rows), count, 1 + load_p.shape[1]
        noise = torch.randn(shape, generator=generator, device=load_p.device, dtype=load_p.dtype)
        noise = (
            _LOAD_CORRELATION**0.5 * noise[..., :1]
            + (1 - _LOAD_CORRELATION) ** 0.5 * noise[..., 1:]
        )
        spread = self.loads[rows.cpu()]
        # A tail does not turn a load into a generator.
        active = spread.scenarios(noise).maximum(spread.values.to(noise).amin(1, True).clamp(max=0))
        ratio = (steps.load_q * steps.load_p).sum(0) / steps.load_p.square().sum(0).clamp(min=1e-30)
        return drawn | {"load_p_scenarios": active, "load_q_scenarios": active * ratio}

    def _ensemble_sizes(self) -> list[int]:
        return [s.values.shape[1] for s in (self.pv, self.loads) if s and s.levels is None]


def outlook_of(
    feeder: Feeder,
    forecast: History,
    share: float | None,
    correlation_length: float,
    device: torch.device,
) -> GaussianOutlook | SpreadOutlook:
    """What a file says may come. A `share` of the forecast as σ overrules its spread of PV."""
    check_history("forecast", forecast, feeder)
    pv, loads = forecast.pv_spread, forecast.load_spread
    if forecast.forecast is not None and not torch.equal(forecast.forecast, forecast.pv):
        warnings.warn(
            "the forecast_ columns are not used: here the pv_ columns are the forecast",
            stacklevel=1,
        )
    if pv and share is not None:
        warnings.warn(f"the spread of PV, {pv}, is not used, since --sigma is given", stacklevel=1)
        pv = None
    elif pv and forecast.sigma is not None:
        warnings.warn(f"the sigma_ columns are not used, since PV has {pv}", stacklevel=1)
    steps = steps_of(forecast.pv, forecast.load_p, forecast.load_q)
    columns = sigma_columns(forecast, share)
    sigma = share if columns is None else columns
    gaussian = GaussianOutlook.around(feeder, steps, sigma, correlation_length, device)
    if not (pv or loads):
        return gaussian
    words = f"PV: {pv or gaussian.description}"
    if pv and pv.levels is not None:
        words += f", correlation length {correlation_length:g} m"
    if loads:
        words += f". Loads: {loads}"
        words += "" if loads.levels is None else f", correlation {_LOAD_CORRELATION:g}"
    return SpreadOutlook(gaussian, pv, loads, words)
