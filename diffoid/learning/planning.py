"""What is known when a step is planned, and what its plan must keep."""

import math
from collections.abc import Collection
from dataclasses import dataclass
from typing import Self

from diffoid import _checks as checks
from diffoid import _defaults as defaults
from diffoid.data.history import History
from diffoid.dispatch.layer import OIDLayer
from diffoid.grid.feeder import Feeder
from diffoid.learning.examples import Examples, choose_loads
from diffoid.learning.forecasting.lags import horizon_hours


@dataclass(frozen=True, kw_only=True)
class Planning:
    """The choices that a model's folder records.

    Attributes:
        horizon: in hours. None is the paper's setting, an hour ahead.
        loads, known_ahead: as for `Examples.from_history`.
        risk, max_loading: as for `OIDLayer`.
        regulators: as the feeder was read, "frozen" or "live".
    """

    horizon: float | None = None
    loads: str = "measured"
    known_ahead: tuple[str, ...] = ()
    risk: str = "surplus"
    max_loading: float | None = None
    regulators: str = "frozen"

    @classmethod
    def of(
        cls,
        feeder: Feeder,
        *,
        horizon: str | float | None = None,
        loads: str | None = None,
        known_ahead: Collection[str] = (),
        risk: str | None = None,
        max_loading: float | None = None,
    ) -> Self:
        """A horizon brings the operator's defaults. An infinite `max_loading` ignores ratings."""
        if risk is None:
            risk = "surplus" if horizon is None else "voltage"
        checks.require_choice("risk", risk, defaults.RISKS)
        if max_loading is None and horizon is not None:
            max_loading = 1.0
        return cls(
            horizon=None if horizon is None else horizon_hours(horizon),
            loads=choose_loads(loads, horizon),
            known_ahead=(known_ahead,) if isinstance(known_ahead, str) else tuple(known_ahead),
            risk=risk,
            max_loading=None if max_loading == math.inf else max_loading,
            regulators=feeder.regulators,
        )

    def layer(self, feeder: Feeder) -> OIDLayer:
        return OIDLayer(feeder, on_failure="mask", risk=self.risk, max_loading=self.max_loading)

    def examples(self, history: History, feeder: Feeder) -> Examples:
        return Examples.from_history(
            history, feeder, horizon=self.horizon, loads=self.loads, known_ahead=self.known_ahead
        )
