"""The layer's weights, checked, and as parameters that descent cannot take out of range."""

import math
from typing import Any

import torch
from torch import Tensor, nn

from diffoid import _checks as checks
from diffoid.data.weights import PAPER_WEIGHTS
from diffoid.dispatch.layer import OIDLayer
from diffoid.evaluation.policies import Weights

LEARNABLE = ("c_R", "beta", "surplus_weights")
C_R_RANGE = (1e-3, 1e3)
BETA_RANGE = (1e-3, 0.999)


def all_weights(layer: OIDLayer, weights: Weights | None) -> dict[str, Any]:
    """`weights`, checked, with the paper's values filled in."""
    if not isinstance(layer, OIDLayer):
        raise ValueError(f"layer is a {type(layer).__name__}; pass diffoid.OIDLayer(feeder)")
    cpu, filled = torch.device("cpu"), dict[str, Any](PAPER_WEIGHTS)
    for name, value in (weights or {}).items():
        checks.require_choice("a key of weights", name, (*PAPER_WEIGHTS, "surplus_weights"))
        shape = () if name in PAPER_WEIGHTS else (len(layer.feeder.inverter_names),)
        tensor = checks.as_tensor(name, value, cpu, minimum=0.0).detach()
        if tensor.shape != shape:
            raise ValueError(f"{name} has shape {tuple(tensor.shape)}, but must have {shape}")
        filled[name] = tensor if shape else tensor.item()
    checks.as_probability("beta", filled["beta"], cpu)
    return filled


def plain(weights: Weights) -> dict[str, Any]:
    """As numbers, or as tensors with no graph."""
    tensors = {name: value.detach() for name, value in weights.items() if isinstance(value, Tensor)}
    return {**weights} | {name: x if x.ndim else x.item() for name, x in tensors.items()}


class RiskWeights(nn.Module):
    """c_R and β, positive and inside (0, 1) by construction."""

    def __init__(self, weights: Weights, device: torch.device) -> None:
        super().__init__()
        if not weights["c_R"] > 0:
            raise ValueError("c_R is 0, where descent cannot start; give a positive one, such as 1")
        c_R, beta = (
            torch.tensor(weights[name], dtype=torch.float64, device=device)
            for name in ("c_R", "beta")
        )
        self.log_c_R = nn.Parameter(c_R.log())
        self.logit_beta = nn.Parameter(beta.logit())

    def forward(self) -> dict[str, Tensor]:
        return {"c_R": self.log_c_R.exp(), "beta": self.logit_beta.sigmoid()}

    @torch.no_grad()
    def keep_in_range(self) -> None:
        self.log_c_R.clamp_(*map(math.log, C_R_RANGE))
        self.logit_beta.clamp_(*(math.log(beta / (1 - beta)) for beta in BETA_RANGE))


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
        for name in learn:
            checks.require_choice("an entry of learn", name, LEARNABLE)
        self.forecaster, self.given, self.learn = forecaster, dict(weights), learn
        self.risk = RiskWeights(weights if "c_R" in learn else {**weights, "c_R": 1.0}, device)
        self.surplus = nn.Parameter(torch.zeros(inverters, dtype=torch.float64, device=device))

    def weights(self) -> dict[str, Any]:
        # The factors on the surplus weights average 1, since c_R already sets their level.
        factors = len(self.surplus) * self.surplus.softmax(0)
        start = torch.as_tensor(self.given.get("surplus_weights", 1.0), device=factors.device)
        learned = self.risk() | {"surplus_weights": start * factors}
        return self.given | {name: learned[name] for name in self.learn}

    def forward(self, features: Any) -> tuple[Any, dict[str, Any]]:
        return self.forecaster(features), self.weights()
