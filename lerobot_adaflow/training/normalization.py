"""Makes a dataset's statistics safe to normalise with."""

import logging
from typing import Any

import numpy as np
from lerobot.configs import FeatureType, NormalizationMode, PolicyFeature

from ..configuration_adaflow import AdaFlowConfig

logger = logging.getLogger(__name__)

Stats = dict[str, dict[str, Any]]

_NEEDED = {
    NormalizationMode.MEAN_STD: ("mean", "std"),
    NormalizationMode.MIN_MAX: ("min", "max"),
    NormalizationMode.QUANTILES: ("q01", "q99"),
    NormalizationMode.QUANTILE10: ("q10", "q90"),
}
# A joint that seldom moves has quantiles that coincide. Its unit is at least this share of its full range.
_LEAST_SHARE_OF_RANGE = 0.1
# A still joint's unit, in ranges of the widest joint: as an input it barely registers, even after whitening,
# and as an action the network's error cannot move it.
_STILL_INPUT_UNIT, _STILL_ACTION_UNIT = 10, 1e-4


def usable_stats(config: AdaFlowConfig, stats: Stats) -> Stats:
    """`stats` with no unit near zero, and with one channel for a grey camera. Nothing is clipped."""
    usable = dict(stats)
    for key, feature in {**config.input_features, **config.output_features}.items():
        mode = config.normalization_mapping.get(feature.type)
        if mode not in _NEEDED:
            continue
        given = {name: np.asarray(value, dtype=np.float64) for name, value in stats.get(key, {}).items()}
        if missing := [name for name in _NEEDED[mode] if not np.isfinite(given.get(name, np.nan)).all()]:
            raise ValueError(
                f"The dataset has no finite {' or '.join(missing)} statistics for '{key}'. Run "
                "`lerobot-edit-dataset --repo_id=<id> --root=<folder> --operation.type=recompute_stats`."
            )
        if feature.type is not FeatureType.VISUAL:
            usable[key] = stats[key] | _widened(key, feature, given, mode)
        elif feature.shape[0] == 1:  # LeRobot gives a grey camera ImageNet's three channels
            usable[key] = stats[key] | {name: given[name].mean(keepdims=True) for name in _NEEDED[mode]}
    return usable


def _widened(
    key: str, feature: PolicyFeature, stats: dict[str, np.ndarray], mode: NormalizationMode
) -> dict[str, np.ndarray]:
    first, second = _NEEDED[mode]
    is_std = mode is NormalizationMode.MEAN_STD
    centre = stats[first] if is_std else (stats[first] + stats[second]) / 2
    unit = stats[second] if is_std else (stats[second] - stats[first]) / 2
    reach = (stats["max"] - stats["min"]) / 2 if {"min", "max"} <= stats.keys() else unit

    size = np.abs(centre)
    widest = reach.max() if reach.max() > 1e-6 * size.max() else max(size.max(), 1.0)
    # Exactly constant, or sensor jitter: small beside both the other joints and its own value.
    still = (reach <= 1e-4 * widest) | ((reach <= 1e-2 * widest) & (reach <= 0.025 * size))
    still_unit = widest * (_STILL_ACTION_UNIT if feature.type is FeatureType.ACTION else _STILL_INPUT_UNIT)
    least = np.maximum(np.where(still, still_unit, 0), _LEAST_SHARE_OF_RANGE * reach)
    if (unit >= least).all():
        return {}
    if still.any():
        logger.warning("Components %s of '%s' never move in the data.", np.flatnonzero(still).tolist(), key)
    unit = np.maximum(unit, least)
    return {second: unit} if is_std else {first: centre - unit, second: centre + unit}
