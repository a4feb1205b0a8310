import pytest
import torch
from builders import make_batch, trained_policy

from lerobot_adaflow.training import step
from lerobot_adaflow.training.extrapolation import Draws, extrapolate, pairing


def moved(state, chunk, may_pair=None, valid=None, draws=500):
    """A batch whose `cond` is its state, after each of many draws."""
    may_pair = ~torch.eye(len(state), dtype=torch.bool) if may_pair is None else may_pair
    valid = torch.ones(chunk.shape[:2]) if valid is None else valid
    drawn = Draws(*(torch.cat([rows] * draws) for rows in (state, chunk, valid)))
    return Draws(*(rows.unflatten(0, (draws, -1)) for rows in extrapolate(drawn, state, may_pair, 1.0)))


@pytest.mark.parametrize("seed", range(5))
def test_a_linear_law_between_inputs_and_plans_still_holds(seed):
    torch.manual_seed(seed)
    state, law = torch.randn(32, 3), torch.randn(3, 8)
    cond, chunk, _ = moved(state, (state @ law + 2).view(32, 4, 2))
    assert (cond - state).std() > 0.05
    torch.testing.assert_close(chunk.flatten(2), cond @ law + 2, atol=1e-4, rtol=0)


def test_the_outermost_scenes_move_further_out_than_in():
    torch.manual_seed(0)
    cond, _, _ = moved(torch.arange(10.0).view(10, 1), torch.zeros(10, 4, 2))
    assert [cond[:, 0].min(), cond[:, 0].max()] == pytest.approx([-1, 0.3], abs=0.02)
    assert [cond[:, 9].min(), cond[:, 9].max()] == pytest.approx([8.7, 10], abs=0.02)


def test_a_fork_keeps_its_branches():
    torch.manual_seed(0)
    branches = torch.tensor([-1.0, 1]).repeat(16).view(32, 1, 1).expand(32, 4, 2)
    _, chunk, _ = moved(torch.linspace(0, 1, 32).view(32, 1), branches)
    assert torch.equal(chunk, branches.expand_as(chunk))


def test_a_far_neighbour_moves_a_sample_little():
    torch.manual_seed(0)
    cond, _, _ = moved(torch.tensor([[-1.0], [1]]), torch.tensor([-1.0, 1]).view(2, 1, 1))
    assert cond[:, 1].max() == pytest.approx(1 + 2 / 8, abs=0.01)  # the gap's mean squares sum to 8


def test_a_neighbours_padding_counts_and_a_sample_with_no_neighbour_stays():
    state, valid = torch.tensor([[0.0], [1], [2]]), torch.tensor([[1.0, 0], [1, 1], [1, 1]])
    may_pair = torch.tensor([[0, 1, 0], [1, 0, 0], [0, 0, 0]]).bool()
    cond, _, counted = moved(state, torch.zeros(3, 2, 1), may_pair, valid, draws=5)
    assert (counted == torch.tensor([[1, 0], [1, 0], [1, 1]])).all() and (cond[:, 2] == 2).all()


def test_training_pairs_only_other_episodes_and_evaluation_pairs_none(monkeypatch):
    policy, asked = trained_policy(extrapolation=1.0), []
    monkeypatch.setattr(step, "extrapolate", lambda draws, _, pairs, most: asked.append(pairs) or draws)
    batch = make_batch(policy.config, size=3) | {"episode_index": torch.tensor([4, 4, 7])}
    policy(batch)
    policy.train()(batch)
    assert [pairs.int().tolist() for pairs in asked] == [[[0, 0, 1], [0, 0, 1], [1, 1, 0]]]


def test_a_batch_that_names_no_episodes_pairs_sound_samples_of_one_task():
    history = {"task": torch.tensor([[0], [0], [0], [1]])}
    _, pairs = pairing(history, [], None, torch.tensor([1.0, 1, 0, 1]))
    assert pairs.int().tolist() == [[0, 1, 0, 0], [1, 0, 0, 0], [1, 1, 0, 0], [0, 0, 0, 0]]
