"""weights.json: the layer's weights, as `diffoid tune` writes and `diffoid dispatch` reads them."""

import json
import math
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import torch

from diffoid import _checks as checks
from diffoid._defaults import CONTROLS, RISKS, SHARINGS
from diffoid._files import PathLike, write_text
from diffoid.data.tables.text import decode
from diffoid.grid.feeder import Feeder
from diffoid.grid.readers.common import some

FORMAT_VERSION = 2  # a file that says nothing of the weights' origin is still written as version 1
PAPER_WEIGHTS = {"c_R": 1.0, "beta": 0.95, "c_L": 1.0, "c_P": 0.5, "c_z": 0.9}
# For each control: the weights that are one number, with their defaults, and the one by inverter.
NUMBERS = {"dispatch": PAPER_WEIGHTS, "envelopes": {"beta": 0.9, "min_export": 0.0}}
BY_INVERTER = {"dispatch": "surplus_weights", "envelopes": "weights"}
_CPU = torch.device("cpu")
# What a file may say of how its weights came about: the σ of the Gaussian errors or else the
# forecaster that they were tuned for, and the layer's kind, risk and sharing.
_ORIGIN: dict[str, tuple[Callable[[Any], bool], str]] = {
    "sigma": (lambda x: isinstance(x, float) and 0 <= x <= 1, "a share from 0 to 1"),
    "risk": (lambda x: x in RISKS, " or ".join(map(repr, RISKS))),
    "forecaster": (lambda x: isinstance(x, str), "the text that names a forecaster"),
    "horizon_hours": (lambda x: isinstance(x, float) and 0 < x < math.inf, "a positive number"),
    "control": (lambda x: x in CONTROLS, " or ".join(map(repr, CONTROLS))),
    "sharing": (lambda x: x in SHARINGS, " or ".join(map(repr, SHARINGS))),
}
_UNSAID = (None, "surplus", "dispatch", "efficient")


def save_weights(
    path: PathLike,
    weights: Mapping[str, Any],
    feeder: Feeder | None = None,
    *,
    sigma: float | None = None,
    control: str | None = None,
) -> None:
    """Write the layer's weights as JSON, atomically.

    Args:
        weights: any of `c_R`, `beta`, `c_L`, `c_P` and `c_z`, each one number; the rest are saved
            at the paper's values. `surplus_weights` is a mapping by inverter name, or (H,).
            Those of envelopes are `beta`, `min_export`, and `weights` by inverter.
        feeder: gives the names of (H,) weights.
        sigma: the forecast's error that they were tuned for, as a share of the forecast.
            `diffoid dispatch` then plans with it.
        control: "dispatch" or "envelopes"; by default the first, unless a weight is of the second.
    """
    if control is None and {"min_export", "weights"} & set(weights):
        control = "envelopes"
    origin = {"sigma": None if sigma is None else _number("sigma", sigma), "control": control}
    write_weights(path, weights, feeder, origin)


def write_weights(
    path: PathLike, weights: Mapping[str, Any], feeder: Feeder | None, origin: Mapping[str, Any]
) -> None:
    """`origin` has keys of `_ORIGIN`. Those that are None or at their default go unsaid."""
    origin = _checked_origin({k: v for k, v in origin.items() if v not in _UNSAID})
    control, content = origin.get("control", "dispatch"), dict(weights)
    each = content.pop(key := BY_INVERTER[control], None)
    if each is not None and not isinstance(each, Mapping):
        if feeder is None:
            raise ValueError(f"{key} are saved by inverter name, so pass the feeder too")
        size = (len(feeder.inverter_names), "inverter")
        values = checks.as_tensor(key, each, _CPU, size=size)
        if values.ndim > 1:
            raise ValueError(f"{key} has shape {tuple(values.shape)}, not ({size[0]},)")
        each = dict(zip(feeder.inverter_names, values.tolist(), strict=True))
    content = {name: _number(name, value) for name, value in content.items()}
    if each is not None:
        content[key] = {name: _number(name, value) for name, value in each.items()}
    version = FORMAT_VERSION if origin else 1
    content = {"format_version": version} | _validated(content, control) | origin
    write_text(path, json.dumps(content, indent=2, ensure_ascii=False) + "\n")


def load_weights(path: PathLike, feeder: Feeder | None = None) -> dict[str, Any]:
    """The keywords for a layer: `layer(..., **load_weights(path, feeder))`.

    A weight that the file leaves out has its default. Those by inverter come as (H,) in the order
    of `feeder`, or without one as a dict by name.
    """
    return read_weights(path, feeder)[0]


def read_weights(path: PathLike, feeder: Feeder | None) -> tuple[dict[str, Any], dict[str, Any]]:
    """The layer's keywords, and what the file says of their origin."""
    try:
        text = decode(Path(path).read_bytes(), names=feeder.inverter_names if feeder else ())
        content = _without_version(_parse(text))
        origin = _checked_origin({name: content.pop(name) for name in _ORIGIN if name in content})
        weights = _validated(content, control := origin.get("control", "dispatch"))
        if feeder is not None and (key := BY_INVERTER[control]) in weights:
            weights[key] = _in_order(key, weights[key], feeder.inverter_names)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
    return weights, origin


def _checked_origin(origin: dict[str, Any]) -> dict[str, Any]:
    for name, value in origin.items():
        holds, rule = _ORIGIN[name]
        if not holds(value):
            raise ValueError(f"{name} is {value!r:.40}, but must be {rule}")
    return origin


def _parse(text: str) -> object:
    def without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        content: dict[str, Any] = {}
        for name, value in pairs:
            if name in content:
                raise ValueError(f"{name!r} is given twice; keep one")
            content[name] = value
        return content

    try:
        return json.loads(text, object_pairs_hook=without_repeats, parse_int=float)
    except (json.JSONDecodeError, RecursionError) as error:
        raise ValueError(f"this is not JSON ({error})") from None


def _without_version(content: object) -> dict[str, Any]:
    if not isinstance(content, dict) or "format_version" not in content:
        raise ValueError(
            "this is not a file of weights, which looks like "
            '{"format_version": 1, "c_R": 2.0, "beta": 0.95}'
        )
    version = content.pop("format_version")
    if isinstance(version, float) and version > FORMAT_VERSION:
        raise ValueError(
            f"format_version is {version:g}, and this diffoid reads up to {FORMAT_VERSION}; "
            "upgrade diffoid"
        )
    if not isinstance(version, float) or version not in (1, FORMAT_VERSION):
        raise ValueError(f"format_version is {version!r}, but must be the number 1 or 2")
    return content


def _number(name: str, value: Any) -> float:
    tensor = checks.as_tensor(name, value, _CPU)
    if tensor.numel() != 1:
        raise ValueError(f"{name} has shape {tuple(tensor.shape)}, but must be one number")
    return tensor.item()


def _validated(content: dict[str, Any], control: str) -> dict[str, Any]:
    defaults, key = NUMBERS[control], BY_INVERTER[control]
    if unknown := [name for name in content if name not in (*defaults, key)]:
        raise ValueError(
            f"there is no weight {some(unknown)}; they are {', '.join(defaults)} and {key}"
        )
    weights = defaults | content
    each = weights.get(key, {})
    if not isinstance(each, dict):
        raise ValueError(f'{key} must give a number for each inverter, as in {{"H1": 1.2}}')
    numbers = {name: weights[name] for name in defaults}
    numbers |= {f"{key}[{name!r}]": value for name, value in each.items()}
    for name, value in numbers.items():
        if not isinstance(value, float) or not 0 <= value < math.inf:
            raise ValueError(f"{name} is {value!r:.40}, but must be a finite number of at least 0")
    checks.as_probability("beta", weights["beta"], _CPU)
    return weights


def _in_order(key: str, by_name: dict[str, float], names: tuple[str, ...]) -> torch.Tensor:
    remedy = "use the feeder that the weights were made for"
    if unknown := [name for name in by_name if name not in names]:
        raise ValueError(f"{key} names {some(unknown)}, not on this feeder; {remedy}")
    if missing := [name for name in names if name not in by_name]:
        raise ValueError(f"{key} has no value for {some(missing)}; {remedy}")
    return torch.tensor([by_name[name] for name in names], dtype=torch.float64, device=_CPU)
