"""Checks on a dataset's features before training, with errors that say what to rename."""

import logging
from typing import Any

from lerobot.utils.constants import ACTION, OBS_PREFIX, OBS_STATE

logger = logging.getLogger(__name__)

Features = dict[str, dict[str, Any]]


def check_feature_names(features: Features) -> None:
    """LeRobot hands a policy only `action` and `observation.*`, and drops other columns without a word."""
    strays = {
        key: feature
        for key, feature in features.items()
        if key != ACTION and not key.startswith((OBS_PREFIX, "next."))
    }
    cameras = [key for key in strays if _is_camera(strays[key])]
    vectors = [key for key, f in strays.items() if f["dtype"].startswith("float") and f["shape"][0] > 1]
    renames = {key: f"observation.images.{key.split('.')[-1]}" for key in cameras}
    if ACTION not in features:
        likely = next((key for key in strays if "act" in key.lower()), "<the action column>")
        renames[likely] = ACTION
    observed = [key for key, f in features.items() if key.startswith(OBS_PREFIX) and not _is_camera(f)]
    unused = [key for key in vectors if key not in renames]
    if not observed and (states := [key for key in unused if not key.startswith(ACTION)]):
        renames[states[0]] = OBS_STATE
    if renames:
        pairs = ", ".join(f'"{old}": "{new}"' for old, new in renames.items())
        raise ValueError(
            f"LeRobot does not recognise the features {list(renames)}. Train on a renamed copy, from "
            f"`lerobot-adaflow cache --rename_map='{{{pairs}}}' ...`, or remove those that you don't need "
            "with `lerobot-edit-dataset --operation.type=remove_feature`."
        )
    if unused:
        logger.warning("AdaFlow does not see %s. Only features named observation.* are inputs.", unused)


def check_input_types(features: Features, inputs: list[str]) -> None:
    for key in inputs:
        if key in features and features[key]["dtype"] in ("string", "bool"):
            raise ValueError(
                f"'{key}' is a {features[key]['dtype']} column, which LeRobot cannot normalise. Rename it "
                """out of observation.* with `lerobot-adaflow cache --rename_map='{"old": "new"}'`."""
            )


def joint_names(features: Features, key: str) -> list[str] | None:
    """A vector's component names. Older datasets group them, as in {"motors": [...]}."""
    names = features.get(key, {}).get("names")
    if isinstance(names, dict):
        names = [name for group, members in names.items() for name in _members(group, members)]
    # Some converters give a whole vector one name.
    return list(names) if names and len(names) == features[key]["shape"][0] else None


def _members(group: str, members: Any) -> list[str]:
    return list(members) if isinstance(members, list | tuple) else [group]


def _is_camera(feature: dict[str, Any]) -> bool:
    return feature["dtype"] in ("image", "video")
