import copy

import pytest
from builders import IMAGE, STATE, arm_episode, load, train_flags, train_here, write_episodes
from lerobot.configs import FeatureType, PolicyFeature

from lerobot_adaflow import AdaFlowConfig
from lerobot_adaflow.settings.derived import derive_defaults


def derived(fps, frames=20_000, joints=6, camera=False, episodes=50, **settings):
    config = AdaFlowConfig(device="cpu", **settings)
    window, image_window = config.action_delta_indices, config.image_observation_delta_indices
    config = copy.deepcopy(config)
    config.input_features = {STATE: PolicyFeature(FeatureType.STATE, (joints,))}
    config.input_features |= {IMAGE: PolicyFeature(FeatureType.VISUAL, (3, 96, 96))} if camera else {}
    config.output_features = {"action": PolicyFeature(FeatureType.ACTION, (joints,))}
    derive_defaults(config, fps, frames, episodes)
    assert config.action_delta_indices == window[: config.chunk_size]
    assert not camera or config.image_observation_delta_indices == image_window
    return config


@pytest.mark.parametrize(
    ("options", "lengths"),
    [
        ({"fps": 10}, (16, 4)),
        ({"fps": 29.97}, (16, 4)),
        ({"fps": 50}, (32, 8)),
        ({"fps": 100}, (32, 16)),
        ({"fps": 30, "camera": True}, (32, 16)),
        ({"fps": 100, "chunk_size": 16}, (16, 8)),
        ({"fps": 100, "n_action_steps": 4}, (32, 4)),
        ({"fps": 30, "n_action_steps": 50}, (50, 50)),
        ({"fps": 30, "chunk_size": 100}, (100, 25)),
        ({"fps": 30, "chunk_size": 2}, (2, 1)),
        ({"fps": 30, "horizon": 64}, (64, 16)),
    ],
    ids=str,
)
def test_lengths_follow_the_rate_unless_they_are_set(options, lengths):
    config = derived(**options)
    assert (config.chunk_size, config.n_action_steps) == lengths


def test_scarce_data_gets_more_noise_and_plenty_a_wider_network():
    scarce, usual, plenty = derived(100, 6000, joints=40), derived(30), derived(30, 2_000_000)
    assert scarce.observation_noise > 20 * usual.observation_noise == 20 * 0.002
    assert (scarce.scene_shift, usual.scene_shift, derived(100, 6000, 40, camera=True).scene_shift) == (
        1,
        0,
        0,
    )
    assert [(own.whiten_observations, own.action_lookahead) for own in (scarce, usual)] == [
        (False, 3),
        (True, 0),
    ]
    assert (usual.mlp_dim, plenty.mlp_dim, derived(30, 2_000_000, mlp_dim=192).mlp_dim) == (192, 512, 192)


def test_cameras_get_the_keypoint_encoder_and_few_scenes_blur_the_joints():
    few, some, many = (derived(30, camera=True, episodes=count) for count in (100, 150, 200))
    assert few.use_keypoint_encoder and not few.use_image_history
    assert few.normalization_mapping["VISUAL"] == "IDENTITY"
    assert [own.state_shift for own in (few, some, many)] == [0.05, 0.033, 0.016]
    assert [own.whiten_observations for own in (few, some, many)] == [False, True, True]
    assert derived(30, camera=True, use_image_history=True).use_image_history


@pytest.mark.parametrize(
    "given",
    [
        {"use_keypoint_encoder": False},
        {"diffusion_path": "x"},
        {"use_group_norm": True},
        {"format_version": 1},
    ],
)
def test_lerobots_encoder_stays_where_it_is_needed(given):
    config = derived(30, camera=True, **given)
    assert not config.use_keypoint_encoder and config.use_image_history and config.crop_ratio == 1
    assert config.normalization_mapping["VISUAL"] == "MEAN_STD"


def test_a_config_built_by_hand_keeps_its_numbers():
    config = AdaFlowConfig(device="cpu")
    assert (config.n_obs_steps, config.chunk_size, config.n_action_steps, config.mlp_dim) == (2, 16, 4, 192)
    derive_defaults(config := derived(10), 100, 1000, 50)
    assert config.chunk_size == 16


def test_the_bare_command_logs_and_stores_what_it_derives(tmp_path, said):
    root = write_episodes(tmp_path / "data", [arm_episode(0)], fps=50)
    flags = ["--policy.type=adaflow", "--policy.mlp_dim=192", *train_flags(root, tmp_path / "run")]
    config = load(train_here(*flags)).policy.config
    assert (config.chunk_size, config.n_action_steps, config.fps, config.solver) == (32, 8, 50, "fork")
    (line,) = (note for note in said.notes if note.startswith("Derived"))
    assert "chunk_size=32 n_action_steps=8" in line and "mlp_dim" not in line
