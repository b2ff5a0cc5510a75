"""Hours on the paper's feeder that need control, for tests of the layer."""

import torch

import diffoid
from tests.support import Q_PER_P

BACKENDS = ("torch", "cvxpylayers")


def small_feeder():
    """Six houses, far enough apart to pass the limit as the paper's twenty do."""
    return diffoid.Feeder.fishbone(6, span=SMALL_SPAN)


SMALL_SPAN = 260.0


def sunny_hour(feeder, sun=0.85, load=1.2, count=100, seed=0):
    """The layer's four positional arguments by name. `sun` and `load` may be lists, for a batch."""
    sun, load = (torch.as_tensor(x, dtype=torch.float64)[..., None] for x in (sun, load))
    forecast = sun * feeder.rating / 1.1
    scenarios = diffoid.sample_scenarios(
        forecast,
        0.1 * forecast,
        count,
        correlation=feeder.correlation(300.0),
        generator=torch.Generator().manual_seed(seed),
    )
    load_p = load * torch.ones_like(forecast)
    return {
        "forecast": forecast,
        "scenarios": scenarios,
        "load_p": load_p,
        "load_q": Q_PER_P * load_p,
    }


def decisions(plan):
    return torch.stack([plan.presumed, plan.curtailment, plan.reactive], -2)


def as_numpy(arguments):
    return {k: v.numpy() if isinstance(v, torch.Tensor) else v for k, v in arguments.items()}
