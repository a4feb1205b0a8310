"""Translating an old `config.json` into today's fields, so that it acts, and goes on training, as it did.

Format 2 adds the fork size to the variance head, and its MLP always predicts the clean chunk. Format 3
records which settings were derived, and adds limits on commands, rotations, dropped history, fitted
anchors, enlarged pictures, mixed neighbours, ensembles, and the loss's power. Format 4 adds the head for
progress.
"""

import logging
from dataclasses import dataclass, field
from typing import Any

from lerobot.utils.constants import OBS_STATE

from ..settings.given import adopt, open_names
from ..settings.rules import DEFAULT_LR

logger = logging.getLogger(__name__)

CHECKPOINT_FORMAT_VERSION = 4

# For each format, the values that reproduce it where the next one's default differs or is derived.
_AS_IT_WAS: dict[int, dict[str, Any]] = {
    1: {"solver": "adaptive", "skip_pauses": False},
    2: {
        "action_margin": None,
        "rotations": {},
        "history_dropout": 0.0,
        "foresight_weight": 0.0,
        "huber_power": 1.0,
        "use_fitted_anchor": False,
        "min_image_size": None,
        "neighbour_mixing": 0.0,
        "mlp_members": 1,
    },
}
# What every format took from the dataset.
_FACTS = ("fps", "tasks", "use_relative_actions")


@dataclass
class RetiredFields:
    """Formats 1 to 3 stored these, and draccus refuses a field that it does not know. They take no flag.

    A decoder that dropped them would make draccus refuse every `--policy.*` flag, of any policy."""

    angle_joints: list[str] = field(init=False, default_factory=list)  # the processors hold the angles
    action_feature_names: list[str] | None = field(init=False, default=None)


def translate(config: Any) -> None:
    """Give the fields that an old format lacked their old values, which no rule then changes."""
    version, left = config.format_version, open_names(config)
    if version > CHECKPOINT_FORMAT_VERSION:
        raise ValueError(
            f"This checkpoint has format_version {version} and this release reads up to "
            f"{CHECKPOINT_FORMAT_VERSION}. Upgrade lerobot_policy_adaflow."
        )
    if version > max(_AS_IT_WAS):
        return
    old = {name: value for own in _AS_IT_WAS if own >= version for name, value in _AS_IT_WAS[own].items()}
    if version == 1:  # it derived nothing
        old = {name: getattr(config, name) for name in left.difference(_FACTS)} | old
        old["optimizer_lr"] = DEFAULT_LR.get(config.backbone)
        if config.use_relative_actions and config.action_names:  # then the state had the same joints
            config.input_names = {OBS_STATE: config.action_names} | config.input_names
    for name in left & old.keys():
        setattr(config, name, old[name])
    if config.output_features and (config.fps or config.action_names):  # it has met a dataset
        adopt(config, {name: getattr(config, name) for name in _FACTS if getattr(config, name)})
    if version == 1 and config.solver == "fork":
        raise ValueError(
            "solver=fork needs a head that format 1 lacks. Use solver=adaptive, or train a new policy."
        )


def stamp_new(config: Any) -> None:
    """Fix the format of a policy that is about to be trained from scratch."""
    if config.format_version > max(_AS_IT_WAS):
        config.format_version = CHECKPOINT_FORMAT_VERSION
    elif config.fps:
        logger.warning(
            "This config is from an older release, which did not record what it derived. So its plan length, "
            "noise and learning rate stay as they were for its own dataset. To derive them for this one, "
            "use --policy.type=adaflow in place of --config_path."
        )
    config.derived = {name: value for name, value in config.derived.items() if name != "format_version"}


def is_built_by_hand(config: Any) -> bool:
    """A config that was read from a checkpoint names its format."""
    return "format_version" in open_names(config)
