"""What each camera's frames were like, so that a robot with other cameras can be told."""

from typing import Any

import numpy as np

from ..checks.senses import thumbnail
from .layout import STORAGE_FORMAT

# In a cache, a camera's `info` keeps it, since its frames may have been resized or left out.
AS_RECORDED = "as_recorded"
_EPISODES = 6


def camera_looks(meta: Any, dataset: Any, keys: list[str]) -> dict[str, dict[str, list[float]]]:
    """Each camera's `aspect`, its width over its height, and a thumbnail of the `opening` of an episode.

    Both are left out where they are not known: `dataset` may be None, or a stream."""
    if meta.storage_format == STORAGE_FORMAT:
        return {key: (meta.features[key].get("info") or {}).get(AS_RECORDED, {}) for key in keys}
    if not keys or not hasattr(dataset, "absolute_to_relative_idx"):
        return {}
    episodes = (dataset.episodes or range(meta.total_episodes))[: _EPISODES if len(keys) > 1 else 1]
    firsts = [meta.episodes["dataset_from_index"][episode] for episode in episodes]
    items, looks = [dataset[(dataset.absolute_to_relative_idx or {}).get(row, row)] for row in firsts], {}
    for key in keys:
        frames = [item[key].reshape(-1, *item[key].shape[-2:]) for item in items]
        opening = np.mean([thumbnail(frame) for frame in frames], axis=0)
        looks[key] = {
            "aspect": [frames[0].shape[2] / frames[0].shape[1]],
            "opening": opening.round(4).tolist(),
        }
    return looks
