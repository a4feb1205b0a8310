import numpy as np
import pytest
import torch
from builders import IMAGE, STATE, arm_episode, cached, make_batch, make_config, write_episodes
from lerobot.configs import FeatureType, PolicyFeature
from lerobot.datasets import LeRobotDataset
from lerobot.policies import make_policy

from benchmarks import toy_arm
from lerobot_adaflow import AdaFlowConfig, AdaFlowPolicy
from lerobot_adaflow.data.recording import Recording
from lerobot_adaflow.training.aiming import find_aiming
from lerobot_adaflow.training.corrections import Corrections


def recording_of(paths, commands=None):
    states = np.concatenate(paths).astype("f4")
    episode = np.repeat(np.arange(len(paths)), [len(path) for path in paths])
    frame = np.concatenate([np.arange(len(path)) for path in paths])
    actions = np.concatenate(commands or paths).astype("f4")
    return Recording({STATE: states, "action": actions}, np.arange(len(states)), episode, frame, 30, True)


def fan(side, ticks=100):
    """Along one line for half of the way, and then aside."""
    along = np.linspace(0, 1, ticks)
    return np.c_[along, side * (along - 0.5).clip(min=0)]


def test_the_arm_aims_where_and_in_the_joint_that_the_episodes_differ():
    aiming = find_aiming(recording_of([fan(side) for side in np.linspace(-1, 1, 7)]), plan=4)
    assert aiming.spread[:30].max() < 1e-6 and aiming.need[:30].max() < 1e-6
    assert (aiming.spread[85:100, 1] > 2 * aiming.spread[85:100, 0]).all() and aiming.need[85:100].min() > 0.1


def test_a_difference_in_pace_is_no_difference_in_aim():
    assert find_aiming(recording_of([fan(1, ticks) for ticks in (200, 300, 400)]), plan=4).spread.max() < 0.02


def test_the_parallax_learns_how_a_pan_moves_the_keypoints_and_a_turn_changes_their_values():
    torch.manual_seed(0)
    model = AdaFlowPolicy(make_config((STATE, IMAGE), correction_size=0.5)).model
    recording = recording_of([fan(side) for side in (-1, 0, 1)])
    corrections, optimiser = (
        Corrections(recording, model),
        torch.optim.Adam(model.parallax.parameters(), 2e-3),
    )
    law = torch.tensor([[0.0, -0.8, 0, 0, 0, 0], [0.5, 0, 1.5, 0, -1, 0]])
    for _ in range(400):
        rows = torch.randint(300, (32,)).numpy()
        pose = torch.from_numpy(recording.columns[STATE][rows])
        seen = (pose @ law).repeat(1, model.config.spatial_softmax_num_keypoints)
        slopes, loss = corrections.learn_slopes(model, rows, seen, pose)
        optimiser.zero_grad()
        loss.backward()
        optimiser.step()
    torch.testing.assert_close(slopes.mean(dim=(0, 2, 3)), law, atol=0.1, rtol=0)
    keypoints = seen.view(32, 1, -1, 6)
    flow, _ = model.parallax(keypoints, keypoints[..., :2], pose)
    torch.testing.assert_close(flow.mean(dim=(0, 2, 3))[:, :2], law[:, :2], atol=0.1, rtol=0)


@pytest.mark.parametrize("pans", [False, True])
def test_only_a_camera_that_moves_with_the_arm_brings_corrections(tmp_path, pans):
    wall, episode = np.random.default_rng(0).integers(60, 180, (32, 132, 3)), arm_episode(0)
    pictures = np.array([wall[:, tick * pans :][:, :32] * (1 + tick / 300) for tick in range(100)], "u1")
    pictures[50:, 10:20, 10:20] = 255  # the light changes, and the arm comes into view
    root = write_episodes(tmp_path / "data", [episode | {IMAGE: pictures}])
    for data in (root, cached(root)):
        dataset = LeRobotDataset("local/test", data)
        policy = make_policy(AdaFlowConfig(device="cpu"), ds_meta=dataset.meta)
        assert bool(policy.config.correction_size) == pans


@pytest.mark.parametrize(("size", "wait"), [(0.02, 0), (100, 2)], ids=["near", "far"])
def test_a_made_up_plan_starts_beside_the_demonstration_which_waits_if_that_is_far(size, wait, monkeypatch):
    monkeypatch.setattr("lerobot_adaflow.training.corrections._SIZE_POWER", 0)  # all draws are of this size
    torch.manual_seed(0)
    settings = {"correction_size": 0.5, "noise_draws": 2, "chunk_size": 16}
    model = AdaFlowPolicy(make_config((STATE, IMAGE), **settings)).model
    model.host.write(model.velocity_updates, 10_000)
    corrections = Corrections(recording_of([fan(side) for side in (-1, 0, 1)]), model)
    corrections._blur.zero_()
    corrections._spread *= size
    batch = make_batch(model.config)
    history, actions = {STATE: batch[STATE], IMAGE: torch.rand_like(batch[IMAGE])}, batch["action"]
    keypoints = model.encoder.look(history).keypoints
    cond, chunk, _ = corrections.make_up(model, torch.arange(90, 96), history, keypoints, actions)

    moved = cond[:, model.encoder.columns(STATE)].view(12, 2, 2).detach()
    aside = moved[:, -1] - history[STATE][:, -1].repeat(2, 1)
    plans, shown = model.action_frame.to_actions(chunk, {STATE: moved}), actions.repeat(2, 1, 1)
    assert aside.abs().max() > 0.1 * size
    torch.testing.assert_close(plans[:, 0] - shown[:, 0], aside, atol=1e-4, rtol=0)
    torch.testing.assert_close(plans[:, 2:], shown[:, 2 - wait : 16 - wait], atol=1e-4, rtol=0)


def test_an_arm_is_moved_aside_as_it_comes_down_but_not_while_its_gripper_shuts():
    episodes = [toy_arm.demonstrate(seed) for seed in range(8)]
    recording = recording_of(*([own[key] for own in episodes] for key in (STATE, "action")))
    config = make_config((STATE, IMAGE), correction_size=0.5)
    config.input_features[STATE] = PolicyFeature(FeatureType.STATE, (6,))
    config.output_features["action"] = PolicyFeature(FeatureType.ACTION, (6,))
    is_moved = Corrections(recording, AdaFlowPolicy(config).model)._spread.any(dim=1).numpy()
    opening = recording.columns[STATE][:, 5]
    change, is_halfway = np.gradient(opening), (opening > 20) & (opening < 35)
    assert is_moved[opening > 39.9].mean() > 0.75 and is_moved[is_halfway & (change > 0)].all()
    assert not is_moved[is_halfway & (change < -1.5)].any() and (is_halfway & (change < -1.5)).sum() > 8
