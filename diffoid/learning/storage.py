"""Checkpoints and forecasters on disk: whole or absent, with a version, and never code."""

import hashlib
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from diffoid._files import PathLike, atomic_write

FORMAT_VERSION = 1


def digest(*tensors: Tensor) -> str:
    """A short name for the tensors' values, by which a file tells what it was made from."""
    state = hashlib.sha256()
    for tensor in tensors:
        state.update(tensor.detach().float().cpu().numpy().astype("<f4").tobytes())
    return state.hexdigest()[:16]


def write(path: PathLike, kind: str, content: Mapping[str, Any]) -> None:
    with atomic_write(path) as file:
        torch.save({"format_version": FORMAT_VERSION, "kind": kind, **_plain(content)}, file)


def _plain(value: Any) -> Any:
    """Only what `read` takes back: it builds no NumPy number or text, such as sizes may be."""
    if isinstance(value, Mapping):
        return {_plain(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return (list if isinstance(value, list) else tuple)(map(_plain, value))
    if isinstance(value, np.generic | np.ndarray):
        return value.tolist()
    return str.__str__(value) if isinstance(value, str) else value


def read(path: PathLike, kind: str, keys: set[str]) -> dict[str, Any]:
    """The content of a file of this `kind`, with its tensors on the CPU."""
    with open(path, "rb") as file:
        try:
            content = torch.load(file, map_location="cpu", weights_only=True)
        except Exception:  # a damaged archive or pickle can raise almost anything
            content = None
    if not isinstance(content, dict) or not isinstance(content.get("format_version"), int):
        raise ValueError(f"{path} is not a diffoid {kind}, or is damaged; name another file")
    if content["format_version"] > FORMAT_VERSION:
        raise ValueError(
            f"{path} has format_version {content['format_version']}, and this diffoid reads up to "
            f"{FORMAT_VERSION}; upgrade diffoid"
        )
    if content.get("kind") != kind:
        raise ValueError(f"{path} holds a {content.get('kind')}, not a {kind}; name another file")
    if missing := keys - content.keys():
        raise ValueError(f"{path} is damaged, as it lacks {min(missing)!r}; name another file")
    return content
