"""A forecaster with the weights and the choices that it was trained with, and their folder."""

import copy
import json
import warnings
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import nn

from diffoid._files import PathLike, write_text
from diffoid.data.history import History
from diffoid.data.weights import read_weights, write_weights
from diffoid.dispatch.base import Layer
from diffoid.evaluation.policies import Dispatch, Prediction
from diffoid.evaluation.steps import planned_loads
from diffoid.grid.feeder import Feeder, internals
from diffoid.learning.examples import Examples
from diffoid.learning.forecasting.analogues import ScenarioForecaster
from diffoid.learning.forecasting.forecasters import load_forecaster, save_forecaster
from diffoid.learning.forecasting.sampling import Sampler, arguments_of
from diffoid.learning.planning import Planning
from diffoid.learning.storage import digest

FORMAT_VERSION = 1
_BEFORE_ENVELOPES: dict[str, Any] = {
    "control": "dispatch",
    "sharing": "efficient",
    "min_export": 0.0,
    "fallback_kw": None,
}
_PROBE = 0.05  # of the ratings: the output whose voltage rise tells one network from another
_SAME_RISE = 0.05  # the relative difference that taps and rounding can make


@dataclass(frozen=True, eq=False, kw_only=True)
class Model:
    """All that turns a history into plans: from `run_train`, `run_tune` or `load_model`.

    Attributes:
        weights: the layer's, which belong to the `forecaster`.
        planning: the `horizon` in hours, `loads`, `known_ahead`, `risk`, `max_loading`,
            `regulators`, `control`, `sharing` and `min_export`.
        step_hours: of the history that it was trained on; None if its folder does not say.
        scenarios, seed: of each plan.
        test_from: the date from which it has seen no day; None if that is every fifth day.
        fallback: of envelopes, (H,) the limits in kW for a step that has none. They are the
            `firm_limits` at the lightest loads of the days that it was trained on.
    """

    feeder: Feeder
    forecaster: nn.Module
    weights: dict[str, Any]
    planning: Planning
    step_hours: float | None
    scenarios: int
    seed: int
    test_from: str | None = None
    fallback: torch.Tensor | None = None

    @cached_property
    def layer(self) -> Layer:
        return self.planning.layer(self.feeder)

    def examples(self, history: History) -> Examples:
        """Every measured step of a history, as the forecaster takes them."""
        steps = self.planning.examples(self._with_own_columns(history), self.feeder)
        return steps.to(self._device)

    def with_fallback(self, history: History) -> "Model":
        """With the `fallback` of this history's lightest loads, for the limits that it now has."""
        loads = (load[history.measured] for load in (history.load_p, history.load_q))
        return replace(self, fallback=self.planning.fallback(self.feeder, *loads))

    def policy(self) -> Dispatch:
        """Maps `examples` to setpoints."""
        sampler = Sampler(self.feeder, self.scenarios, self.seed, self._device)
        weights = dict(self.weights)
        if "min_export" in weights:  # a flag may have overruled it
            weights["min_export"] = self.planning.min_export
        return Dispatch(
            self.layer, sampler.following(self.forecaster), weights, fallback=self.fallback
        )

    def _with_scenarios(self, count: int) -> "Model":
        """With a copy of the forecaster, which may hold that number too."""
        forecaster = copy.deepcopy(self.forecaster)
        if isinstance(forecaster, ScenarioForecaster) and count != self.scenarios:
            forecaster.scenarios = count
        return replace(self, forecaster=forecaster, scenarios=count)

    def _coming(self, history: History, count: int, loads: str | None = None) -> Examples:
        """The last steps of a history, which need not be measured."""
        plan = self.planning
        known = plan.horizon, loads or plan.loads, plan.known_ahead, history.measured
        return Examples._of(history, self.feeder, *known)[-count:].to(self._device)

    @torch.no_grad()
    def _predict(self, steps: Examples, count: int, seed: int) -> Prediction:
        """The layer's keywords, with `count` scenarios if the forecaster can give any number."""
        more = (count,) if isinstance(self.forecaster, ScenarioForecaster) else ()
        output = self.forecaster(*arguments_of(self.forecaster, steps), *more)
        sampler = Sampler(self.feeder, count, seed, self._device)
        return planned_loads(steps) | sampler.predict(output, steps)

    def _most_scenarios(self, steps: Examples, wanted: int) -> int:
        """Of those `wanted`, how many can differ."""
        if not isinstance(self.forecaster, ScenarioForecaster):
            return wanted
        return max(1, int(steps._known.analogues(wanted)[1].max()))

    def save(self, folder: PathLike) -> None:
        """Write forecaster.pt, weights.json and model.json."""
        folder, planning = Path(folder), self.planning
        folder.mkdir(parents=True, exist_ok=True)
        save_forecaster(folder / "forecaster.pt", self.forecaster)
        origin = {"risk": planning.risk, "horizon_hours": planning.horizon}
        origin |= {"control": planning.control, "sharing": planning.sharing}
        origin["forecaster"] = _fingerprint(self.forecaster)
        write_weights(folder / "weights.json", self.weights, self.feeder, origin)
        content = {"format_version": FORMAT_VERSION, **asdict(planning)}
        content["step_hours"] = self.step_hours and float(self.step_hours)
        content |= {"scenarios": int(self.scenarios), "seed": int(self.seed)}
        content["test_from"] = self.test_from
        if self.fallback is not None:
            content["fallback_kw"] = self.fallback.tolist()
        content["feeder"] = _describe(self.feeder)
        write_text(folder / "model.json", json.dumps(content, indent=2, ensure_ascii=False) + "\n")

    @property
    def _device(self) -> torch.device:
        return next(self.forecaster.parameters(), torch.zeros(())).device

    def _with_own_columns(self, history: History) -> History:
        """The history with just the optional columns that the forecaster was trained on."""
        if self.step_hours is not None and abs(history.step_hours - self.step_hours) > 1e-9:
            raise ValueError(
                f"the history has steps of {60 * history.step_hours:g} minutes, but the model was "
                f"trained on steps of {60 * self.step_hours:g}; resample the history to those, or "
                "train a model on this history"
            )
        names: Any = getattr(self.forecaster, "feature_names", None)
        if names is None:
            return history
        names = names["pv"] if isinstance(names, dict) else names
        further = list(dict.fromkeys(name.partition(":")[2] for name in names if ":" in name))
        kinds = {kind: f"{kind}_index" in names for kind in ("forecast", "sigma")}
        missing = [f"{k}_<name>" for k, used in kinds.items() if used and vars(history)[k] is None]
        if missing := missing + [name for name in further if name not in history.extra_names]:
            raise ValueError(
                f"the model was trained with the column {missing[0]}, which the history lacks; "
                "add it, or train a model without it"
            )
        return replace(
            history,
            extra=history.extra[:, [history.extra_names.index(name) for name in further]],
            extra_names=tuple(further),
            forecast=history.forecast if kinds["forecast"] else None,
            sigma=history.sigma if kinds["sigma"] else None,
        )


def load_model(folder: PathLike, feeder: Feeder, *, weights: PathLike | None = None) -> Model:
    """What `diffoid train`, or `diffoid tune` with a horizon, wrote to a folder, on the CPU.

    Args:
        feeder: the one that the model was made for. Another is refused.
        weights: a file to use instead of the folder's weights.json.
    """
    folder, settings = Path(folder), read_settings(folder)
    if (described := settings.pop("feeder", None)) is not None:
        _check_feeder(folder, described, feeder)
    forecaster, path = load_forecaster(folder / "forecaster.pt"), weights or folder / "weights.json"
    values, origin = read_weights(path, feeder)
    if (control := origin.get("control", "dispatch")) != settings["planning"].control:
        raise ValueError(
            f"{path} is for --control {control}, and the model in {folder} is not; use the weights "
            "that were written with it"
        )
    if origin.get("forecaster") not in (None, _fingerprint(forecaster)):
        raise ValueError(
            f"{path} belongs to another forecaster than that in {folder}; use the weights and the "
            "forecaster.pt that one run wrote"
        )
    if "sigma" in origin:
        warnings.warn(
            f"{path} was tuned for Gaussian errors, not for the forecaster in {folder}; use the "
            "weights that were written with it",
            stacklevel=2,
        )
    return Model(feeder=feeder, forecaster=forecaster, weights=values, **settings)


def read_settings(folder: PathLike) -> dict[str, Any]:
    """The fields of `Model` that a folder states, with its description of the `feeder`."""
    folder = Path(folder)
    if not (folder / "forecaster.pt").is_file():
        raise ValueError(
            f"{folder} is no folder with a forecaster.pt; name the --out of diffoid train, or of "
            "diffoid tune with --horizon"
        )
    path = folder / "model.json"
    is_early = not path.exists() and (folder / "report.json").exists()
    path = folder / "report.json" if is_early else path
    try:
        content = json.loads(path.read_text("utf-8"))
        if is_early:  # such a folder has its settings in its report only
            content = asdict(Planning()) | {"step_hours": None} | content["settings"]
        content = _BEFORE_ENVELOPES | content
        version = content.get("format_version", FORMAT_VERSION)
        if version <= FORMAT_VERSION:
            choices: dict[str, Any] = {name: content[name] for name in asdict(Planning())}
            choices["known_ahead"] = tuple(choices["known_ahead"])
            return {
                "planning": Planning(**choices),
                "step_hours": content["step_hours"] and float(content["step_hours"]),
                **{name: int(content[name]) for name in ("scenarios", "seed")},
                "test_from": content.get("test_from"),
                "fallback": content["fallback_kw"]
                and torch.tensor(content["fallback_kw"], dtype=torch.float64, device="cpu"),
                "feeder": None if is_early else {k: content["feeder"][k] for k in _DESCRIPTION},
            }
    except (ValueError, KeyError, TypeError, AttributeError, RecursionError) as error:
        raise ValueError(f"{path} is damaged ({error!r:.80}); train the model again") from None
    raise ValueError(
        f"{path} has format_version {version}, and this diffoid reads up to {FORMAT_VERSION}; "
        "upgrade diffoid"
    )


def _fingerprint(forecaster: nn.Module) -> str:
    return digest(*forecaster.state_dict().values())


# Each entry of a feeder's description, and what it is called when it differs.
_DESCRIPTION = {
    "inverters": "inverters",
    "loads": "loads",
    "rating_kva": "inverters' ratings",
    "voltage_rise_pu": "lines and transformers",
    "v_max_pu": "voltage limits",
}


def _describe(feeder: Feeder) -> dict[str, Any]:
    output = torch.stack([0 * feeder.rating, _PROBE * feeder.rating])
    idle, lit = feeder.power_flow(output, 0.0, 0.0, 0.0, on_failure="mask").voltage
    return {
        "inverters": list(feeder.inverter_names),
        "loads": list(internals(feeder).load_names),
        "rating_kva": feeder.rating.tolist(),
        "voltage_rise_pu": float((lit - idle).abs().max()),
        "v_max_pu": min(float(feeder.v_max.min()), 10.0),  # JSON has no infinity
    }


def _check_feeder(folder: Path, stored: dict[str, Any], feeder: Feeder) -> None:
    own = _describe(feeder)
    if stored["loads"] == [load.name for load in internals(feeder).circuit.consumers]:
        own["loads"] = stored["loads"]  # storage was no load then; a forecaster serves any number
    for name, words in _DESCRIPTION.items():
        tolerance = _SAME_RISE if name == "voltage_rise_pu" else 1e-6
        try:
            is_same = stored[name] == own[name] or (
                name not in ("inverters", "loads")
                and np.allclose(stored[name], own[name], rtol=tolerance, atol=1e-9)
            )
        except (TypeError, ValueError):
            is_same = False
        if is_same:
            continue
        if name == "v_max_pu":
            warnings.warn(
                f"the model in {folder} was trained for an upper limit of {stored[name]} pu, and "
                f"this feeder has {own[name]:g}; if that is not meant, give the same --v-max",
                stacklevel=3,
            )
        else:
            raise ValueError(
                f"the model in {folder} was made for another feeder, which differs in its {words}; "
                "give the --feeder that it was trained on, or train a model for this one"
            )
