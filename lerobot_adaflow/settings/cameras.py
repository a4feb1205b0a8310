"""The rules for a policy with cameras. They win over the general ones."""

import math
from typing import Any

from lerobot.configs import NormalizationMode

from .facts import Facts
from .given import Settings
from .rules import TUNED_PASSES, has_frozen_trunk, part_of_plan, plan_length, toward

DEFAULT_TRUNK = "timm/resnet18.a1_in1k"
TORCHVISION_WEIGHTS = "ResNet18_Weights.IMAGENET1K_V1"
_AS_IT_IS = NormalizationMode.IDENTITY
_TRUNK_SIZE = 160
_FROZEN_TRUNK = {"crop_ratio": 1.0, "noise_draws": 3, "foresight_weight": 1.0}
_LEAST_PLANS_AN_EPISODE = 5
_MANY_SCENES, _FEW_SCENES = 200, 100
_MOST_MIXING = 0.6
# Made-up corrections replace the shift of the joints alone, and the arm's speed must not stand in for a look.
_WITH_CORRECTIONS = {"correction_size": 0.1, "state_shift": 0.0, "whiten_observations": False}
_WITH_CORRECTIONS |= {"history_dropout": 0.5, "spatial_softmax_num_keypoints": 8, "huber_delta": 0.01}
_BLURRED_JOINTS = {"fork_threshold": 0.55, "observation_noise": 0.02, "state_shift": 0.05}


def for_cameras(facts: Facts, asked: Settings, general: Settings) -> dict[str, Any]:
    """Values for any open fields. `general` is what the rules for every policy make of `asked`."""
    if _gets_default_trunk(asked):
        asked = asked.fill(vision_backbone=DEFAULT_TRUNK)
    # A simulator's second can hold a whole episode.
    seconds = min(1, facts.frames / facts.episodes / facts.fps / _LEAST_PLANS_AN_EPISODE)
    values: dict[str, Any] = {"chunk_size": plan_length(facts, asked, seconds)}
    values |= {"scene_shift": 0.0, "huber_power": 1.0}
    values |= _for_few_scenes(facts, asked, general)
    if _gets_keypoint_encoder(asked):
        values |= _for_keypoint_encoder(facts, asked)
    values |= _for_frozen_trunk(facts, asked) if has_frozen_trunk(asked) else {}
    if _gets_corrections(facts, asked):
        values |= _WITH_CORRECTIONS | {"neighbour_mixing": 0.0}
        values["n_action_steps"] = part_of_plan(asked.fill(**values), 4)
    return values


def _gets_corrections(facts: Facts, asked: Settings) -> bool:
    """With a fixed camera alone they have shown no gain. Among many scenes, the demonstrations
    hold enough corrections of their own."""
    if asked.is_given("correction_size"):
        return asked.correction_size > 0
    has_colour = any(channels == 3 for channels, _, _ in facts.cameras.values())
    is_possible = has_frozen_trunk(asked) and has_colour and asked.use_relative_actions is not False
    is_useful = facts.has_wrist_camera and facts.episodes_a_task < _MANY_SCENES
    return is_possible and facts.has_targets and is_useful


def needs_image_history(asked: Settings) -> bool:
    """Whether the dataset must deliver earlier images. LeRobot asks before there are any facts."""
    if asked.is_given("use_image_history"):
        return asked.use_image_history
    return not _gets_keypoint_encoder(asked)


def _gets_keypoint_encoder(asked: Settings) -> bool:
    """A diffusion checkpoint's weights, and group norm, need LeRobot's encoder."""
    if asked.is_given("use_keypoint_encoder"):
        return asked.use_keypoint_encoder
    return not (asked.diffusion_path or asked.use_group_norm)


def _gets_default_trunk(asked: Settings) -> bool:
    """Flags that only a torchvision ResNet can honour still choose one."""
    normalises = asked.normalization_mapping.get("VISUAL", _AS_IT_IS) != _AS_IT_IS
    return _gets_keypoint_encoder(asked) and not (
        asked.pretrained_backbone_weights != TORCHVISION_WEIGHTS
        or asked.is_given("optimizer_lr_backbone")
        or (asked.is_given("normalization_mapping") and normalises)
    )


def _for_frozen_trunk(facts: Facts, asked: Settings) -> dict[str, Any]:
    longest = max(_TRUNK_SIZE, asked.min_image_size or 0)  # detail that is shrunk away does not come back
    values = {"vision_backbone": asked.vision_backbone, "max_image_size": longest, **_FROZEN_TRUNK}
    if not (asked.is_given("max_image_size") or asked.is_given("resize_shape")):
        values["min_image_size"] = longest
    return values | {"resize_shape": _shared_size(facts, asked.fill(**values).max_image_size)}


def _for_keypoint_encoder(facts: Facts, asked: Settings) -> dict[str, Any]:
    values: dict[str, Any] = {
        "use_keypoint_encoder": True,
        "use_image_history": False,
        "crop_ratio": 0.95,
        "spatial_softmax_num_keypoints": 16,
        # Beside a ResNet, more draws for each picture are all but free.
        "noise_draws": 4 if asked.vision_backbone == "compact" else 16,
        # It normalises a frame itself: after the resize, and only if a plan uses it.
        "normalization_mapping": asked.normalization_mapping | {"VISUAL": _AS_IT_IS},
    }
    if asked.pretrained_backbone_weights is None:
        values["optimizer_lr_backbone"] = 5e-4
    if facts.is_cache:  # the robot's frames may be larger than a cache's
        values["resize_shape"] = _shared_size(facts, asked.max_image_size)
    return values


def _shared_size(facts: Facts, longest: int | None) -> tuple[int, int] | None:
    sizes = {shrunk(shape, longest) for shape in facts.cameras.values()}
    return sizes.pop() if len(sizes) == 1 else None


def shrunk(shape: tuple[int, ...], longest: int | None) -> tuple[int, int]:
    _, height, width = shape
    scale = min(1, (longest or math.inf) / max(height, width))
    return max(1, round(height * scale)), max(1, round(width * scale))


def _for_few_scenes(facts: Facts, asked: Settings, general: Settings) -> dict[str, Any]:
    """Among few episodes, exact joints tell which one this is, and the network has no need to look."""
    scarcity = min(max((_MANY_SCENES - facts.episodes_a_task) / (_MANY_SCENES - _FEW_SCENES), 0), 1)
    blurred = toward(asked, _BLURRED_JOINTS, scarcity)
    values = {name: max(value, general.values[name]) for name, value in blurred.items()}
    if has_frozen_trunk(asked):  # foresight makes it look, and it aims better with exact joints
        passes = facts.run.batch_size * facts.run.updates / facts.frames if facts.run else 0
        by_heart = min(max(passes / TUNED_PASSES - 1, 0), 1)
        mixing = toward(asked, {"neighbour_mixing": _MOST_MIXING}, scarcity * by_heart)
        return mixing | {"fork_threshold": values["fork_threshold"]}
    return values | ({"whiten_observations": False} if scarcity == 1 else {})
