"""A linear and a small neural forecaster, and their file."""

import copy
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import softplus

from diffoid import _checks as checks
from diffoid._files import PathLike
from diffoid.evaluation.sample import affordable, evenly
from diffoid.learning import storage
from diffoid.learning.examples import Examples
from diffoid.learning.forecasting.analogues import KNOB_GAIN, STANDARD_STEPS, ScenarioForecaster
from diffoid.learning.forecasting.sampling import Loadings

_FACTORS = 3
_FIRST_SPREAD = -2.0  # before the softplus: 13% of the scale
_LEAST_SPREAD = 0.005  # of the scale
_FAR = 5.0  # standard deviations; a feature further out says no more


class Forecast(NamedTuple):
    """`mean` and `sigma` (..., H) in kW, and the errors' `correlation` (H, H)."""

    mean: Tensor
    sigma: Tensor
    correlation: Any


class _Forecaster(nn.Module):
    """Corrects the reference forecast of each home, and gives its spread, in units of clear sky.

    The homes share one `body`, and each has its own offsets. It starts at the reference.
    """

    centre: Tensor
    width: Tensor
    _has_loadings = True

    def __init__(self, examples: Examples) -> None:
        super().__init__()
        if examples.feature_names[:2] != ("reference", "scale") or not len(examples):
            raise ValueError(
                f"{type(self).__name__} needs examples from Examples.from_history, and at least "
                "one; for features of your own, write a torch.nn.Module"
            )
        self.feature_names = examples.feature_names
        features = evenly(examples, affordable(STANDARD_STEPS, examples.pv.shape[1])).features
        values, light = features.float()[..., 2:], features[..., 0] > 0
        values = values[light] if light.any() else values.flatten(0, 1)
        width = values.std(0, correction=0)
        self.register_buffer("centre", values.mean(0))
        self.register_buffer("width", torch.where(width > 1e-6, width, 1))
        houses = features.shape[1]
        self.offsets = nn.Parameter(values.new_zeros(houses, 2))
        # One factor that all share, and smooth ones along the order of the homes.
        place = (torch.arange(houses, device=values.device)[:, None] + 0.5) / houses
        waves = torch.cos(torch.pi * place * torch.arange(_FACTORS, device=values.device))
        self.loadings = nn.Parameter(waves * values.new_tensor([2.0] + [0.3] * (_FACTORS - 1)))
        self.linear = _zeroed(nn.Linear(values.shape[-1], 2, device=values.device))

    def body(self, inputs: Tensor) -> Tensor:
        return self.linear(inputs)

    def forward(self, features: Tensor, dense: bool = True) -> Forecast:
        """`features` is (..., H, F), from `Examples.from_history` with the same columns.

        Args:
            dense: False leaves the correlation in a thin form, for diffoid's own use.
        """
        expected = (len(self.offsets), len(self.feature_names))
        if features.shape[-2:] != expected:
            raise ValueError(
                f"features has shape {tuple(features.shape)}, but this forecaster takes (..., "
                f"{expected[0]}, {expected[1]}); use the feeder and the columns it was trained on"
            )
        features = features.to(self.centre.dtype)
        reference, scale = features[..., 0], features[..., 1]
        inputs = ((features[..., 2:] - self.centre) / self.width).clamp(-_FAR, _FAR)
        shift, spread = (self.body(inputs) + self.offsets).unbind(-1)
        mean = scale * softplus(reference / scale + 0.1 * shift, beta=50)
        sigma = scale * (softplus(spread + _FIRST_SPREAD) + _LEAST_SPREAD)
        correlation = Loadings(self.loadings)
        return Forecast(mean, sigma, correlation.dense() if dense else correlation)


class LinearForecaster(_Forecaster):
    """A mean and a spread that are linear in the features, before they are made positive.

    Args:
        examples: the training days, which set the features' centres and widths.
    """


class NeuralForecaster(_Forecaster):
    """The linear forecaster plus a network of two hidden layers.

    Args:
        examples: the training days, which set the features' centres and widths.
        hidden: the units in each layer.
    """

    def __init__(self, examples: Examples, *, hidden: int = 32) -> None:
        checks.require_count("hidden", hidden)
        super().__init__(examples)
        self.hidden, device = hidden, self.centre.device
        self.network = nn.Sequential(
            nn.Linear(len(self.centre), hidden, device=device),
            nn.SiLU(),
            nn.Linear(hidden, hidden, device=device),
            nn.SiLU(),
            _zeroed(nn.Linear(hidden, 2, device=device)),
        )

    def body(self, inputs: Tensor) -> Tensor:
        return self.linear(inputs) + self.network(inputs)


class Rescaled(nn.Module):
    """A fixed forecaster of a law, with one scale and one shift of its scenarios to train."""

    _has_loadings = True

    def __init__(self, forecaster: nn.Module) -> None:
        super().__init__()
        self.forecaster = copy.deepcopy(forecaster).requires_grad_(False)
        self.knobs = nn.Parameter(next(forecaster.parameters()).new_zeros(2))

    def forward(self, features: Tensor, dense: bool = True) -> Forecast:
        mean, sigma, correlation = self.forecaster(features, dense)
        scale, shift = KNOB_GAIN * self.knobs
        return Forecast((mean + shift * sigma).clamp(min=0), scale.exp() * sigma, correlation)


def with_only_knobs(forecaster: nn.Module) -> nn.Module:
    """A copy in which training moves only a few numbers that act alike on every step."""
    if not isinstance(forecaster, ScenarioForecaster):
        return Rescaled(forecaster)
    fixed = copy.deepcopy(forecaster).requires_grad_(False)
    fixed.knobs.requires_grad_()
    return fixed


def _zeroed(layer: nn.Linear) -> nn.Linear:
    nn.init.zeros_(layer.weight)
    nn.init.zeros_(layer.bias)
    return layer


FORECASTERS = {"linear": LinearForecaster, "neural": NeuralForecaster}


def save_forecaster(path: PathLike, forecaster: nn.Module) -> None:
    """Write one of diffoid's forecasters, atomically. For other modules, save a `state_dict`."""
    names = {kind: name for name, kind in {**FORECASTERS, "analogues": ScenarioForecaster}.items()}
    if type(forecaster) not in names:
        raise ValueError(
            f"forecaster is a {type(forecaster).__name__}, which diffoid could not build again; "
            "use torch.save(forecaster.state_dict(), path)"
        )
    settings: dict[str, Any] = (
        {"hidden": forecaster.hidden} if hasattr(forecaster, "hidden") else {}
    )
    content = {
        "architecture": names[type(forecaster)],
        "settings": forecaster._settings()
        if isinstance(forecaster, ScenarioForecaster)
        else settings,
        "feature_names": forecaster.feature_names,
        "state": {name: value.cpu() for name, value in forecaster.state_dict().items()},
    }
    storage.write(path, "forecaster", content)


def load_forecaster(path: PathLike) -> LinearForecaster | NeuralForecaster | ScenarioForecaster:
    """What `save_forecaster` or `diffoid train` wrote, on the CPU and ready to forecast."""
    content = storage.read(
        path, "forecaster", {"architecture", "settings", "feature_names", "state"}
    )
    try:
        with torch.random.fork_rng(devices=[]):
            forecaster = _blank_forecaster(content)
        forecaster.load_state_dict(content["state"], assign=True)
    except (KeyError, TypeError, AttributeError, RuntimeError) as error:
        raise ValueError(f"{path} is damaged ({error!r:.80}); train the forecaster again") from None
    return forecaster.eval()


def _blank_forecaster(content: dict[str, Any]) -> Any:
    if content["architecture"] == "analogues":
        return ScenarioForecaster._blank(**content["settings"])
    names, offsets = tuple(content["feature_names"]), content["state"]["offsets"]
    step = offsets.new_zeros(1, len(offsets))
    blank = Examples(
        features=step[..., None].expand(-1, -1, len(names)),
        pv=step,
        load_p=step,
        load_q=step,
        day=step[:, 0],
        feature_names=names,
    )
    return FORECASTERS[content["architecture"]](blank, **content["settings"])
