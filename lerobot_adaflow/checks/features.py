"""Checks on a dataset's features before training: their names, and their match with a checkpoint's."""

import logging
import math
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


def check_policy_features(config: Any) -> None:
    action = config.action_feature
    if action is None or len(action.shape) != 1:
        raise ValueError(
            f"AdaFlow needs a vector output feature named 'action', got {config.output_features}."
        )
    if not config.vector_features and not config.image_features:
        raise ValueError(
            "AdaFlow needs an input feature: observation.state, observation.environment_state or a "
            f"camera (observation.images.*). Got {list(config.input_features or {})}."
        )
    sizes = {feature.shape for feature in config.image_features.values()}
    if not config.use_separate_rgb_encoder_per_camera and len(sizes) > 1:
        raise ValueError(
            f"Cameras of different shapes, {sizes}, need use_separate_rgb_encoder_per_camera=true."
        )


def check_input_types(features: Features, inputs: list[str]) -> None:
    for key in inputs:
        if key in features and features[key]["dtype"] in ("string", "bool"):
            raise ValueError(
                f"'{key}' is a {features[key]['dtype']} column, which LeRobot cannot normalise. Leave it "
                f"""out with --policy.exclude_inputs='["{key}"]'."""
            )


def check_same_joints(key: str, trained: list[str] | None, width: int | None, features: Features) -> None:
    """A checkpoint's weights go by position, so a dataset must have the same joints in the same order."""
    if key not in features:
        return
    names, new_width = joint_names(features, key), math.prod(features[key]["shape"])
    anew = "or train a new policy with --policy.type=adaflow in place of --policy.path"
    if width not in (None, new_width):
        added = [name for name in names or [] if trained and name not in trained]
        gone = [name for name in trained or [] if names and name not in names]
        detail = "".join(
            f" It {verb} {joints}." for verb, joints in (("adds", added), ("lacks", gone)) if joints
        )
        raise ValueError(
            f"'{key}' has {new_width} joints in this dataset and {width} in the checkpoint.{detail} "
            f"Fine-tune on a dataset with the checkpoint's joints, {anew}."
        )
    if not trained or not names or names == trained:
        return
    both = f"The checkpoint's '{key}' is {trained}, and this dataset's is {names}."
    if any(name in trained and name != old for name, old in zip(names, trained, strict=True)):
        raise ValueError(
            f"{both} The order differs. Record or convert the data in the checkpoint's order, {anew}."
        )
    logger.warning("%s They are matched by position.", both)


def check_same_inputs(inputs: list[str], excluded: list[str], features: Features) -> None:
    if new := [key for key in features if key.startswith(OBS_PREFIX) and key not in inputs + excluded]:
        logger.warning(
            f"The checkpoint has no input for {new}, so fine-tuning does not use them. To use them, train a "
            "new policy with --policy.type=adaflow in place of --policy.path. If they are the checkpoint's "
            f"{inputs} under other names, use --rename_map."
        )


def joint_names(features: Features, key: str) -> list[str] | None:
    """A vector's component names. Some datasets group them, as in {"motors": [...]} or [[...]]."""
    names = _flattened(features.get(key, {}).get("names") or [])
    # Some converters give a whole vector one name.
    return names if names and len(names) == math.prod(features[key]["shape"]) else None


def matching_joints(parts: list[str], names: list[str]) -> list[bool]:
    """For each name, whether it holds one of `parts`. A part that is in no name is an error."""
    if unmatched := [part for part in parts if not any(_is_named(name, part) for name in names)]:
        raise ValueError(
            f"relative_exclude_joints has {unmatched}, which is in none of the joints' names: {names}. A "
            "dataset that gives no names in meta/info.json has its joints numbered from 0."
        )
    return [any(_is_named(name, part) for part in parts) for name in names]


def _is_named(name: str, part: str) -> bool:
    return part == name if name.isdecimal() else part.lower() in name.lower()


def _flattened(names: Any) -> list[str]:
    if isinstance(names, dict):
        names = [
            members if isinstance(members, list | tuple | dict) else key for key, members in names.items()
        ]
    if isinstance(names, list | tuple):
        return [name for member in names for name in _flattened(member)]
    return [str(names)]


def _is_camera(feature: dict[str, Any]) -> bool:
    return feature["dtype"] in ("image", "video")
