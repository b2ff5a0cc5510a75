"""Joint scenarios of PV and load from recent, like steps, through a model that can be trained."""

import copy
import math
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor, nn
from torch.nn.functional import embedding, softplus

from diffoid import _checks as checks
from diffoid._defaults import ANALOGUES
from diffoid.evaluation.sample import affordable, evenly
from diffoid.learning.examples import Examples
from diffoid.learning.forecasting.recent import Archive, Recent
from diffoid.learning.forecasting.series import FAR, Known, Series

STANDARD_STEPS = 40_000  # the most that set the features' centres and widths
_FAR_FEATURE = 5.0  # standard deviations
NEAR_HOURS = 6.0  # up to this horizon, the blend starts on the side of the errors
# Adam takes equal strides in all parameters. The few that act on every step should move fastest.
KNOB_GAIN, _SLOPE_GAIN = 15.0, 0.5


class _Sizes(NamedTuple):
    """In a series' own unit: a typical error, the smallest spread, and a typical shift."""

    error: float
    least_spread: float
    shift: float


_SIZES = {"pv": _Sizes(0.15, 0.01, 0.05), "load": _Sizes(1.0, 0.05, 0.3)}


class _Regression(nn.Module):
    """A linear map of standardised features, and a hidden layer beside it. It starts at 0."""

    centre: Tensor
    width: Tensor

    def __init__(self, features: Tensor, outputs: int, hidden: int) -> None:
        super().__init__()
        features, device = features.flatten(0, -2), features.device
        width = features.std(0, correction=0)
        self.register_buffer("centre", features.mean(0))
        self.register_buffer("width", torch.where(width > 1e-6, width, 1))
        self.linear = nn.Linear(len(width), outputs, device=device)
        self.hidden = nn.Linear(len(width), hidden, device=device) if hidden else None
        self.output = nn.Parameter(features.new_zeros(hidden, outputs))
        nn.init.zeros_(self.linear.weight)
        nn.init.zeros_(self.linear.bias)

    def forward(self, features: Tensor) -> Tensor:
        features = features.to(self.centre.dtype, memory_format=torch.contiguous_format)
        inputs = ((features - self.centre) / self.width).clamp_(-_FAR_FEATURE, _FAR_FEATURE)
        if self.hidden is None:
            return self.linear(inputs)
        return self.linear(inputs) + nn.functional.silu(self.hidden(inputs)) @ self.output


class PointForecast(nn.Module):
    """The centre and the spread of each power. All inverters share a network, as do all loads."""

    def __init__(self, features: dict[str, Tensor], hidden: int) -> None:
        super().__init__()
        self.networks = nn.ModuleDict({k: _Regression(x, 2, hidden) for k, x in features.items()})

    def forward(self, recent: Recent) -> dict[str, tuple[Tensor, Tensor]]:
        """For "pv" and any "load", two tensors (B, C) in kW."""
        return {kind: self._of(kind, powers) for kind, powers in recent.powers.items()}

    def analogues(self, kind: str, archive: Archive, rows: Tensor) -> tuple[Tensor, Tensor]:
        """The errors and the indices (B, S, C) in `rows` (B, S).

        Steps share most of their analogues, and each is forecast once: in this call while the
        network is being trained, and else for as long as its parameters stay the same.
        """
        network, series = self.networks[kind], archive.series[kind]
        parameters = list(network.parameters())
        is_traced = not all(isinstance(parameter, nn.Parameter) for parameter in parameters)
        if is_traced or (torch.is_grad_enabled() and any(p.requires_grad for p in parameters)):
            distinct, rows = rows.unique(return_inverse=True)
            table = self._errors(kind, series, distinct)
        else:
            key = torch.cat([x.detach().flatten() for x in (*parameters, *network.buffers())])
            table = archive.kept(
                kind, key, lambda: partial(copy.deepcopy(self)._errors, kind, series)
            ).table(rows)
        errors, index = embedding(rows, table).chunk(2, 2)
        return errors, index

    def _of(self, kind: str, powers: Known) -> tuple[Tensor, Tensor]:
        network, sizes = self.networks[kind], _SIZES[kind]
        shift, spread = network(powers.features).unbind(-1)
        return (
            powers.reference + powers.unit * sizes.error * shift,
            powers.unit * (softplus(spread + _logit(sizes.error)) + sizes.least_spread),
        )

    def _errors(self, kind: str, series: Series, rows: Tensor) -> Tensor:
        centre, spread = self._of(kind, powers := series(rows))
        return torch.cat([((powers.measured - centre) / spread).clamp(-FAR, FAR), powers.index], 1)


class ScenarioForecaster(nn.Module):
    """Joint scenarios of PV and load, one for each recent step near the same time of day.

    An analogue gives a scenario in two ways. Its *error*, in units of its own forecast spread, is
    added to the forecast now (filtered historical simulation). Its *index*, for PV the clear-sky
    index, is taken as it was. The first is right an hour ahead, and the second gains a day ahead.
    The forecast, the blend of the two, and a scale and a shift of the result are all trained. As
    the analogues are always the newest, the scenarios follow the season with no new training.

    Args:
        examples: the training days, from `Examples.from_history` with a horizon. They set the
            features' centres and widths.
        hidden: the units of the forecast's hidden layer; 0 makes it linear.
        scenarios: for each step.
        measured_every: one scenario in so many has its analogue's loads just as they were measured,
            in case a spell of high loads ends. 0 is none. The commands give envelopes 6.
    """

    reads_recent = True

    def __init__(
        self,
        examples: Examples,
        *,
        hidden: int = 32,
        scenarios: int = ANALOGUES,
        measured_every: int = 0,
    ) -> None:
        super().__init__()
        checks.require_count("hidden", hidden, 0)
        checks.require_count("measured_every", measured_every, 0)
        checks.require_count("scenarios", scenarios)
        recent = getattr(examples, "recent", None)
        if recent is None or not len(recent):
            raise ValueError(
                "ScenarioForecaster needs examples from Examples.from_history with a horizon, and "
                "at least one"
            )
        # Most plans are made by day, so its steps set the standard.
        bright = recent[recent.archive.usable[recent.rows] & (examples.pv.sum(1) > 0)]
        standard = evenly(
            bright if len(bright) else recent, affordable(STANDARD_STEPS, examples.pv.shape[1])
        )
        self._build(
            {kind: powers.features for kind, powers in standard.powers.items()},
            hidden=hidden,
            scenarios=scenarios,
            measured_every=measured_every,
            **_identity(recent.archive),
        )

    @classmethod
    def _blank(cls, **settings: Any) -> Self:
        """One that can take the state of another whose `_settings` these are."""
        blank = cls.__new__(cls)
        nn.Module.__init__(blank)
        names = settings["feature_names"]
        blank._build({k: torch.zeros(1, 1, len(x)) for k, x in names.items()}, **settings)
        return blank

    def _settings(self) -> dict[str, Any]:
        names = ("hidden", "scenarios", "horizon", "step_hours", "feature_names", "measured_every")
        return {name: getattr(self, name) for name in names}

    def _build(
        self,
        features: dict[str, Tensor],
        *,
        hidden: int,
        scenarios: int,
        horizon: float,
        step_hours: float,
        feature_names: dict[str, list[str]],
        measured_every: int = 0,
    ) -> None:
        self.hidden, self.scenarios, self.feature_names = hidden, scenarios, feature_names
        self.horizon, self.step_hours, self.measured_every = horizon, step_hours, measured_every
        self.point = PointForecast(features, hidden)
        whole = torch.cat([x.mean(1) for x in features.values()], -1)
        self.head = _Regression(whole, 3 * len(features), 0)
        self.knobs = nn.Parameter(whole.new_zeros(len(features), 3))  # blend, scale and shift
        if horizon <= NEAR_HOURS or "forecast_index" in feature_names["pv"]:
            self.knobs.data[:, 0] = 2 / KNOB_GAIN

    def forward(self, recent: Recent, scenarios: int | None = None) -> dict[str, Tensor]:
        """The layer's keywords for the steps of `examples.recent`, in kW and kvar.

        They are `forecast` (B, H) and `scenarios` (B, S, H), and where the loads are forecast
        also `load_p` and `load_q` (B, L) and their scenarios (B, S, L). A forecast is the mean of
        its scenarios, which are as many as it was made for unless `scenarios` says otherwise.
        """
        self._check(recent)
        analogues, found = recent.analogues(scenarios or self.scenarios)
        whole = torch.cat([powers.features.mean(1) for powers in recent.powers.values()], -1)
        knobs = KNOB_GAIN * self.knobs + _SLOPE_GAIN * self.head(whole).unflatten(
            1, self.knobs.shape
        )
        drawn = {}
        for (kind, point), own in zip(self.point(recent).items(), knobs.unbind(1), strict=True):
            past = self.point.analogues(kind, recent.archive, analogues)
            drawn[kind] = _draw(recent.powers[kind], point, past, found > 0, own, _SIZES[kind])
        prediction = {"forecast": drawn["pv"].mean(1), "scenarios": drawn["pv"]}
        if "load" in drawn:
            if self.measured_every:
                some = slice(None), slice(None, None, self.measured_every)
                measured, loads = recent.measured_loads(analogues[some]), drawn["load"].clone()
                loads[some] = measured.where(found[:, None, None] > 0, drawn["load"][some])
                drawn["load"] = loads
            prediction |= recent.loads(drawn["load"].mean(1), drawn["load"])
        return prediction

    def _groups(self, rate: float) -> list[dict[str, Any]]:
        """For an optimiser, once the point forecast is fitted.

        The errors of a long horizon hang together over a day, so a year holds few that differ.
        The more parameters a part has, the more slowly it must then learn, or it overfits.
        """
        pace = min(1.0, 1 / self.horizon)
        parts = (
            ([self.knobs], 1.0),
            (self.head.parameters(), pace**0.5),
            (self.point.parameters(), pace),
        )
        return [
            {"params": [p for p in part if p.requires_grad], "lr": rate * share}
            for part, share in parts
        ]

    @contextmanager
    def _fixing_point(self, archive: Archive) -> Iterator[None]:
        """Holds the point forecast where a gradient through every analogue's is not worth its time.

        That is at a long horizon, where it may hardly move, and where their features are not kept.
        """
        is_free = self.horizon <= NEAR_HOURS and all(x.is_kept for x in archive.series.values())
        fixed = [p for p in self.point.parameters() if p.requires_grad and not is_free]
        try:
            for parameter in fixed:
                parameter.requires_grad_(False)
            yield
        finally:
            for parameter in fixed:
                parameter.requires_grad_()

    def _check(self, recent: object) -> None:
        if not isinstance(recent, Recent):
            raise ValueError(
                f"a ScenarioForecaster takes examples.recent, not a {type(recent).__name__}; make "
                f"the examples with horizon={self.horizon:g}"
            )
        for name, value in _identity(recent.archive).items():
            if value != getattr(self, name):
                raise ValueError(
                    f"the examples differ in {name} from those that the forecaster was trained "
                    "on; make them with the same horizon, loads, step length and columns"
                )


def _draw(
    now: Known,
    point: tuple[Tensor, Tensor],
    past: tuple[Tensor, Tensor],
    has_past: Tensor,
    knobs: Tensor,
    sizes: _Sizes,
) -> Tensor:
    """(B, S, C) from the centre and the spread (B, C), and the analogues' errors and indices."""
    (centre, spread), (errors, index), has_past = point, past, has_past[:, None]
    blend, scale, shift = knobs[:, None].unbind(-1)
    blend, scale = torch.where(has_past, blend.sigmoid(), 1), scale.exp()
    varying = errors * (has_past * blend * spread)[:, None]
    varying = varying.addcmul(index, ((1 - blend) * now.unit)[:, None])
    level = blend * centre + (1 - blend) * now.base + sizes.shift * shift * now.unit
    level = level + (1 - scale) * varying.mean(1)
    scenarios = torch.addcmul(level[:, None], scale[:, None], varying)
    return scenarios.clamp(*(end[:, None].to(scale.dtype) for end in (now.lowest, now.highest)))


def _identity(archive: Archive) -> dict[str, Any]:
    step_hours = float(archive.history.step_hours)
    return {
        "horizon": round(archive.lags.lead * step_hours, 9),
        "step_hours": round(step_hours, 9),
        "feature_names": {kind: list(x.feature_names) for kind, x in archive.series.items()},
    }


def _logit(size: float) -> float:
    """Where the softplus gives `size`."""
    return math.log(math.expm1(size))
