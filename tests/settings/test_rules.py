"""The rules, with no dataset on disk."""

import copy
import dataclasses

import draccus
import pytest
from builders import IMAGE, make_config

from lerobot_adaflow import AdaFlowConfig
from lerobot_adaflow.settings.facts import Facts
from lerobot_adaflow.settings.given import adopt, asked_of
from lerobot_adaflow.settings.rules import derive


def derived(
    fps, frames=20_000, joints=6, camera=False, episodes=50, tasks=1, run=(1, 0), wrist=False, **settings
):
    config = AdaFlowConfig(device="cpu", **settings)
    window, image_window = config.action_delta_indices, config.image_observation_delta_indices
    cameras = {IMAGE: (3, 96, 96)} if camera else {}
    counts = {f"task {number}": episodes // tasks for number in range(tasks)}
    facts = Facts(
        fps,
        frames,
        episodes,
        joints,
        joints,
        cameras,
        counts,
        has_targets=True,
        has_wrist_camera=wrist,
        batch_size=run[0],
        updates=run[1],
    )
    adopt(config, derive(facts, asked_of(config)))
    assert len(window) >= config.chunk_size
    assert not camera or image_window == (None if config.sees_earlier_pictures else [0])
    return config


@pytest.mark.parametrize(
    ("options", "lengths"),
    [
        ({"fps": 10}, (16, 4)),
        ({"fps": 29.97}, (16, 4)),
        ({"fps": 50}, (32, 16)),
        ({"fps": 100}, (32, 16)),
        ({"fps": 30, "camera": True}, (32, 16)),
        ({"fps": 80, "camera": True, "frames": 4500}, (16, 8)),
        ({"fps": 100, "chunk_size": 16}, (16, 8)),
        ({"fps": 100, "n_action_steps": 4}, (32, 4)),
        ({"fps": 30, "n_action_steps": 50}, (50, 50)),
        ({"fps": 30, "chunk_size": 100}, (100, 50)),
        ({"fps": 30, "chunk_size": 2}, (2, 1)),
        ({"fps": 30, "horizon": 64}, (64, 32)),
    ],
    ids=str,
)
def test_lengths_follow_the_rate_unless_they_are_set(options, lengths):
    config = derived(**options)
    assert (config.chunk_size, config.n_action_steps) == lengths


def test_scarce_data_gets_more_dropout_but_exact_inputs_and_plenty_a_wider_network():
    scarce, usual, plenty = derived(100, 6000, joints=40), derived(30), derived(30, 2_000_000)
    assert scarce.dropout > usual.dropout and scarce.observation_noise == usual.observation_noise == 0.002
    few, many = derived(30, camera=True), derived(30, camera=True, episodes=200)
    assert usual.whiten_observations and scarce.whiten_observations
    assert [own.extrapolation for own in (scarce, usual, few, many)] == [1, 0, 1, 0]
    assert (usual.mlp_dim, plenty.mlp_dim, derived(30, 2_000_000, mlp_dim=192).mlp_dim) == (192, 512, 192)


def test_few_scenes_get_the_cure_that_suits_the_encoder_and_many_get_none():
    def cures(**options):
        config = derived(30, camera=True, **options)
        return [config.correction_size > 0, config.state_shift > 0.03, config.fork_threshold > 0.25]

    assert cures(wrist=True) == cures(wrist=True, episodes=300, tasks=6) == [True, False, True]
    assert cures() == cures(wrist=True, correction_size=0) == [False, False, True]
    assert cures(wrist=True, vision_backbone="compact") == [False, True, True]
    assert cures(wrist=True, episodes=200) == cures(vision_backbone="compact", episodes=200) == [False] * 3


@pytest.mark.parametrize(
    ("backbone", "pictures", "history"),
    [
        ("slim", "IDENTITY", False),
        ("./folder", "IDENTITY", False),
        ("compact", "IDENTITY", False),
        ("resnet18", "MEAN_STD", True),
    ],
)
def test_one_field_chooses_the_encoder(backbone, pictures, history):
    config = derived(30, camera=True, vision_backbone=backbone)
    assert (config.normalization_mapping["VISUAL"], config.sees_earlier_pictures) == (pictures, history)


def test_a_config_built_by_hand_keeps_its_numbers():
    config = AdaFlowConfig(device="cpu")
    assert (config.n_obs_steps, config.chunk_size, config.n_action_steps, config.mlp_dim) == (2, 16, 4, 192)
    assert len(make_config(chunk_size=16).action_delta_indices) == 16


def test_deriving_changes_nothing_and_depends_on_no_earlier_dataset():
    config, facts = derived(100, 6000, 40, camera=True, run=(8, 100_000)), Facts(10, 20_000, 50, 6, 6)
    before = copy.deepcopy(config)
    assert derive(facts, asked_of(config)) == derive(facts, asked_of(AdaFlowConfig(device="cpu")))
    assert config == before


def test_a_value_that_equals_the_default_is_still_the_users():
    facts, assigned = Facts(100, 1000, 50, 6, 6), AdaFlowConfig(device="cpu")
    copy.copy(assigned).chunk_size = 16
    assert derive(facts, asked_of(assigned))["chunk_size"] == 32
    assigned.chunk_size = 16
    assigned.normalization_mapping["STATE"] = "MEAN_STD"
    assert not {"chunk_size", "normalization_mapping"} & derive(facts, asked_of(assigned)).keys()
    assert derived(30, action_margin=None).action_margin is None and derived(30).action_margin == 0.1


def test_a_stored_config_remembers_what_was_derived_until_it_is_edited():
    config = derived(100, camera=True, mlp_dim=192)
    stored = draccus.encode(config)
    assert stored["derived"]["chunk_size"] == 32 and "mlp_dim" not in stored["derived"]
    assert asked_of(draccus.decode(AdaFlowConfig, stored)).open == asked_of(config).open
    for edited in (
        draccus.decode(AdaFlowConfig, stored | {"chunk_size": 64}),
        dataclasses.replace(config, chunk_size=64),
    ):
        assert asked_of(config).open - asked_of(edited).open == {"chunk_size"}


AS_TUNED = (2e-3, 0, 0.9, 0.99)
SIXTEEN_AS_ONE = (5e-4, 0, 0.99375, 0.999375)
DEFAULT_RUN = (8, 100_000)


@pytest.mark.parametrize(
    ("run", "settings", "expected"),
    [
        (DEFAULT_RUN, {}, SIXTEEN_AS_ONE),
        ((8, 1_000_000), {}, SIXTEEN_AS_ONE),
        ((32, 100_000), {}, (1e-3, 0, 0.975, 0.9975)),
        ((8, 24_000), {}, (1e-3, 0, 0.975, 0.9975)),
        ((8, 7000), {}, AS_TUNED),
        ((256, 100_000), {}, AS_TUNED),
        ((1, 0), {}, AS_TUNED),
        (DEFAULT_RUN, {"optimizer_lr": 2e-3}, AS_TUNED),
        (DEFAULT_RUN, {"optimizer_weight_decay": 0.05}, (5e-4, 0.05, 0.99375, 0.999375)),
        (DEFAULT_RUN, {"backbone": "unet"}, (1e-4, *AS_TUNED[1:])),
    ],
    ids=str,
)
def test_a_long_run_of_small_batches_takes_smaller_steps(run, settings, expected):
    preset = derived(30, run=run, **settings).get_optimizer_preset()
    assert (preset.lr, preset.weight_decay, *preset.betas) == pytest.approx(expected)


def test_what_only_a_resnet_could_honour_is_ignored_and_named(said):
    config = AdaFlowConfig(device="cpu", use_group_norm=True, normalization_mapping={"VISUAL": "MEAN_STD"})
    assert (config.vision_backbone, config.normalization_mapping["VISUAL"]) == ("slim", "IDENTITY")
    assert "vision_backbone=resnet18: use_group_norm, the normalisation" in said.warnings[0]
