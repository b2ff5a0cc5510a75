import os
import sys
from datetime import timedelta

import pytest
import torch
import torch.distributed as dist
from torch.nn.parallel import DistributedDataParallel

import diffoid
from diffoid.data.weights import PAPER_WEIGHTS
from diffoid.learning import solvers
from diffoid.learning.objectives import Decision
from diffoid.learning.weights import LEARNABLE, ForecasterWithWeights
from tests.learning.tiny import tiny_examples, tiny_feeder

NOON, INFEASIBLE = 24 * 5 + 12, 24 * 5 + 20
# The second rank takes every second step.
BATCHES = {
    "uneven": [NOON, NOON - 1, NOON + 24, NOON + 23, NOON + 48],
    "one infeasible": [NOON, INFEASIBLE, NOON + 24, NOON - 1],
    "only infeasible on a rank": [NOON, INFEASIBLE],
    "nothing for a rank": [NOON],
}


def work():
    """The gradient of each batch, and the result of a short training."""
    examples = tiny_examples(10, heavy=[INFEASIBLE])
    layer = diffoid.OIDLayer(tiny_feeder(), on_failure="mask")
    forecaster = diffoid.LinearForecaster(examples).double()
    policy = ForecasterWithWeights(forecaster, PAPER_WEIGHTS, LEARNABLE, 4, torch.device("cpu"))
    parallel = DistributedDataParallel(policy) if dist.is_initialized() else policy
    objective = Decision(
        layer=layer,
        training=examples,
        validation=examples,
        prices=None,
        scenarios=32,
        seed=0,
        likelihood_weight=0.0,
        mix_loads=False,
    )
    results = {}
    for name, rows in BATCHES.items():
        policy.zero_grad()
        solvers.backward(parallel, objective, examples[torch.tensor(rows)], 7)
        results[name] = torch.cat([p.grad.flatten() for p in policy.parameters()])
    forecaster, days = diffoid.LinearForecaster(examples).double(), examples.split()[:2]
    fitted = diffoid.fit_likelihood(forecaster, *days, epochs=2)
    trained = diffoid.train(forecaster, layer, *days, epochs=2, scenarios=16)
    return results | {"training": torch.tensor(fitted.validation + trained.validation)}


def as_rank(rank, folder):
    os.environ["GLOO_SOCKET_IFNAME"] = "lo0" if sys.platform == "darwin" else "lo"
    store, patience = (folder / "store").as_uri(), timedelta(seconds=120)
    dist.init_process_group("gloo", store, patience, world_size=2, rank=rank)
    torch.save(work(), folder / f"{rank}.pt")
    dist.destroy_process_group()


@pytest.mark.slow
def test_two_ranks_give_the_gradient_and_the_training_of_one_process(tmp_path):
    heavy = tiny_examples(10, heavy=[INFEASIBLE])[INFEASIBLE : INFEASIBLE + 1]
    with pytest.raises(diffoid.SolveError, match="infeasible"):
        diffoid.OIDLayer(tiny_feeder())(heavy.pv, None, heavy.load_p, heavy.load_q)
    torch.multiprocessing.spawn(as_rank, (tmp_path,), nprocs=2)
    alone = work()
    assert all(value.norm() > 0.1 for value in alone.values())
    for rank in 0, 1:
        torch.testing.assert_close(torch.load(tmp_path / f"{rank}.pt"), alone, rtol=1e-4, atol=1e-6)
