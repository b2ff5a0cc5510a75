"""What is known when a step is planned, and what its plan must keep."""

import math
import warnings
from collections.abc import Collection
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from diffoid import _checks as checks
from diffoid import _defaults as defaults
from diffoid.data.history import History
from diffoid.data.weights import NUMBERS
from diffoid.dispatch.base import Layer
from diffoid.dispatch.envelopes.firm import firm_limits
from diffoid.dispatch.envelopes.layer import EnvelopeLayer
from diffoid.dispatch.layer import OIDLayer
from diffoid.evaluation.prices import Prices, priced_weights
from diffoid.grid.feeder import Feeder
from diffoid.learning.examples import Examples, choose_loads
from diffoid.learning.forecasting.lags import horizon_hours


class Preset(NamedTuple):
    """The value of each setting that the user did not give."""

    risk: str
    max_loading: float
    regulators: str
    scenarios: int
    epochs: int
    patience: int  # epochs with no gain that end the training on the cost
    caution: float  # standard errors by which an epoch must beat the start

    @staticmethod
    def of(horizon: str | float | None, control: str | None = None) -> "Preset":
        """The paper's setting, unless a horizon or envelopes ask for an operator's."""
        return _PAPER if horizon is None and control != "envelopes" else _OPERATOR

    def choose(self, name: str, given: Any) -> Any:
        return getattr(self, name) if given is None else given


_PAPER = Preset("surplus", math.inf, "frozen", defaults.TRAINING_SCENARIOS, defaults.EPOCHS, 8, 0.0)
_OPERATOR = Preset("voltage", 1.0, "live", defaults.ANALOGUES, defaults.HORIZON_EPOCHS, 2, 1.0)


@dataclass(frozen=True, kw_only=True)
class Planning:
    """The choices that a model's folder records.

    Attributes:
        horizon: in hours. None is the paper's setting, an hour ahead.
        loads, known_ahead: as for `Examples.from_history`.
        risk, max_loading: as for `OIDLayer`.
        regulators: as the feeder was read, "frozen" or "live".
        control: "dispatch" for `OIDLayer`, or "envelopes" for `EnvelopeLayer`.
        sharing, min_export: as for `EnvelopeLayer`.
    """

    horizon: float | None = None
    loads: str = "measured"
    known_ahead: tuple[str, ...] = ()
    risk: str = "surplus"
    max_loading: float | None = None
    regulators: str = "frozen"
    control: str = "dispatch"
    sharing: str = "efficient"
    min_export: float = 0.0

    def __post_init__(self) -> None:
        checks.require_choice("risk", self.risk, defaults.RISKS)
        checks.require_choice("control", self.control, defaults.CONTROLS)
        checks.require_choice("sharing", self.sharing, defaults.SHARINGS)
        if not 0 <= self.min_export < math.inf:
            raise ValueError(f"min_export is {self.min_export}, but must be at least 0 kW")
        if self.control == "envelopes" and self.risk != "voltage":
            raise ValueError(
                "envelopes keep the CVaR of each voltage within its limit, and have no surplus "
                "risk; leave risk (--risk) out"
            )
        if self.control != "envelopes" and (self.sharing != "efficient" or self.min_export):
            name = "min_export (--min-export)" if self.min_export else "sharing (--sharing)"
            raise ValueError(
                f"{name} has no part in a dispatch; leave it out, or give --control envelopes"
            )

    @classmethod
    def of(
        cls,
        feeder: Feeder,
        *,
        horizon: str | float | None = None,
        loads: str | None = None,
        known_ahead: Collection[str] | None = None,
        risk: str | None = None,
        max_loading: float | None = None,
        control: str | None = None,
        sharing: str | None = None,
        min_export: float | None = None,
    ) -> Self:
        """What is None comes from the `Preset`. An infinite `max_loading` ignores ratings."""
        preset = Preset.of(horizon, control)
        max_loading = preset.choose("max_loading", max_loading)
        return cls(
            horizon=None if horizon is None else horizon_hours(horizon),
            loads=choose_loads(loads, horizon),
            known_ahead=(known_ahead,) if isinstance(known_ahead, str) else (*(known_ahead or ()),),
            risk=preset.choose("risk", risk),
            max_loading=None if max_loading == math.inf else _plain(max_loading),
            regulators=feeder.regulators,
            control=cls.control if control is None else control,
            sharing=cls.sharing if sharing is None else sharing,
            min_export=cls.min_export if min_export is None else _kw(min_export),
        )

    @property
    def preset(self) -> Preset:
        return Preset.of(self.horizon, self.control)

    def layer(self, feeder: Feeder) -> Layer:
        options: dict[str, Any] = {"on_failure": "mask", "max_loading": self.max_loading}
        if self.control == "envelopes":
            return EnvelopeLayer(feeder, sharing=self.sharing, **options)
        return OIDLayer(feeder, risk=self.risk, **options)

    def weights(self, prices: Prices) -> dict[str, float]:
        """The layer's, before any tuning."""
        if self.control == "envelopes":
            return NUMBERS["envelopes"] | {"min_export": self.min_export}
        return priced_weights(prices)

    def examples(self, history: History, feeder: Feeder) -> Examples:
        return Examples.from_history(
            history, feeder, horizon=self.horizon, loads=self.loads, known_ahead=self.known_ahead
        )

    def fallback(self, feeder: Feeder, load_p: Tensor, load_q: Tensor) -> Tensor:
        """(H,) in kW: the firm limits, with each load at the lightest of these (T, L)."""
        lightest = load_p.argmin(0, keepdim=True)
        loads = [load.gather(0, lightest)[0].double() for load in (load_p, load_q)]
        sharing = "proportional" if self.sharing == "proportional" else "equal"
        try:
            return firm_limits(feeder, *loads, sharing=sharing, max_loading=self.max_loading)
        except checks.SolveError as error:
            warnings.warn(f"the fallback is no export at all, since {error}", stacklevel=2)
            return loads[0].new_zeros(len(feeder.inverter_names))


def _plain(number: Any) -> Any:
    """JSON takes no NumPy number."""
    return number.item() if hasattr(number, "item") else number


def _kw(min_export: float) -> float:
    tensor = checks.as_tensor("min_export", min_export, torch.device("cpu"), minimum=0.0)
    if tensor.numel() != 1:
        raise ValueError(f"min_export has shape {tuple(tensor.shape)}, but must be one number")
    return tensor.item()
