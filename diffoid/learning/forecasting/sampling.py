"""From a forecaster's output to the layer's arguments, whatever the batch that a step is in."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn

from diffoid import _checks as checks
from diffoid.dispatch.layer import OIDLayer
from diffoid.evaluation.policies import Dispatch, Predict, Prediction, Weights
from diffoid.evaluation.steps import Steps, planned_loads
from diffoid.grid.feeder import Feeder
from diffoid.risk.scenarios import _correlation_factor, truncated_gaussian

Law = tuple[Tensor, Tensor, Tensor | None]  # mean, sigma and correlation
_SHAPES = {
    "forecast": "BH",
    "scenarios": "BSH",
    "load_p": "BL",
    "load_q": "BL",
    "load_p_scenarios": "BSL",
    "load_q_scenarios": "BSL",
}


class Sampler:
    """The scenarios of `sample_scenarios`, from one set of scrambled Sobol points."""

    def __init__(self, feeder: Feeder, count: int, seed: int, device: torch.device) -> None:
        checks.require_count("scenarios", count)
        self._rating = feeder.rating.to(device)
        with torch.device("cpu"):
            engine = torch.quasirandom.SobolEngine(len(self._rating), scramble=True, seed=seed)
            uniform = engine.draw(count, dtype=torch.float64)
        self._noise = torch.special.ndtri(uniform.clamp(1e-9, 1 - 1e-9)).to(device)

    def __call__(self, law: Law, top_only: bool = False) -> Prediction:
        """Both stop at the rating: power that an inverter cannot deliver is not available.

        Args:
            top_only: give only each inverter's largest, as a single scenario.
        """
        (mean, sigma, correlation), noise = law, self._noise
        if correlation is not None:
            noise = noise @ _correlation_factor(correlation).mT
        if top_only:  # the map below keeps the order
            noise = noise.amax(-2, keepdim=True)
        mean = mean.minimum(self._rating)
        scenarios = truncated_gaussian(mean, sigma, noise).minimum(self._rating)
        return {"forecast": mean, "scenarios": scenarios}

    def predict(self, output: Any, steps: Steps, top_only: bool = False) -> Prediction:
        """Where the loads are forecast, what `output` leaves out of them comes from the past."""
        prediction = as_scenarios(output, steps)
        if prediction is None:
            prediction = self(as_law(output, steps.pv), top_only)
        else:
            prediction |= {
                k: prediction[k].minimum(self._rating) for k in ("forecast", "scenarios")
            }
        recent = getattr(steps, "recent", None)
        if recent is None or recent.archive.load is None or set(prediction) == set(_SHAPES):
            return prediction
        load_p = prediction.get("load_p", planned_loads(steps)["load_p"])
        drawn = prediction.get("load_p_scenarios")
        if drawn is None:
            drawn = recent.load_scenarios(load_p, prediction["scenarios"].shape[1])
        return recent.loads(load_p, drawn) | prediction

    def following(self, forecaster: nn.Module, top_only: bool = False) -> Predict:
        """The prediction of a forecaster that stays fixed."""

        @torch.no_grad()
        def predict(steps: Steps) -> Prediction:
            return self.predict(forecaster(inputs_of(forecaster, steps)), steps, top_only)

        return predict

    def policy(
        self, layer: OIDLayer, forecaster: nn.Module, weights: Weights, *, ahead: bool
    ) -> Dispatch:
        """The layer on a forecaster that stays fixed. `ahead` is for steps with a horizon."""
        # The paper's risk screens at the far end of D, which is all that need be drawn for it.
        cheap = layer.risk == "surplus" and not ahead
        glance = self.following(forecaster, top_only=True) if cheap else None
        return Dispatch(layer, self.following(forecaster), weights, glance=glance)


def inputs_of(model: nn.Module, steps: Steps) -> Any:
    """The steps' features, or their recent past if a module in `model` reads that."""
    if not any(getattr(module, "reads_recent", False) for module in model.modules()):
        return steps.features
    return getattr(steps, "recent", None)


def as_scenarios(output: Any, steps: Steps) -> Prediction | None:
    """A forecaster's own scenarios, checked and in float64; None if it gives a law instead."""
    if isinstance(output, tuple | list) and len(output) == 2 and getattr(output[1], "ndim", 0) == 3:
        output = {"forecast": output[0], "scenarios": output[1]}
    if not isinstance(output, Mapping):
        return None
    for name in output:
        checks.require_choice("a key of the forecaster's output", name, _SHAPES)
    if "forecast" not in output or "scenarios" not in output:
        raise ValueError(
            f'the forecaster returns {list(output)}, but needs "forecast" and "scenarios"'
        )
    sizes = {"B": len(steps), "H": steps.pv.shape[-1], "L": steps.load_p.shape[-1]}
    prediction = {}
    for name in (name for name in _SHAPES if name in output):
        shape, least = _SHAPES[name], None if name.startswith("load") else 0.0
        label = f"the forecaster's {name}"
        tensor = checks.as_tensor(label, output[name], steps.pv.device, minimum=least)
        if name == "scenarios" and tensor.ndim == 3:
            sizes["S"] = max(tensor.shape[1], 1)
        if tensor.shape != tuple(sizes.get(letter) for letter in shape):
            wanted = ", ".join(str(sizes.get(letter, letter)) for letter in shape)
            raise ValueError(
                f"{label} has shape {tuple(tensor.shape)}, but must have ({wanted}), which is "
                f"({', '.join(shape)}) for B steps, S scenarios, H inverters and L loads"
            )
        prediction[name] = tensor
    return prediction


def as_law(output: Any, pv: Tensor) -> Law:
    """A forecaster's output for the steps of `pv` (B, H), checked and in float64."""
    if not isinstance(output, tuple | list) or len(output) not in (2, 3):
        raise ValueError(
            f"the forecaster returns a {type(output).__name__}, but must return (mean, sigma), "
            "(mean, sigma, correlation), (forecast, scenarios) or a dict of the layer's keywords"
        )
    mean, sigma, correlation = output[0], output[1], output[2] if len(output) == 3 else None
    law = []
    for name, value in ("mean", mean), ("sigma", sigma):
        tensor = checks.as_tensor(f"the forecaster's {name}", value, pv.device, minimum=0.0)
        if tensor.shape not in (pv.shape, *((pv.shape[1:], ()) if name == "sigma" else ())):
            raise ValueError(
                f"the forecaster's {name} has shape {tuple(tensor.shape)}, but must have "
                f"{tuple(pv.shape)}: one value for each step and inverter"
            )
        law.append(tensor.expand(pv.shape))
    if correlation is not None:
        size = (pv.shape[1], "inverter")
        correlation = checks.as_tensor("the correlation", correlation, pv.device, size=size)
    return law[0], law[1], correlation
