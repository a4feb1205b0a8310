"""What an old `config.json` or `train_config.json` needs in order to open, and to plan as it did."""

import logging
from dataclasses import dataclass, field, fields
from typing import Any

from lerobot.utils.constants import OBS_STATE

from ..settings.given import adopt, open_names

logger = logging.getLogger(__name__)

CHECKPOINT_FORMAT_VERSION = 4

# Formats 1 and 2 lacked these fields, and acted as if they had these values.
_BEFORE_FORMAT_3: dict[str, Any] = {"action_margin": None, "rotations": {}, "history_dropout": 0.0}


@dataclass
class RetiredFields:
    """They take no flag, and only an old checkpoint has or stores them. `networks.py` builds it by them.

    draccus refuses a field that it does not know, and a policy's config may have no decoder to drop one."""

    angle_joints: list[str] | None = field(init=False, default=None)
    action_feature_names: list[str] | None = field(init=False, default=None)
    foresight_weight: float | None = field(init=False, default=None)
    huber_power: float | None = field(init=False, default=None)
    min_image_size: int | None = field(init=False, default=None)
    mlp_members: int | None = field(init=False, default=None)
    neighbour_mixing: float | None = field(init=False, default=None)
    scene_shift: float | None = field(init=False, default=None)
    target_nfe: float | None = field(init=False, default=None)
    use_fitted_anchor: bool | None = field(init=False, default=None)
    use_image_history: bool | None = field(init=False, default=None)
    use_keypoint_encoder: bool | None = field(init=False, default=None)


# LeRobot still reads the one that is left out here, as another name for `action_names`.
RETIRED = tuple(own.name for own in fields(RetiredFields) if own.name != "action_feature_names")


def migrate(config: Any) -> None:
    """Give the fields that an old format lacked the values that it acted by."""
    version = config.format_version
    if version > CHECKPOINT_FORMAT_VERSION:
        raise ValueError(
            f"This checkpoint has format_version {version} and this release reads up to "
            f"{CHECKPOINT_FORMAT_VERSION}. Upgrade lerobot_policy_adaflow."
        )
    if version >= 3:
        return
    for name in open_names(config) & _BEFORE_FORMAT_3.keys():
        setattr(config, name, _BEFORE_FORMAT_3[name])
    adopt(config, {name: getattr(config, name) for name in ("fps", "tasks") if getattr(config, name)})
    if version == 1 and config.use_relative_actions and config.action_names:  # the state had the same joints
        config.input_names = {OBS_STATE: config.action_names} | config.input_names
    if version == 1 and config.solver == "fork":
        raise ValueError(
            "solver=fork needs a head that format 1 lacks. Use solver=adaptive, or train a new policy."
        )


def require_no_retired(config: Any) -> None:
    """A recipe's file can still name one."""
    named = [name for name in RETIRED if getattr(config, name) is not None]
    if named and config.format_version == CHECKPOINT_FORMAT_VERSION:
        raise ValueError(f"{', '.join(named)}: no longer a setting. Take it out; see CHANGELOG.md for why.")


def renew(config: Any) -> None:
    """An earlier run's config now starts a new policy, which is always of today's format."""
    if config.format_version == CHECKPOINT_FORMAT_VERSION:
        return
    if config.format_version < 3:
        logger.warning(
            "This config is from an older release, which did not record what it derived. So its plan length, "
            "noise and learning rate stay as they were for its own dataset. To derive them for this one, "
            "use --policy.type=adaflow in place of --config_path."
        )
        adopt(config, {name: getattr(config, name) for name in _BEFORE_FORMAT_3})
    if config.solver == "adaptive" and config.eta is None:
        config.solver = "fork"
    config.format_version = CHECKPOINT_FORMAT_VERSION
    vars(config).update(dict.fromkeys(RETIRED))
