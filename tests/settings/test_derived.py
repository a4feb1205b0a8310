"""The rules, with no dataset on disk."""

import copy
import dataclasses

import draccus
import pytest
from builders import IMAGE, make_config

from lerobot_adaflow import AdaFlowConfig
from lerobot_adaflow.settings.derived import derive
from lerobot_adaflow.settings.facts import Facts, Run
from lerobot_adaflow.settings.given import adopt, asked_of


def derived(fps, frames=20_000, joints=6, camera=False, episodes=50, tasks=1, run=None, **settings):
    config = AdaFlowConfig(device="cpu", **settings)
    window, image_window = config.action_delta_indices, config.image_observation_delta_indices
    cameras = {IMAGE: (3, 96, 96)} if camera else {}
    counts = {f"task {number}": episodes // tasks for number in range(tasks)}
    facts = Facts(fps, frames, episodes, joints, joints, cameras, counts, run=run)
    adopt(config, derive(facts, asked_of(config)))
    assert len(window) >= config.chunk_size
    assert not camera or image_window == (None if config.use_image_history else [0])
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


def test_the_loss_flattens_only_where_the_inputs_are_exact():
    usual, scarce, seeing = derived(30), derived(100, 6000, joints=40), derived(30, camera=True)
    assert (usual.huber_power, scarce.huber_power, seeing.huber_power) == (0.5, 1, 1)


def test_dropout_rises_with_many_passes_over_data_with_no_camera():
    runs = [Run(8, 100_000), Run(128, 24_000), Run(128, 500_000)]
    assert [derived(30, run=run).dropout for run in runs] == [0.1, 0.25, 0.4]
    assert derived(30, 2_000_000, run=runs[2]).dropout == derived(30, camera=True, run=runs[2]).dropout == 0.1


def test_asking_for_absolute_actions_turns_the_fitted_anchor_off():
    assert derived(30).use_fitted_anchor and not derived(30, use_relative_actions=False).use_fitted_anchor


def test_cameras_get_the_keypoint_encoder_and_few_scenes_blur_the_joints():
    compact = {"camera": True, "vision_backbone": "compact"}
    few, some, many = (derived(30, episodes=count, **compact) for count in (100, 150, 200))
    assert few.use_keypoint_encoder and not few.use_image_history
    assert few.normalization_mapping["VISUAL"] == "IDENTITY"
    assert [own.state_shift for own in (few, some, many)] == [0.05, 0.033, 0.016]
    assert [own.whiten_observations for own in (few, some, many)] == [False, True, True]
    assert derived(30, episodes=300, tasks=6, **compact).state_shift == few.state_shift
    assert derived(30, camera=True, use_image_history=True).use_image_history


def test_the_frozen_trunk_keeps_exact_joints_among_few_scenes():
    few, many = (derived(30, episodes=count, camera=True) for count in (50, 200))
    assert few.whiten_observations and few.fork_threshold > many.fork_threshold
    assert (few.observation_noise, few.state_shift) == (many.observation_noise, many.state_shift)


def test_many_passes_over_few_scenes_mix_neighbours():
    def mixing(passes, **options):
        return derived(30, run=Run(20, 1000 * passes), **{"camera": True} | options).neighbour_mixing

    assert [mixing(passes) for passes in (30, 45, 60, 600)] == [0, 0.3, 0.6, 0.6]
    assert [mixing(60, episodes=count) for count in (100, 150, 200)] == [0.6, 0.3, 0]
    assert mixing(60, camera=False) == mixing(60, vision_backbone="compact") == 0
    assert mixing(60, neighbour_mixing=0.0) == derived(30, camera=True).neighbour_mixing == 0


def test_the_frozen_trunk_enlarges_small_pictures_unless_a_size_is_set():
    config = derived(30, camera=True)
    assert (config.resize_shape, config.min_image_size) == ((96, 96), 160)
    for given in ({"max_image_size": 96}, {"resize_shape": (64, 64)}, {"vision_backbone": "compact"}):
        assert derived(30, camera=True, **given).min_image_size is None


def test_a_camera_gets_the_frozen_trunk_unless_a_flag_needs_torchvisions():
    config = derived(30, camera=True)
    assert config.vision_backbone.startswith("timm/") and config.foresight_weight > 0
    assert derived(30, camera=True, vision_backbone="./folder").foresight_weight > 0
    for given in ({"pretrained_backbone_weights": None}, {"optimizer_lr_backbone": 1e-5}):
        config = derived(30, camera=True, **given)
        assert (config.vision_backbone, config.foresight_weight) == ("resnet18", 0)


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
    assert len(make_config(chunk_size=16).action_delta_indices) == 16


def test_deriving_changes_nothing_and_depends_on_no_earlier_dataset():
    config, facts = derived(100, 6000, 40, camera=True, run=Run(8, 100_000)), Facts(10, 20_000, 50, 6, 6)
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


AS_TUNED = (2e-3, 0.05, 0.9, 0.99)
SIXTEEN_AS_ONE = (5e-4, 0.0125, 0.99375, 0.999375)
DEFAULT_RUN = Run(batch_size=8, updates=100_000)


@pytest.mark.parametrize(
    ("run", "settings", "expected"),
    [
        (DEFAULT_RUN, {}, SIXTEEN_AS_ONE),
        (Run(8, 1_000_000), {}, SIXTEEN_AS_ONE),
        (Run(32, 100_000), {}, (1e-3, 0.025, 0.975, 0.9975)),
        (Run(8, 24_000), {}, (1e-3, 0.025, 0.975, 0.9975)),
        (Run(8, 7000), {}, AS_TUNED),
        (Run(256, 100_000), {}, AS_TUNED),
        (None, {}, AS_TUNED),
        (DEFAULT_RUN, {"optimizer_lr": 2e-3}, AS_TUNED),
        (DEFAULT_RUN, {"optimizer_weight_decay": 0.05}, (5e-4, 0.05, 0.99375, 0.999375)),
        (DEFAULT_RUN, {"format_version": 1}, AS_TUNED),
        (DEFAULT_RUN, {"backbone": "unet"}, (1e-4, *AS_TUNED[1:])),
    ],
    ids=str,
)
def test_a_long_run_of_small_batches_takes_smaller_steps(run, settings, expected):
    preset = derived(30, run=run, **settings).get_optimizer_preset()
    assert (preset.lr, preset.weight_decay, *preset.betas) == pytest.approx(expected)


def test_a_timm_model_beside_group_norm_is_named_as_the_cause():
    with pytest.raises(ValueError, match="no timm model in vision_backbone"):
        AdaFlowConfig(device="cpu", vision_backbone="timm/resnet18.a1_in1k", use_group_norm=True)
