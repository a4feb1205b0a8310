import pytest
import torch
from builders import ENV, IMAGE, STATE, make_batch, trained_policy
from hypothesis import given
from hypothesis import strategies as st

from lerobot_adaflow.training.mixing import find_neighbours, mix


@pytest.mark.parametrize(
    ("episode", "task", "expected"),
    [
        (None, None, [1, 0, 1, 3]),
        ([7, 7, 8, 9], None, [2, 2, 1, 3]),
        (None, [0, 1, 0, 1], [2, 1, 0, 3]),
        ([7, 7, 7, 7], None, [0, 1, 2, 3]),
    ],
)
def test_a_neighbour_is_near_and_of_the_same_task_in_another_episode(episode, task, expected):
    state = torch.tensor([[0.0], [1], [3], [100]])
    episode, task = (None if own is None else torch.tensor(own) for own in (episode, task))
    assert find_neighbours(state, state.unsqueeze(1), episode, task).tolist() == expected


@given(st.integers(0, 2**31), st.integers(1, 12), st.floats(0, 1))
def test_plans_that_lie_on_a_plane_through_the_inputs_stay_on_it(seed, size, most):
    torch.manual_seed(seed)
    cond, slope, valid = torch.randn(size, 3), torch.randn(3, 4), torch.rand(size, 2) < 0.7

    def plane(rows):
        return (rows @ slope + 1).view(-1, 2, 2)

    neighbours = find_neighbours(cond, plane(cond), None, None)
    mixed, chunk, shared = mix(cond, plane(cond), valid, neighbours, most)
    torch.testing.assert_close(chunk, plane(mixed), atol=1e-4, rtol=0)
    assert ((mixed - cond).abs() <= most * (cond[neighbours] - cond).abs() + 1e-6).all()
    assert torch.equal(shared, valid & valid[neighbours])


def test_a_sample_moves_away_from_its_neighbour_as_often_as_toward_it():
    rows = torch.cat([torch.zeros(5000, 1), torch.ones(1, 1)])
    moved = mix(rows, rows, torch.ones_like(rows), torch.full((5001,), 5000), 0.6)[0][:-1]
    assert moved.mean().abs() < 0.02 and moved.std() == pytest.approx(0.6 / 3**0.5, rel=0.03)


@pytest.mark.parametrize("inputs", [(STATE, ENV), (IMAGE,)])
def test_only_training_mixes_and_it_leaves_the_committed_actions_flags_whole(inputs):
    policy = trained_policy(inputs, neighbour_mixing=0.6, noise_draws=2, rtc_training_max_delay=1)
    batch, conds = make_batch(policy.config, size=8), []
    for key in (*inputs, "action"):
        batch[key][1] = batch[key][0] + 0.01
    policy.model.backbone.register_forward_pre_hook(lambda _, given: conds.append(given[2]))
    policy(batch)
    assert torch.equal(*conds[-1].chunk(2))
    policy.train()(batch)
    assert not torch.equal(*conds[-1].chunk(2)) and set(conds[-1][:, -1].tolist()) <= {0, 1}
