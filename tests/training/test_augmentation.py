import pytest
import torch
from builders import ENV, STATE, make_batch, trained_policy

from lerobot_adaflow.training.augmentation import augment


def augmented(is_paused=None, **settings):
    """What training adds to a batch's robot state, environment state and actions."""
    policy = trained_policy(**{"observation_noise": 0, "state_shift": 0, "history_dropout": 0, **settings})
    batch = make_batch(policy.config, size=2000)
    recorded = {key: batch[key] for key in (STATE, ENV)}
    history, actions = augment(policy.model, recorded, batch["action"], is_paused)
    return history[STATE] - batch[STATE], history[ENV] - batch[ENV], actions - batch["action"], policy


def test_a_state_shift_keeps_the_velocity_the_scene_and_the_targets():
    state, env, actions, _ = augmented(state_shift=0.1)
    assert state.std() == pytest.approx(0.1, rel=0.05)
    torch.testing.assert_close(state[:, 0], state[:, 1])
    assert not env.any() and actions.abs().max() < 1e-5


def test_a_robot_that_is_shifted_in_a_pause_stays_where_it_was_put():
    is_paused = torch.arange(2000) < 1000
    state, _, actions, policy = augmented(is_paused, state_shift=0.1)
    along = state[:, -1:] * policy.model.action_frame.slope * is_paused.view(-1, 1, 1)
    assert along.abs().max() > 0.01
    torch.testing.assert_close(actions, along.expand_as(actions))


def test_nothing_is_augmented_or_fitted_in_eval_mode():
    policy = trained_policy(state_shift=0.2)
    batch, before = make_batch(policy.config), {k: v.clone() for k, v in policy.state_dict().items()}
    seen = []
    policy.model.encoder.register_forward_pre_hook(lambda _, inputs: seen.append(inputs[0]))
    policy(batch)
    assert all(torch.equal(seen[0][key], batch[key]) for key in (STATE, ENV))
    torch.testing.assert_close(dict(policy.state_dict()), before, atol=0, rtol=0)
