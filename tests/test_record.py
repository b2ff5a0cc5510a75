"""Plans and outcomes move, detach and index as tensors do."""

import pytest
import torch

import diffoid
from tests.hours import small_feeder, sunny_hour

FEEDER = small_feeder()
HOURS = sunny_hour(FEEDER, [0.0, 0.8, 0.85], [8.0, 1.0, 1.2], count=20)
LOADS = HOURS["load_p"], HOURS["load_q"]


@pytest.fixture(scope="module")
def plan():
    c_R = torch.tensor([[1.0], [2.0]], dtype=torch.float64, requires_grad=True)
    return diffoid.OIDLayer(FEEDER, on_failure="mask")(**HOURS, c_R=c_R)


@pytest.mark.parametrize(
    "index",
    [1, (0, 0), (-1, slice(1, None)), (..., 2), None, ([1, 0], [0, 2]), torch.eye(2, 3) > 0],
)
def test_an_index_takes_the_same_instances_of_every_field(plan, index):
    part, solved = plan[index], plan.solved[index]
    assert torch.equal(part.solved, solved)
    assert torch.equal(part.voltage[..., 3], plan.voltage[..., 3][index])
    assert part.curtailment.requires_grad

    def is_solved(status):
        return status == "solved" if isinstance(status, str) else list(map(is_solved, status))

    assert is_solved(part.status) == solved.tolist()


def test_a_plan_has_a_length_and_one_instance_is_still_true(plan):
    assert [len(row) for row in plan] == [3, 3]
    assert plan[0, 1]
    with pytest.raises(IndexError):
        plan[0, 1, 2]


def test_an_outcome_indexes_the_plan_that_it_shares_with_others(plan):
    outcome = diffoid.simulate(FEEDER, plan[1, 2], HOURS["scenarios"], *LOADS)
    assert len(outcome) == 3
    torch.testing.assert_close(outcome[1:].cost(), outcome.cost()[1:])
    assert outcome[1:].plan.status == ["solved"] * 2
    assert outcome[0].output.shape == (20, 6)


def test_to_and_detach_reach_every_tensor_and_keep_its_kind(plan):
    outcome = diffoid.simulate(FEEDER, plan, HOURS["scenarios"], *LOADS)
    single = outcome.to(torch.float32)
    dtypes = single.voltage.dtype, single.plan.phasor.dtype, single.plan.selected.dtype
    assert dtypes == (torch.float32, torch.complex64, torch.bool)
    assert single.cost().requires_grad and not outcome.detach().cost().requires_grad
    moved = outcome.to("meta")
    tensors = [v for x in (moved, moved.plan) for v in vars(x).values() if torch.is_tensor(v)]
    assert {tensor.device.type for tensor in tensors} == {"meta"}
    assert (moved.plan.phasor.dtype, moved.plan.status) == (torch.complex128, plan.status)
