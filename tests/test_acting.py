import math

import pytest
import torch
from builders import IMAGE, STATE, make_batch, make_frame, trained_policy

NOISE = torch.randn(1, 8, 2, generator=torch.Generator().manual_seed(0))


def plan(policy, previous, current):
    history = {key: torch.stack([previous[key], current[key]], dim=1) for key in current}
    return policy.predict_action_chunk(history, NOISE)


@pytest.mark.parametrize("lookahead", [0, 2])
def test_a_chunk_runs_as_planned_while_the_state_moves(lookahead):
    policy = trained_policy((STATE, IMAGE), n_action_steps=3, action_lookahead=lookahead)
    assert policy.config.plans_offsets
    frames = [make_frame(policy.config) for _ in range(6)]
    plans = [plan(policy, frames[0], frames[0]), plan(policy, frames[2], frames[3])]

    encodings = []
    policy.model.encoder.register_forward_hook(lambda *_: encodings.append(1))
    actions = torch.stack([policy.select_action(frame, noise=NOISE) for frame in frames], dim=1)
    torch.testing.assert_close(actions, torch.cat([p[:, lookahead : lookahead + 3] for p in plans], dim=1))
    assert len(encodings) == 2


def test_observations_are_encoded_once_however_many_steps():
    policy = trained_policy(solver="euler", num_inference_steps=4)
    calls = []
    policy.model.encoder.register_forward_hook(lambda *_: calls.append("encoder"))
    policy.model.backbone.register_forward_hook(lambda *_: calls.append("backbone"))
    assert policy.sample_actions(make_batch(policy.config)).nfe.tolist() == [4] * 6
    assert calls == ["encoder"] + ["backbone"] * 4


def test_ensembling_averages_the_plans_for_each_tick():
    policy = trained_policy(n_action_steps=1, action_lookahead=1, temporal_ensemble_coeff=-math.log(3))
    first, second = make_frame(policy.config), make_frame(policy.config)
    older, newer = plan(policy, first, first), plan(policy, first, second)
    torch.testing.assert_close(policy.select_action(first, noise=NOISE), older[:, 1])
    torch.testing.assert_close(policy.select_action(second, noise=NOISE), (older[:, 2] + 3 * newer[:, 1]) / 4)
    policy.drop_queued_actions()
    torch.testing.assert_close(policy.select_action(first, noise=NOISE), plan(policy, second, first)[:, 1])


def test_one_mlp_step_does_not_depend_on_the_noise():
    policy = trained_policy(eta=math.inf)
    batch = make_batch(policy.config)
    torch.testing.assert_close(policy.predict_action_chunk(batch), policy.predict_action_chunk(batch))


def test_history_survives_a_driver_that_reuses_its_buffer():
    policy = trained_policy(n_action_steps=1)
    first, second = make_frame(policy.config), make_frame(policy.config)
    expected = plan(policy, first, second)[:, 0]
    policy.select_action(first)
    for key in first:
        first[key].copy_(second[key])
    torch.testing.assert_close(policy.select_action(first, noise=NOISE), expected)


def test_reset_forgets_the_episode():
    policy = trained_policy()
    policy.select_action(make_frame(policy.config))
    assert policy.count_queued_actions() == 3
    assert policy.last_sample.actions.shape == (1, 8, 2)
    with pytest.raises(ValueError, match=r"reset\(\)"):
        policy.select_action(make_frame(policy.config, size=2))
    policy.reset()
    assert policy.count_queued_actions() == 0 and policy.last_sample is None
    assert policy.select_action(make_frame(policy.config, size=2)).shape == (2, 2)


def test_only_the_latest_picture_is_seen():
    policy = trained_policy((STATE, IMAGE), crop_shape=(32, 36))
    batch, noise = make_batch(policy.config), torch.randn(6, 8, 2)
    expected = policy.predict_action_chunk(batch, noise)
    for latest in (batch[IMAGE][:, -1], batch[IMAGE][:, -1:]):  # as video and still-image datasets give it
        torch.testing.assert_close(policy.predict_action_chunk(batch | {IMAGE: latest}, noise), expected)
