"""The compiled power flow of many scenarios, and its gradient, are those of the torch path."""

import pytest
import torch

import diffoid
from diffoid import _compiled
from diffoid.dispatch.margins.limit_set import LimitSet
from diffoid.dispatch.response import Procurement
from tests.dispatch.margins.test_ratings import IN_KVA
from tests.dispatch.test_live_taps import street
from tests.grid.readers.opendss.support import BASES, FOUR_WIRES, quick_worker, write

__all__ = ["quick_worker"]

FEEDERS = {
    "sparse factors": lambda _: diffoid.Feeder.fishbone().with_zip_loads([0.3, 0.3, 0.4]),
    "kVA": lambda at: diffoid.read_feeder(write(at, IN_KVA, "street.m")).with_inverters(600.0),
    "four wires": lambda at: diffoid.read_feeder(write(at, FOUR_WIRES + BASES)).with_inverters(8.0),
    "live taps": lambda _: diffoid.Feeder.from_pandapower(street(), regulators="live"),
}


@pytest.mark.parametrize("name", FEEDERS)
def test_the_kernel_is_a_twin(name, tmp_path, monkeypatch):
    feeder, generator = FEEDERS[name](tmp_path), torch.Generator().manual_seed(0)
    limits = LimitSet.of(feeder, torch.device("cpu"), 0.8)

    def draw(like):
        return like * torch.rand(2, 60, len(like), generator=generator, dtype=torch.float64)

    leaves = [
        draw(feeder.rating),
        draw(feeder.load_p),
        draw(feeder.load_q),
        -draw(feeder.rating / 9),
    ]
    leaves[1][0, 0] *= 1e4  # a collapse

    def values_and_gradients():
        *powers, reactive = (leaf.clone().requires_grad_() for leaf in leaves)
        response = Procurement(*torch.zeros_like(reactive[:, :2].transpose(0, 1)), reactive[:, 0])
        values = limits.values(response, None, *powers)
        weights = torch.rand(values.shape, generator=generator.manual_seed(1))
        return values, torch.autograd.grad((values * weights).sum(), [*powers, reactive])

    values, gradients = values_and_gradients()
    monkeypatch.setattr(_compiled, "ENABLED", False)
    expected, slopes = values_and_gradients()
    torch.testing.assert_close(values, expected, atol=1e-7, rtol=1e-9)
    for found, slope in zip(gradients, slopes, strict=True):
        torch.testing.assert_close(found, slope, atol=1e-5 * float(slope.abs().max()), rtol=0)
