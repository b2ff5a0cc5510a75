"""`PowerFlow.loading` as a tensor. The readers' tests check its values against each tool."""

import pickle

import pytest
import torch

import diffoid
from diffoid.grid.internals import Internals
from tests.support import INPUTS


@pytest.fixture(scope="module", params=["current", "apparent power"])
def feeder(request, tmp_path_factory):
    if request.param == "current":
        return diffoid.read_feeder(INPUTS / "overload.json")
    path = tmp_path_factory.mktemp("case") / "rated.m"
    changes = "mpc.bus(3, 2) = 1; mpc.branch(:, 6) = [2; 1];"
    path.write_text((INPUTS / "pv_bus.m").read_text() + changes)
    return diffoid.read_feeder(path)


def test_the_gradient_matches_finite_differences(feeder):
    powers = [torch.tensor([[90.0], [200.0]]), torch.tensor([-30.0]), feeder.load_p, feeder.load_q]
    powers = [power.double().requires_grad_() for power in powers]
    assert torch.autograd.gradcheck(
        lambda *powers: feeder.power_flow(*powers).loading, powers, eps=1e-3, atol=1e-9, rtol=1e-5
    )


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_its_graph_does_not_depend_on_when_it_is_read(feeder, mode):
    p = torch.tensor([90.0], requires_grad=True)
    flow = feeder.power_flow(p, 0, feeder.load_p, 0)
    with mode():
        assert flow.loading.requires_grad
        plain = feeder.power_flow(p, 0, feeder.load_p, 0)
    assert not plain.loading.requires_grad
    assert torch.autograd.grad(flow.loading.sum(), p)[0].abs() > 0


@pytest.mark.parametrize("batch", [(), (0,), (2, 3)])
def test_it_has_the_flows_batch_and_dtype_also_after_pickling(feeder, batch):
    flow = feeder.power_flow(torch.ones(*batch, 1), 0, 1, 0)
    loading = pickle.loads(pickle.dumps(flow)).loading
    assert (loading.shape, loading.dtype) == ((*batch, 2), torch.float32)
    assert torch.equal(loading, flow.loading)


def test_it_costs_nothing_until_it_is_read(feeder, monkeypatch):
    monkeypatch.setattr(Internals, "branch_network", lambda *_: 1 / 0)
    flow = feeder.power_flow(1, 0, 1, 0)
    with pytest.raises(ZeroDivisionError):
        _ = flow.loading


def test_the_papers_feeder_has_no_ratings(fishbone):
    assert fishbone.branch_names[9:11] == ("line.pole 10", "line.H1")
    assert fishbone.power_flow(3, 0, 1, 0).loading.tolist() == [0] * 30
