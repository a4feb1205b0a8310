"""Makes a dataset's statistics safe to normalise with."""

import logging
from typing import Any

import numpy as np
from lerobot.configs import FeatureType, NormalizationMode, PolicyFeature
from lerobot.utils.constants import OBS_STATE

from ..checks.robot import joint_label
from ..configuration_adaflow import AdaFlowConfig
from ..data.recording import Recording

logger = logging.getLogger(__name__)

Stats = dict[str, dict[str, Any]]

# Stored beside LeRobot's statistics, whose `min` and `max` are widened for a still joint.
SEEN_MIN, SEEN_MAX, LEAST_SIZE = "seen_min", "seen_max", "least_size"
# Which columns only tremble, drift or stay put within an episode, so that they have no scale of their own.
IDLE = "idle"
_FLICKERS = "flickers"
RESOLUTION = "resolution"  # each column's least change
LOOKS = ("aspect", "opening")  # of a camera: see data/looks.py
HABITS = "habits"  # stands beside the features

_NEEDED = {
    NormalizationMode.MEAN_STD: ("mean", "std"),
    NormalizationMode.MIN_MAX: ("min", "max"),
    NormalizationMode.QUANTILES: ("q01", "q99"),
    NormalizationMode.QUANTILE10: ("q10", "q90"),
}
# A joint that seldom moves has quantiles that coincide. Its unit is at least this share of its full range.
_LEAST_SHARE_OF_RANGE = 0.1
# A still joint's unit, in its own size: as an input it barely registers, even after whitening, and as an
# action the network's error cannot move it.
_STILL_INPUT_UNIT, _STILL_ACTION_UNIT = 1e4, 1e-4
# A column's change from frame to frame, over its spread. Noise with no memory has 1.41.
_SMOOTH_ROUGHNESS, _FLICKER_ROUGHNESS = 0.6, 1.0
_MOMENT_SECONDS, _IDLE_SHARE = 0.2, 0.55
# A rotation's form runs from -1 to 1, and its numbers are not magnified beyond this: about a degree.
LEAST_ROTATION_UNIT = 0.02
# A joint whose range grows this many times over is, to the network, a new joint.
_OUTGROWN = 3


def measured_stats(stats: Stats, recording: Recording, replace: bool) -> Stats:
    """`stats` with what only the frames tell. With `replace`, all of a vector's statistics come from them."""
    measured = dict(stats)
    for key, values in recording.columns.items():
        own = {} if replace else dict(stats.get(key, {}))
        spread = values.std(axis=0, dtype=np.float64)
        if replace:
            own |= {"mean": values.mean(axis=0, dtype=np.float64), "std": spread}
            own |= {"min": values.min(axis=0), "max": values.max(axis=0), "count": np.array([len(values)])}
            own |= {f"q{share:02d}": np.percentile(values, share, axis=0) for share in (1, 10, 50, 90, 99)}
        steps, moves = recording.steps(key).std(axis=0, dtype=np.float64), np.ptp(values, axis=0) > 0
        own[IDLE] = is_idle(recording, key)
        # Flicker crosses its whole range from frame to frame. A working joint in small units does not.
        has_smooth_joints = key == OBS_STATE and (moves & (steps < _SMOOTH_ROUGHNESS * spread)).any()
        own[_FLICKERS] = has_smooth_joints & (steps > _FLICKER_ROUGHNESS * spread)
        own[RESOLUTION] = np.array([np.diff(np.unique(column)).min(initial=1e9) for column in values.T])
        measured[key] = own | {LEAST_SIZE: np.abs(values).max(axis=1).min(keepdims=True)}
    return measured


def usable_stats(config: AdaFlowConfig, stats: Stats) -> Stats:
    """`stats` with no unit near zero, and with one channel for a grey camera. Nothing is clipped."""
    usable = {key: {n: value for n, value in own.items() if n != _FLICKERS} for key, own in stats.items()}
    for key, feature in {**config.input_features, **config.output_features}.items():
        mode = config.normalization_mapping.get(feature.type)
        if mode not in _NEEDED:
            continue
        given = _arrays(stats.get(key, {}))
        if missing := [name for name in _NEEDED[mode] if not np.isfinite(given.get(name, np.nan)).all()]:
            raise ValueError(
                f"The dataset has no finite {' or '.join(missing)} statistics for '{key}'. Run "
                "`lerobot-edit-dataset --repo_id=<id> --root=<folder> --operation.type=recompute_stats`, and "
                "train on the copy that it writes."
            )
        if feature.type is not FeatureType.VISUAL:
            usable[key] |= _widened(config, key, feature, given, mode)
        elif feature.shape[0] == 1:  # LeRobot gives a grey camera ImageNet's three channels
            usable[key] |= {name: given[name].mean(keepdims=True) for name in _NEEDED[mode]}
    return usable


def merged_stats(config: AdaFlowConfig, old: Stats, new: Stats) -> tuple[Stats, dict[str, np.ndarray]]:
    """A checkpoint's statistics, widened for each joint that outgrew them, and those joints' masks.

    The other joints keep their units, because the weights were learned in them.
    """
    merged, outgrown = {**usable_stats(config, new), **old, HABITS: new[HABITS]}, {}
    for key in config.image_features.keys() & merged.keys():  # it will run as the new data was recorded
        merged[key] = {name: value for name, value in merged[key].items() if name not in LOOKS}
        merged[key] |= {name: value for name, value in new.get(key, {}).items() if name in LOOKS}
    for key, feature in (config.vector_features | config.output_features).items():
        mode = config.normalization_mapping.get(feature.type)
        was, now = _arrays(old.get(key, {})), _arrays(new[key])
        if mode not in _NEEDED or not {"min", "max"} <= was.keys() & now.keys():
            continue
        low, high = seen_range(was, feature)
        both = now | {"min": np.minimum(low, now["min"]), "max": np.maximum(high, now["max"])}
        wide = both | _widened(config, key, feature, both, mode)
        moves = ~_is_still(both, mode)
        outgrown[key] = moves & (both["max"] - both["min"] > _OUTGROWN * (high - low))
        merged[key] = was | {name: np.where(outgrown[key], wide[name], was[name]) for name in _NEEDED[mode]}
        merged[key] |= {SEEN_MIN: both["min"], SEEN_MAX: both["max"]}
        merged[key] |= {name: now[name] for name in now.keys() & {RESOLUTION}}
        if IDLE in was and IDLE in now:
            merged[key][IDLE] = was[IDLE] * now[IDLE]
        if LEAST_SIZE in was and LEAST_SIZE in now:
            merged[key][LEAST_SIZE] = np.minimum(was[LEAST_SIZE], now[LEAST_SIZE])
    return merged, outgrown


def seen_range(stats: dict[str, Any], feature: PolicyFeature) -> tuple[np.ndarray, np.ndarray]:
    """Each component's least and greatest value in the training data."""
    if SEEN_MIN in stats:
        return np.ravel(stats[SEEN_MIN]), np.ravel(stats[SEEN_MAX])
    # Format 1 kept no true range, but a still input shows in a unit far beyond its spread.
    low, high = np.ravel(stats["min"]), np.ravel(stats["max"])
    is_still = (feature.type is not FeatureType.ACTION) & (
        high - low > 1000 * np.ravel(stats.get("std", np.inf))
    )
    centre = (low + high) / 2
    return np.where(is_still, centre, low), np.where(is_still, centre, high)


def rounding(size: np.ndarray) -> np.ndarray:
    """Below this, a change in a number of this size is only the rounding of fp32 or of a simulator."""
    return np.maximum(3e-7 * size, 1e-8)


def is_idle(recording: Recording, key: str) -> np.ndarray:
    """The columns that get about as far in a moment as they do in a whole episode."""
    values = recording.columns[key].astype(np.float64)
    episodes = np.split(values, np.flatnonzero(np.diff(recording.episode)) + 1)
    spread = np.concatenate([own - own.mean(axis=0) for own in episodes]).std(axis=0)
    later = recording.windows(np.arange(len(values)), [max(1, round(_MOMENT_SECONDS * recording.fps))])[:, 0]
    return ((values[later] - values).std(axis=0) >= _IDLE_SHARE * spread) | (
        spread <= rounding(np.abs(values).max(axis=0))
    )


def _arrays(stats: dict[str, Any]) -> dict[str, np.ndarray]:
    return {name: np.atleast_1d(np.asarray(value, dtype=np.float64)) for name, value in stats.items()}


def _extent(
    stats: dict[str, np.ndarray], mode: NormalizationMode
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each joint's centre, unit and half-range."""
    first, second = (stats[name] for name in _NEEDED[mode])
    is_std = mode is NormalizationMode.MEAN_STD
    centre, unit = (first, second) if is_std else ((first + second) / 2, (second - first) / 2)
    return centre, unit, (stats["max"] - stats["min"]) / 2 if {"min", "max"} <= stats.keys() else unit


def _is_still(stats: dict[str, np.ndarray], mode: NormalizationMode) -> np.ndarray:
    """Constant, or only flickering. Its size beside the other joints says nothing: their units may differ."""
    centre, _, reach = _extent(stats, mode)
    return (reach <= rounding(np.abs(centre))) | (stats.get(_FLICKERS, 0) > 0)


def _widened(
    config: AdaFlowConfig,
    key: str,
    feature: PolicyFeature,
    stats: dict[str, np.ndarray],
    mode: NormalizationMode,
) -> dict[str, np.ndarray]:
    centre, unit, reach = _extent(stats, mode)
    seen = {SEEN_MIN: stats["min"], SEEN_MAX: stats["max"]} if {"min", "max"} <= stats.keys() else {}
    still = _is_still(stats, mode)
    size = np.where(reach > rounding(np.abs(centre)), reach, np.maximum(np.abs(centre), 1))
    still_unit = size * (_STILL_ACTION_UNIT if feature.type is FeatureType.ACTION else _STILL_INPUT_UNIT)
    least = np.maximum(np.where(still, still_unit, 0), _LEAST_SHARE_OF_RANGE * reach)
    if columns := config.rotation_columns(key):
        least[columns], still[columns] = (
            np.maximum(_LEAST_SHARE_OF_RANGE * reach[columns], LEAST_ROTATION_UNIT),
            False,
        )
    if (unit >= least).all():
        return seen
    if still.any():
        names = config.joint_names(key)
        joints = ", ".join(joint_label(names, number) for number in np.flatnonzero(still).tolist())
        logger.info("Taken as still in '%s': %s.", key, joints)
    unit, (first, second) = np.maximum(unit, least), _NEEDED[mode]
    return seen | (
        {second: unit}
        if mode is NormalizationMode.MEAN_STD
        else {first: centre - unit, second: centre + unit}
    )
