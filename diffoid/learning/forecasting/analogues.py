"""Joint scenarios of PV and load from recent, like steps, through a model that can be trained."""

from typing import Any, NamedTuple, Self

import torch
from torch import Tensor, nn
from torch.nn.functional import embedding, softplus

from diffoid import _checks as checks
from diffoid._defaults import ANALOGUES
from diffoid.learning.examples import Examples
from diffoid.learning.forecasting.recent import Archive, Recent
from diffoid.learning.forecasting.series import FAR, Series

_FAR_FEATURE = 5.0  # standard deviations
_NEAR_HOURS = 6.0  # up to this horizon, the blend starts on the side of the errors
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
        result = {}
        for kind, network in self.networks.items():
            series, sizes, rows = getattr(recent.archive, kind), _SIZES[kind], recent.rows
            shift, spread = network(series.features[rows].to(network.centre.dtype)).unbind(-1)
            result[kind] = (
                series.reference[rows] + series.unit[rows] * sizes.error * shift,
                series.unit[rows] * (softplus(spread + _logit(sizes.error)) + sizes.least_spread),
            )
        return result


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
    """

    reads_recent = True

    def __init__(self, examples: Examples, *, hidden: int = 32, scenarios: int = ANALOGUES) -> None:
        super().__init__()
        checks.require_count("hidden", hidden, 0)
        checks.require_count("scenarios", scenarios)
        recent = getattr(examples, "recent", None)
        if recent is None or not len(recent):
            raise ValueError(
                "ScenarioForecaster needs examples from Examples.from_history with a horizon, and "
                "at least one"
            )
        archive, rows = recent.archive, recent.rows
        # Most plans are made by day, so its steps set the standard.
        bright = rows[archive.usable[rows] & (archive.pv.measured[rows].sum(1) > 0)]
        series = _series_of(archive)
        self._build(
            {kind: x.features[bright if len(bright) else rows] for kind, x in series.items()},
            hidden=hidden,
            scenarios=scenarios,
            **_identity(archive),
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
        names = ("hidden", "scenarios", "horizon", "step_hours", "feature_names")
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
    ) -> None:
        self.hidden, self.scenarios, self.feature_names = hidden, scenarios, feature_names
        self.horizon, self.step_hours = horizon, step_hours
        self.point = PointForecast(features, hidden)
        whole = torch.cat([x.mean(1) for x in features.values()], -1)
        self.head = _Regression(whole, 3 * len(features), 0)
        self.knobs = nn.Parameter(whole.new_zeros(len(features), 3))  # blend, scale and shift
        if horizon <= _NEAR_HOURS or "forecast_index" in feature_names["pv"]:
            self.knobs.data[:, 0] = 2 / KNOB_GAIN

    def forward(self, recent: Recent, scenarios: int | None = None) -> dict[str, Tensor]:
        """The layer's keywords for the steps of `examples.recent`, in kW and kvar.

        They are `forecast` (B, H) and `scenarios` (B, S, H), and where the loads are forecast
        also `load_p` and `load_q` (B, L) and their scenarios (B, S, L). A forecast is the mean of
        its scenarios, which are as many as it was made for unless `scenarios` says otherwise.
        """
        self._check(recent)
        series, rows = _series_of(recent.archive), recent.rows
        analogues, found = recent.analogues(scenarios or self.scenarios)
        # Steps share most of their analogues, and each is forecast once.
        distinct, places = torch.cat([rows[:, None], analogues], 1).unique(return_inverse=True)
        points = self.point(Recent(distinct, recent.archive))
        whole = torch.cat([x.features[rows].mean(1) for x in series.values()], -1)
        slopes = self.head(whole.to(self.knobs.dtype)).unflatten(1, self.knobs.shape)
        knobs = KNOB_GAIN * self.knobs + _SLOPE_GAIN * slopes
        drawn = {
            kind: _draw(series[kind], points[kind], distinct, places, found > 0, own, _SIZES[kind])
            for kind, own in zip(series, knobs.unbind(1), strict=True)
        }
        prediction = {"forecast": drawn["pv"].mean(1), "scenarios": drawn["pv"]}
        if "load" in drawn:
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
    series: Series,
    point: tuple[Tensor, Tensor],
    distinct: Tensor,
    places: Tensor,
    has_past: Tensor,
    knobs: Tensor,
    sizes: _Sizes,
) -> Tensor:
    """(B, S, C). `places` (B, 1 + S) finds each step, then its analogues, in `distinct`."""
    (centre, spread), now, then = point, places[:, :1], places[:, 1:]
    rows, has_past = distinct[now], has_past[:, None, None]
    blend, scale, shift = knobs[:, None, None].unbind(-1)
    blend, unit = torch.where(has_past, blend.sigmoid(), 1), series.unit[rows]
    errors = ((series.measured[distinct] - centre) / spread).clamp(-FAR, FAR)
    varying = embedding(then, errors) * (has_past * blend * spread[now])
    varying = varying.addcmul(embedding(then, series.index[distinct]), (1 - blend) * unit)
    level = blend * centre[now] + (1 - blend) * series.base[rows] + sizes.shift * shift * unit
    scale = scale.exp()
    scenarios = torch.addcmul(level + (1 - scale) * varying.mean(1, keepdim=True), scale, varying)
    return scenarios.clamp(
        series.lowest[rows].to(scale.dtype), series.highest[rows].to(scale.dtype)
    )


def _series_of(archive: Archive) -> dict[str, Series]:
    return {"pv": archive.pv} | ({} if archive.load is None else {"load": archive.load})


def _identity(archive: Archive) -> dict[str, Any]:
    return {
        "horizon": round(archive.source.horizon, 9),
        "step_hours": round(archive.source.history.step_hours, 9),
        "feature_names": {k: list(x.feature_names) for k, x in _series_of(archive).items()},
    }


def _logit(size: float) -> float:
    """Where the softplus gives `size`."""
    return float(torch.tensor(size, device="cpu").expm1().log())
