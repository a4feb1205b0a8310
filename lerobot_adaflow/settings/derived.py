"""Defaults that follow from the dataset. docs/configuration.md gives each rule with its reason."""

import math
from typing import Any

from lerobot.configs import NormalizationMode

from .limits import check_limits

LONGEST_DERIVED_CHUNK = 32
_SHORTEST_CHUNK = 16
_LEAST_RUN_SECONDS = 0.16
_MOST_LOOKAHEAD_SECONDS = 0.03
_ENOUGH_SECONDS, _SCARCE_SECONDS = 0.25, 0.05
# The augmentation for the scarcest data. The spread that it adds is no fork.
_STRONGEST = {"fork_threshold": 0.4, "observation_noise": 0.05, "state_shift": 0.15, "scene_shift": 1.0}
KEYPOINT_DEFAULTS = {
    "use_image_history": False,
    "crop_ratio": 0.95,
    "spatial_softmax_num_keypoints": 16,
}
_MANY_SCENES, _FEW_SCENES = 200, 100
_BLURRED_JOINTS = {"fork_threshold": 0.55, "observation_noise": 0.02, "state_shift": 0.05}


def derive_defaults(config: Any, fps: float, frames: int, episodes: int) -> dict[str, Any]:
    """Set the fields that the user left open, and return them."""
    derived: dict[str, Any] = {}
    if config.format_version == 1:
        return derived
    if config.has_asked_for_long_window:
        # Half a second shows a motion's shape. A longer plan spends the network on what is never run.
        seconds = 1 if config.image_features else 0.5
        length = min(max(2 ** round(math.log2(seconds * fps)), _SHORTEST_CHUNK), LONGEST_DERIVED_CHUNK)
        derived |= config.fill(chunk_size=max(length, config.chunk_size))

    derived |= config.fill(n_action_steps=_actions_to_run(config, fps), action_margin=0.1)
    augmentation: dict[str, Any] = {}
    if inputs := sum(math.prod(feature.shape) for feature in config.vector_features.values()):
        augmentation = _for_scarce_data(config, fps, seconds_a_pair=frames / fps / inputs**2)
    if config.image_features:
        derived |= _for_cameras(config)
        augmentation |= _for_few_scenes(config, episodes, augmentation)
    derived |= config.fill(**augmentation)
    if config.backbone == "mlp":
        # Weights grow with the square of the width, so they keep pace with the numbers to be learned.
        width = 64 * math.ceil(math.sqrt(frames * config.action_feature.shape[0]) / 256)
        derived |= config.fill(mlp_dim=min(max(width, 192), 512))
    check_limits(config)
    return derived


def without_image_statistics(mapping: dict[str, NormalizationMode]) -> dict[str, NormalizationMode]:
    """The keypoint encoder normalises a frame itself: after the resize, and only if a plan uses it."""
    return mapping | {"VISUAL": NormalizationMode.IDENTITY}


def gets_keypoint_encoder(config: Any) -> bool:
    """A diffusion checkpoint's weights, and group norm, need LeRobot's encoder."""
    if config.is_given("use_keypoint_encoder"):
        return config.use_keypoint_encoder
    return config.format_version > 1 and not (config.diffusion_path or config.use_group_norm)


def _for_cameras(config: Any) -> dict[str, Any]:
    derived = config.fill(use_keypoint_encoder=gets_keypoint_encoder(config))
    if config.use_keypoint_encoder:
        # Beside a ResNet, more draws for each picture are all but free.
        derived |= config.fill(
            **KEYPOINT_DEFAULTS, noise_draws=4 if config.vision_backbone == "compact" else 16
        )
        if config.pretrained_backbone_weights is None:
            derived |= config.fill(optimizer_lr_backbone=5e-4)
        config.fill(normalization_mapping=without_image_statistics(config.normalization_mapping))
    return derived


def _for_few_scenes(config: Any, episodes: int, so_far: dict[str, Any]) -> dict[str, Any]:
    """Among few episodes, exact joints tell which one this is, and the network has no need to look."""
    scarcity = min(max((_MANY_SCENES - episodes) / (_MANY_SCENES - _FEW_SCENES), 0), 1)
    values = {
        name: max(value, so_far.get(name, 0))
        for name, value in _toward(config, _BLURRED_JOINTS, scarcity).items()
    }
    return values | ({"whiten_observations": False} if scarcity == 1 else {})


def _toward(config: Any, limits: dict[str, float], share: float) -> dict[str, float]:
    return {
        name: round(getattr(config, name) + share * (most - getattr(config, name)), 4)
        for name, most in limits.items()
    }


def _actions_to_run(config: Any, fps: float) -> int:
    """A quarter of the plan. Half, if the robot would hardly have moved or if cameras make plans dear."""
    quarter, half = config.chunk_size // 4, config.chunk_size // 2
    is_dear = config.image_features and config.chunk_size > _SHORTEST_CHUNK
    steps = half if is_dear or half <= round(_LEAST_RUN_SECONDS * fps) else quarter
    return max(1, min(steps, config.chunk_size - config.action_lookahead))


def _for_scarce_data(config: Any, fps: float, seconds_a_pair: float) -> dict[str, Any]:
    """Whitening estimates a number for each pair of inputs. With too few seconds for each, the faint
    directions that it lifts are accidents of the recording, and the network learns episodes by heart."""
    scarcity = min(max(math.log(_ENOUGH_SECONDS / seconds_a_pair, _ENOUGH_SECONDS / _SCARCE_SECONDS), 0), 1)
    strongest = _STRONGEST | ({"scene_shift": 0} if config.image_features else {})
    values = _toward(config, strongest, scarcity)
    # Strong noise blurs how far along its motion the robot is, so it lags and lingers.
    lookahead = min(int(scarcity * _MOST_LOOKAHEAD_SECONDS * fps), config.chunk_size - config.n_action_steps)
    return values | {"whiten_observations": scarcity < 1, "action_lookahead": lookahead}
