import torch

from diffoid.grid.control.flow import controlled_flow


def settle(feeder, curves, pv, load_p=None, load_q=None, q=0.0, on_failure="raise"):
    """The steady state and its power flow, by default at the feeder's own loads."""
    load_p = feeder.load_p if load_p is None else load_p
    load_q = feeder.load_q if load_q is None else load_q
    pv = torch.as_tensor(pv, dtype=torch.float64)
    return controlled_flow(feeder, curves, pv, q, load_p, load_q, on_failure=on_failure)
