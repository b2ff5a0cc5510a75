"""How far a comparison of two methods can be trusted."""

import numpy as np
import torch
from scipy import stats

from diffoid import _checks as checks
from diffoid._checks import TensorLike

_RESAMPLES = 4000


def paired_saving(cost: TensorLike, baseline: TensorLike) -> dict[str, float]:
    """The `share` of a baseline's cost that is saved, with its 95% interval from `low` to `high`.

    The interval is a paired percentile bootstrap, which takes the days as independent. It is NaN
    for a single day.

    Args:
        cost, baseline: (days,) the costs of two methods on the same days.
    """
    ours, theirs = (
        checks.as_tensor(name, value, torch.device("cpu")).detach().numpy()
        for name, value in (("cost", cost), ("baseline", baseline))
    )
    if ours.ndim != 1 or ours.shape != theirs.shape:
        raise ValueError(
            f"cost has shape {ours.shape} and baseline {theirs.shape}; both must be (days,)"
        )
    low = high = np.nan
    with np.errstate(invalid="ignore", divide="ignore"):  # every price may be 0
        if len(ours) > 1 and theirs.any():
            low, high = stats.bootstrap(
                (ours, theirs),
                _share_saved,
                n_resamples=_RESAMPLES,
                batch=500,
                paired=True,
                method="percentile",
                rng=0,
            ).confidence_interval
        return {"share": float(_share_saved(ours, theirs)), "low": float(low), "high": float(high)}


def _share_saved(ours: np.ndarray, theirs: np.ndarray, axis: int = -1) -> np.ndarray:
    return 1 - ours.sum(axis) / theirs.sum(axis)
