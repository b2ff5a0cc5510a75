"""The recent past of each step, and the steps in it that are like this one."""

from collections.abc import Callable, Collection
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from diffoid._record import Record
from diffoid.data.history import History
from diffoid.learning.forecasting.lags import Lags
from diffoid.learning.forecasting.series import FAR, Series, common_features, load_series, pv_series

ANALOGUE_DAYS = 45
_HANDICAPS = {0: 0, 1: 0, 2: 20}  # by hours off the time of day, the days that are added to an age


@dataclass(frozen=True, eq=False, kw_only=True)
class Source:
    """A history, of which only the `measured` (T,) steps count, and how to look back in it."""

    history: History
    measured: Tensor
    rating: Tensor
    horizon: float  # in hours
    known_ahead: Collection[str]
    loads: str


@dataclass(frozen=True, eq=False, kw_only=True)
class Archive:
    """A whole history on the G rows of `Lags`, which all its steps share.

    Attributes:
        load: None where the loads are not forecast.
        tangent, idle_q: (G, L); a load's reactive power is `idle_q + tangent * load_p`.
        usable: (G,) bool; the row was measured, and had a past to be forecast from.
        ages: (A,) in steps, of the candidates for an analogue, best first. None is younger than
            the horizon.
        source: what it was built from, so that it can be built again with some steps cut out.
    """

    pv: Series
    load: Series | None
    tangent: Tensor
    idle_q: Tensor
    usable: Tensor
    ages: Tensor
    source: Source

    def to(self, device: torch.device) -> Self:
        parts = {k: v for k, v in vars(self).items() if isinstance(v, Tensor | Series)}
        return replace(self, **{k: v.to(device) for k, v in parts.items()})  # type: ignore[arg-type]


@dataclass(frozen=True, eq=False)
class Recent(Record):
    """What a `ScenarioForecaster` reads for B steps: their `rows` (B,) in an archive."""

    rows: Tensor
    archive: Archive

    @classmethod
    def of(cls, source: Source) -> Self:
        """For every step of the history."""
        history = source.history
        lags = Lags(history, source.horizon, source.measured)
        common = common_features(history, lags, source.known_ahead)
        seen = lags.measured(history.pv[:, :1])
        tangent, idle_q = _reactive_parts(history, lags)
        forecasts_loads = source.loads == "forecast" and history.load_p.shape[1] > 0
        archive = Archive(
            pv=pv_series(history, source.rating, lags, common),
            load=load_series(history, lags, common) if forecasts_loads else None,
            tangent=tangent,
            idle_q=idle_q,
            usable=(seen + lags.most(seen, 14))[:, 0].isfinite(),
            ages=_candidate_ages(lags),
            source=replace(source, horizon=lags.lead * history.step_hours),
        )
        return cls(lags.rows, archive)

    @property
    def features(self) -> Tensor:
        """(B, H, F) for other forecasters: the PV's reference and unit in kW, and its features."""
        pv, rows = self.archive.pv, self.rows
        return torch.cat(
            [pv.reference[rows, :, None], pv.unit[rows, :, None], pv.features[rows]], 2
        )

    @property
    def is_daylight(self) -> Tensor:
        """(B,) bool, as far as the past can tell."""
        return self.archive.pv.reference[self.rows].sum(1) > 0

    @property
    def _batch(self) -> Tensor:
        return self.rows

    def _map(self, function: Callable[[Tensor], Tensor]) -> Self:
        rows, archive = function(self.rows), self.archive
        moved = rows.device != archive.ages.device
        return replace(self, rows=rows, archive=archive.to(rows.device) if moved else archive)

    def analogues(self, count: int) -> tuple[Tensor, Tensor]:
        """The rows (B, count) of the newest steps near this time of day, and how many (B,) differ.

        Where there are too few, they repeat. Where there is none, the rows mean nothing.
        """
        rows = self.rows[:, None] - self.archive.ages
        usable = (rows >= 0) & self.archive.usable[rows.clamp(min=0)]
        found = usable.sum(1).clamp(max=count)
        best_first = (~usable).byte().argsort(dim=1, stable=True)
        places = torch.arange(count, device=rows.device) % found.clamp(min=1)[:, None]
        return rows.gather(1, best_first.gather(1, places)).clamp(min=0), found

    def load_scenarios(self, load_p: Tensor, count: int) -> Tensor:
        """(B, count, L): the analogues' errors of the reference forecast, around `load_p`."""
        load, (then, found), now = self.archive.load, self.analogues(count), self.rows[:, None]
        assert load is not None
        errors = ((load.measured[then] - load.reference[then]) / load.unit[then]).clamp(-FAR, FAR)
        errors = torch.where(found[:, None, None] > 0, errors, 0)
        return (load_p[:, None] + load.unit[now] * errors).maximum(load.lowest[now])

    def loads(self, load_p: Tensor, scenarios: Tensor) -> dict[str, Tensor]:
        """The layer's four arguments for loads, from the active powers (B, L) and (B, S, L)."""
        tangent, idle_q = self.archive.tangent[self.rows], self.archive.idle_q[self.rows]
        return {
            "load_p": load_p,
            "load_q": idle_q + tangent * load_p,
            "load_p_scenarios": scenarios,
            "load_q_scenarios": torch.addcmul(idle_q[:, None], tangent[:, None], scenarios),
        }


def _candidate_ages(lags: Lags) -> Tensor:
    ranked = sorted(
        (day + _HANDICAPS[abs(hours)], lags.steps(24 * day + hours))
        for day in range(ANALOGUE_DAYS + 1)
        for hours in range(-2, 3)
    )
    return torch.tensor([age for _, age in ranked if age >= lags.lead], device="cpu")


def _reactive_parts(history: History, lags: Lags) -> tuple[Tensor, Tensor]:
    """Each load keeps the power factor of its last week."""
    p, q = lags.measured(history.load_p), lags.measured(history.load_q)
    mean_p, mean_q, square, product = (lags.latest(x, 7 * 24) for x in (p, q, p * p, p * q))
    tangent = torch.where(square > 1e-6, product / square, 0)
    return tangent, (mean_q - tangent * mean_p).nan_to_num()
