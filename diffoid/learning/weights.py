"""The layer's weights, checked, and as parameters that descent cannot take out of range."""

import math
from typing import Any

import torch
from torch import Tensor, nn

from diffoid import _checks as checks
from diffoid.data.weights import BY_INVERTER, NUMBERS
from diffoid.dispatch.base import Layer
from diffoid.evaluation.policies import Weights

LEARNABLE = ("c_R", "beta", "surplus_weights")
C_R_RANGE = (1e-3, 1e3)
BETA_RANGE = (1e-3, 0.999)


def all_weights(layer: Layer, weights: Weights | None) -> dict[str, Any]:
    """`weights`, checked, with the defaults of the layer's kind filled in."""
    if not isinstance(layer, Layer):
        raise ValueError(
            f"layer is a {type(layer).__name__}; pass diffoid.OIDLayer(feeder) or "
            "diffoid.EnvelopeLayer(feeder)"
        )
    control = layer.control
    cpu, filled = torch.device("cpu"), dict[str, Any](NUMBERS[control])
    each = (len(layer.feeder.inverter_names),)
    shapes: dict[str, list[tuple]] = {name: [()] for name in filled} | {
        BY_INVERTER[control]: [each]
    }
    if "min_export" in filled:
        shapes |= {name: [(), each] for name in ("min_export", "max_export")}
    for name, value in (weights or {}).items():
        checks.require_choice("a key of weights", name, shapes)
        tensor = checks.as_tensor(name, value, cpu, minimum=0.0).detach()
        if tensor.shape not in shapes[name]:
            wanted = " or ".join(map(str, shapes[name]))
            raise ValueError(f"{name} has shape {tuple(tensor.shape)}, but must have {wanted}")
        filled[name] = tensor if tensor.ndim else tensor.item()
    checks.as_probability("beta", filled["beta"], cpu)
    return filled


def plain(weights: Weights) -> dict[str, Any]:
    """As numbers, or as tensors with no graph."""
    tensors = {name: value.detach() for name, value in weights.items() if isinstance(value, Tensor)}
    return {**weights} | {name: x if x.ndim else x.item() for name, x in tensors.items()}


class RiskWeights(nn.Module):
    """β and any c_R, positive and inside (0, 1) by construction."""

    def __init__(self, weights: Weights, device: torch.device) -> None:
        super().__init__()
        self._names = [name for name in ("c_R", "beta") if name in weights]
        if not weights.get("c_R", 1.0) > 0:
            raise ValueError("c_R is 0, where descent cannot start; give a positive one, such as 1")
        c_R, beta = (
            torch.tensor(weights.get(name, 1.0), dtype=torch.float64, device=device)
            for name in ("c_R", "beta")
        )
        self.log_c_R = nn.Parameter(c_R.log())
        self.logit_beta = nn.Parameter(beta.logit())

    def forward(self) -> dict[str, Tensor]:
        values = {"c_R": self.log_c_R.exp(), "beta": self.logit_beta.sigmoid()}
        return {name: values[name] for name in self._names}

    @torch.no_grad()
    def keep_in_range(self, highest_beta: float = 1.0) -> None:
        self.log_c_R.clamp_(*map(math.log, C_R_RANGE))
        betas = BETA_RANGE[0], min(BETA_RANGE[1], highest_beta)
        self.logit_beta.clamp_(*(math.log(beta / (1 - beta)) for beta in betas))


class ForecasterWithWeights(nn.Module):
    """Gives the forecaster's output and the weights, in one call as data parallelism needs."""

    def __init__(
        self,
        forecaster: nn.Module,
        weights: Weights,
        learn: tuple[str, ...],
        inverters: int,
        device: torch.device,
    ) -> None:
        super().__init__()
        self.forecaster, self.given, self.learn = forecaster, dict(weights), learn
        self._has_loadings = getattr(forecaster, "_has_loadings", False)
        self.risk = RiskWeights(weights if "c_R" in learn else {**weights, "c_R": 1.0}, device)
        self.surplus = nn.Parameter(torch.zeros(inverters, dtype=torch.float64, device=device))

    def weights(self) -> dict[str, Any]:
        learned = self.risk()
        for name in set(self.learn) & set(BY_INVERTER.values()):
            # The factors average 1, since their level is c_R's to set, or has no effect.
            start = torch.as_tensor(self.given.get(name, 1.0), device=self.surplus.device)
            learned[name] = start * (len(self.surplus) * self.surplus.softmax(0))
        return self.given | {name: learned[name] for name in self.learn}

    def forward(self, *inputs: Any) -> tuple[Any, dict[str, Any]]:
        return self.forecaster(*inputs), self.weights()
