"""Every setting that is derived, and why. All the other defaults stand in configuration_adaflow.py."""

import math
import re
from typing import Any, Literal

from lerobot.configs import NormalizationMode

from .facts import Facts
from .given import Settings

SHORTEST_CHUNK, LONGEST_CHUNK = 16, 32
_TORCHVISION = re.compile(r"(wide_)?resnet\d+(_2)?|resnext\d+_\d+x\d+d")

# The paper's network, and LeRobot's camera encoder, keep the diffusion policy's defaults.
_UNET = {"optimizer_lr": 1e-4}
_RESNET = {"max_image_size": 256, "spatial_softmax_num_keypoints": 32}

# Beside a picture, more draws of noise are all but free. Foresight makes a frozen trunk look, so its joints
# can be more exact.
_CAMERAS = {
    "frozen": {"noise_draws": 3, "state_shift": 0.016, "optimizer_lr": 3e-3, "optimizer_weight_decay": 0.1},
    "compact": {"noise_draws": 4, "crop_ratio": 0.95},
    "resnet": {},
}

# Among few scenes, exact joints tell which one this is, and the network need not look. The spread that a cure
# for that adds is no fork.
_FEW_EPISODES = 150  # of each task
_FEW_FORK_THRESHOLD = 0.55
# Each spare keypoint is one more detail by which to tell the episode.
_FEW_SCENES = {"extrapolation": 1.0, "spatial_softmax_num_keypoints": 8}
_BLURRED_JOINTS = {"observation_noise": 0.02, "state_shift": 0.05, "whiten_observations": False}
# Corrections replace the shift of the joints alone, and the arm's speed must not stand in for a look.
_CORRECTIONS = {
    "correction_size": 0.5,
    "state_shift": 0.0,
    "whiten_observations": False,
    "history_dropout": 0.5,
    "huber_delta": 0.01,
}

# With under so many seconds for each pair of inputs, the network would learn its episodes by heart.
_AMPLE_SECONDS = 2
_SCARCE = {"extrapolation": 1.0, "dropout": 0.3}

_TUNED_UPDATES = 6000


def encoder_kind(vision_backbone: str) -> Literal["frozen", "compact", "resnet"]:
    if vision_backbone == "compact":
        return "compact"
    return "resnet" if _TORCHVISION.fullmatch(vision_backbone) else "frozen"


def tuned_batch_size(has_cameras: bool) -> int:
    return 32 if has_cameras else 128


def without_data(asked: Settings) -> Settings:
    """Defaults that go with what the user set."""
    own = asked.fill(chunk_size=max(asked.chunk_size, asked.n_action_steps + asked.action_lookahead))
    own = own.fill(n_action_steps=min(own.n_action_steps, _part_of_plan(own, 1)))
    if own.backbone == "unet":
        own = own.fix(**_UNET, optimizer_weight_decay=own.optimizer_weight_decay)
    if encoder_kind(own.vision_backbone) == "resnet":
        mapping = own.normalization_mapping | {"VISUAL": NormalizationMode.MEAN_STD}
        own = own.fill(**_RESNET, normalization_mapping=mapping)
    return own


def derive(facts: Facts, asked: Settings) -> dict[str, Any]:
    """A value for each field that the user left open. It reads nothing else, and changes nothing."""
    own = without_data(asked).fill(
        fps=facts.fps, tasks=list(facts.tasks), rotations=dict(facts.rotations), depth_unit=facts.depth_unit
    )
    if facts.cameras:
        own = own.fill(**_for_cameras(facts, own))
    elif facts.frames / facts.fps < _AMPLE_SECONDS * facts.inputs**2:
        own = own.fill(**_SCARCE)
    own = own.fill(chunk_size=_plan_length(facts, own), mlp_dim=_width(facts))
    own = own.fill(n_action_steps=_part_of_plan(own, _plans_a_chunk(facts, own)))
    own = own.fill(**_for_small_batches(facts, own))
    return {name: own.values[name] for name in asked.open}


def shrunk(shape: tuple[int, ...], longest: int | None) -> tuple[int, int]:
    _, height, width = shape
    scale = min(1, (longest or math.inf) / max(height, width))
    return max(1, round(height * scale)), max(1, round(width * scale))


def _for_cameras(facts: Facts, own: Settings) -> dict[str, Any]:
    kind = encoder_kind(own.vision_backbone)
    sizes = {shrunk(shape, own.max_image_size) for shape in facts.cameras.values()}
    values = _CAMERAS[kind] | {"resize_shape": sizes.pop() if len(sizes) == 1 else None}
    has_few = facts.episodes_a_task < _FEW_EPISODES
    if has_few:
        values["fork_threshold"] = _FEW_FORK_THRESHOLD
        values.update(_FEW_SCENES if kind == "frozen" else {})
    # With a fixed camera alone, corrections have shown no gain.
    can_correct = (
        kind == "frozen" and facts.has_targets and facts.has_wrist_camera and own.use_relative_actions
    )
    if own.correction_size or (has_few and can_correct and not own.is_given("correction_size")):
        return values | _CORRECTIONS
    return values | (_BLURRED_JOINTS if has_few and kind != "frozen" else {})


def _plan_length(facts: Facts, own: Settings) -> int:
    """Half a second shows a motion's shape, and more would spend the network on what is never run. A camera
    gets a second, or a fifth of an episode: it must see where the motion leads."""
    seconds = min(1, facts.frames / facts.episodes / facts.fps / 5) if facts.cameras else 0.5
    length = min(max(2 ** round(math.log2(seconds * facts.fps)), SHORTEST_CHUNK), LONGEST_CHUNK)
    return max(min(length, facts.action_window or length), own.chunk_size)


def _plans_a_chunk(facts: Facts, own: Settings) -> int:
    """Each new plan is a chance to linger. But a slow robot must react in time, and so must a correction."""
    return 4 if own.correction_size or (own.chunk_size <= SHORTEST_CHUNK and facts.fps < 45) else 2


def _part_of_plan(own: Settings, parts: int) -> int:
    return max(1, min(own.chunk_size // parts, own.chunk_size - own.action_lookahead))


def _width(facts: Facts) -> int:
    """Weights grow with the square of the width, so they keep pace with the numbers to be learned."""
    return min(max(64 * math.ceil(math.sqrt(facts.frames * facts.joints) / 256), 192), 512)


def _for_small_batches(facts: Facts, own: Settings) -> dict[str, Any]:
    """Bare `lerobot-train` makes 100,000 updates of 8. Several then act as one of the tuned size, by the
    square-root rule of Malladi et al. (2022)."""
    as_one = min(tuned_batch_size(bool(facts.cameras)) // facts.batch_size, facts.updates // _TUNED_UPDATES)
    if as_one < 2 or own.is_given("optimizer_lr"):
        return {}
    return {
        "optimizer_lr": own.optimizer_lr / math.sqrt(as_one),
        "optimizer_weight_decay": own.optimizer_weight_decay / math.sqrt(as_one),
        "optimizer_betas": tuple(round(1 - (1 - beta) / as_one, 8) for beta in own.optimizer_betas),
    }
