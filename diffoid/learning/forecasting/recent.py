"""The one source of what was known at a step: its features, its loads, and the steps like it."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import torch
from torch import Tensor

from diffoid._record import Record
from diffoid.data.history import History
from diffoid.learning.forecasting.features import HourAhead
from diffoid.learning.forecasting.lags import Kept, Lags, Signal
from diffoid.learning.forecasting.series import (
    FAR,
    Known,
    LoadSeries,
    PVSeries,
    Series,
    common_features,
)

ANALOGUE_DAYS = 45
_HANDICAPS = {0: 0, 1: 0, 2: 20}  # by hours off the time of day, the days that are added to an age


@dataclass(frozen=True, eq=False, kw_only=True)
class Archive:
    """A history, and how to look back in it. Its steps share it, and it is built as they need it.

    Attributes:
        measured: (T,) bool, the steps that may be looked back on.
        horizon, known_ahead, loads: as for `Examples.from_history`.
    """

    history: History
    measured: Tensor
    rating: Tensor
    horizon: float | None
    known_ahead: tuple[str, ...]
    loads: str
    device: torch.device
    _moved: dict[torch.device, "Archive"] = field(default_factory=dict, init=False)
    _kept: dict[str, tuple[Tensor, Kept]] = field(default_factory=dict, init=False)

    def __post_init__(self) -> None:
        if unknown := [name for name in self.known_ahead if name not in self.history.extra_names]:
            raise ValueError(
                f"{unknown[0]!r} is said to be known ahead, but the history's further columns are "
                f"{list(self.history.extra_names)}"
            )

    def to(self, device: torch.device) -> "Archive":
        if device != self.device and device not in self._moved:
            self._moved[device] = replace(self, device=device)
        return self._moved.get(device, self)

    @cached_property
    def lags(self) -> Lags:
        hours = self.horizon or max(1.0, self.history.step_hours)
        return Lags(self.history, hours, self.measured, self.device)

    @property
    def has_loads(self) -> bool:
        """Whether there are loads to forecast."""
        return self.loads == "forecast" and self.history.load_p.shape[1] > 0

    @cached_property
    @torch.inference_mode(False)
    def series(self) -> dict[str, Series]:
        """For "pv", and for "load" where that is forecast."""
        history, lags = self.history, self.lags
        if self.horizon is None:
            return {"pv": HourAhead(history, self.rating, lags, self.known_ahead)}
        common = common_features(history, lags, self.known_ahead)
        loads = {"load": LoadSeries(history, lags, common)} if self.has_loads else {}
        return {"pv": PVSeries(history, self.rating, lags, common), **loads}

    @cached_property
    def usable(self) -> Tensor:
        """(G,) bool; the row was measured, and had a past to be forecast from."""
        lags, seen = self.lags, self.lags.measured(self.history.pv[:, :1])
        return lags.stored(lambda rows: seen(rows) + lags.extreme(seen, rows, 14)).known[:-1]

    @cached_property
    def ages(self) -> Tensor:
        """(A,) in steps, of the candidates for an analogue, best first. All are a horizon old."""
        ranked = sorted(
            (day + _HANDICAPS[abs(hours)], self.lags.steps(24 * day + hours))
            for day in range(ANALOGUE_DAYS + 1)
            for hours in range(-2, 3)
        )
        return torch.tensor([age for _, age in ranked if age >= self.lags.lead], device=self.device)

    def newest_loads(self) -> list[Tensor]:
        """(T, L) twice: the loads by persistence. A step with no past is planned for none."""
        lags, planned = self.lags, []
        look = lags.newest if self.horizon else lags.latest
        for load in map(lags.measured, (self.history.load_p, self.history.load_q)):
            parts = [look(load, rows).nan_to_num() for rows in lags.rows.split(lags.block)]
            planned.append(torch.cat(parts).double())
        return planned

    def kept(self, name: str, key: Tensor, make: Callable[[], Signal]) -> Kept:
        """The rows of the signal from `make`, which last for as long as `key` stays the same."""
        old = self._kept[name][0] if name in self._kept else None
        if old is None or old.dtype != key.dtype or not torch.equal(old, key):
            self._kept[name] = key, Kept(make(), self.lags)
        return self._kept[name][1]


@dataclass(frozen=True, eq=False)
class Recent(Record):
    """What a forecaster may read for B steps: their `rows` (B,) on an archive's grid."""

    rows: Tensor
    archive: Archive

    @cached_property
    def powers(self) -> dict[str, Known]:
        return {kind: series(self.rows) for kind, series in self.archive.series.items()}

    @property
    def features(self) -> Tensor:
        """(B, H, F): the PV's reference and unit in kW, and its features."""
        pv = self.archive.series["pv"](self.rows)
        return torch.cat([pv.reference[..., None], pv.unit[..., None], pv.features], 2)

    def sun(self) -> tuple[Tensor, Tensor]:
        """(B,) twice, in kW: the whole feeder's reference forecast, and its clear sky."""
        blocks = map(self.archive.series["pv"], self.rows.split(self.archive.lags.block))
        totals = torch.cat([torch.stack([pv.reference, pv.unit]).sum(2) for pv in blocks], 1)
        return totals[0], totals[1]

    @property
    def _batch(self) -> Tensor:
        return self.rows

    def __getitem__(self, index: Any) -> Self:
        return self._map(lambda rows: rows[index])

    def _map(self, function: Callable[[Tensor], Tensor]) -> Self:
        rows = function(self.rows)
        return replace(self, rows=rows, archive=self.archive.to(rows.device))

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
        series, now = self.archive.series["load"], self.powers["load"]
        kept = self.archive.kept("reference", self.rows[:0], lambda: series.errors)
        then, found = self.analogues(count)
        errors = torch.where(found[:, None, None] > 0, kept(then), 0).clamp(-FAR, FAR)
        return (load_p[:, None] + now.unit[:, None] * errors).maximum(now.lowest[:, None])

    def measured_loads(self, rows: Tensor) -> Tensor:
        """(..., L) in kW, in some `rows` (...) of `analogues`."""
        return self._load_series.measured(rows)

    def loads(self, load_p: Tensor, scenarios: Tensor) -> dict[str, Tensor]:
        """The layer's four arguments for loads, from the active powers (B, L) and (B, S, L)."""
        idle, tangent = self.reactive
        return {
            "load_p": load_p,
            "load_q": idle + tangent * load_p,
            "load_p_scenarios": scenarios,
            "load_q_scenarios": torch.addcmul(idle[:, None], tangent[:, None], scenarios),
        }

    @cached_property
    def reactive(self) -> tuple[Tensor, Tensor]:
        idle, tangent = self._load_series.reactive(self.rows).unbind(1)
        return idle, tangent

    @property
    def _load_series(self) -> LoadSeries:
        series = self.archive.series["load"]
        assert isinstance(series, LoadSeries)
        return series
