"""Whether β keeps its promise."""

import math
from collections.abc import Mapping

import pandas as pd

from diffoid.evaluation.scores import Scores


def controlled_rates(methods: Mapping[str, Scores], betas: Mapping[str, float]) -> pd.DataFrame:
    """The share of the steps with control that end over the limit, beside 1 - β where it is given.

    With the voltage risk and scenarios that are true to life, the first is at most the second.
    """
    rows = {
        name: {
            "controlled_overvoltage_share": unsafe.double().mean().item(),
            "one_minus_beta": 1 - betas.get(name, math.nan),
        }
        for name, scores in methods.items()
        for unsafe in [scores.unsafe[scores.controls.selected.any(1)]]
    }
    return pd.DataFrame.from_dict(rows, orient="index")
