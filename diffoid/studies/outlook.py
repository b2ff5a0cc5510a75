"""The steps to plan, and the law of what may come in them."""

import warnings
from dataclasses import dataclass
from typing import Protocol, Self

import torch
from torch import Tensor

from diffoid import _checks as checks
from diffoid._defaults import PAPER_SIGMA
from diffoid.data.correlation import sampling_correlation
from diffoid.data.history import History
from diffoid.evaluation.policies import Prediction
from diffoid.evaluation.steps import Steps, steps_of
from diffoid.grid.distances import SparseCorrelation
from diffoid.grid.feeder import Feeder
from diffoid.risk.scenarios import sample_scenarios
from diffoid.studies.arguments import check_history, sigma_columns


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

    @classmethod
    def of_file(
        cls,
        feeder: Feeder,
        forecast: History,
        share: float | None,
        correlation_length: float,
        device: torch.device,
    ) -> Self:
        check_history("forecast", forecast, feeder)
        if forecast.forecast is not None:
            warnings.warn(
                "the forecast_ columns are not used: here the pv_ columns are the forecast",
                stacklevel=1,
            )
        steps = steps_of(forecast.pv, forecast.load_p, forecast.load_q)
        columns = sigma_columns(forecast, share)
        sigma = share if columns is None else columns
        return cls.around(feeder, steps, sigma, correlation_length, device)

    @property
    def uncertain(self) -> Tensor:
        return self.sigma.any(1)

    def draw(self, rows: Tensor, count: int, generator: torch.Generator) -> Prediction:
        forecast = self.steps.pv[rows]
        scenarios = sample_scenarios(
            forecast, self.sigma[rows], count, correlation=self.correlation, generator=generator
        )
        return {"forecast": forecast, "scenarios": scenarios.minimum(self.rating)}
