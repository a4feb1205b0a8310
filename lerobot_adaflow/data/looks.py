"""What each camera's frames were like, so that a robot with other cameras, or a wrist camera, can be told."""

from typing import Any

import numpy as np
from torch import Tensor

from ..checks.senses import thumbnail
from .layout import STORAGE_FORMAT

# In a cache, a camera's `info` keeps it, since its frames may have been resized or left out.
AS_RECORDED = "as_recorded"
_EPISODES = 6
_LEAST_SWEEP = 0.2  # fixed cameras have 0 to 0.07, and one on a wrist 0.5


def camera_looks(meta: Any, dataset: Any, keys: list[str]) -> dict[str, dict[str, list[float]]]:
    """Each camera's `aspect`, its width over its height, a thumbnail of the `opening` of an episode, and the
    `sweep` of its view from there to the episode's middle.

    All are left out where they are not known: `dataset` may be None, or a stream."""
    if meta.storage_format == STORAGE_FORMAT:
        return {key: (meta.features[key].get("info") or {}).get(AS_RECORDED, {}) for key in keys}
    if not keys or not hasattr(dataset, "absolute_to_relative_idx"):
        return {}
    episodes = [meta.episodes[n] for n in (dataset.episodes or range(meta.total_episodes))[:_EPISODES]]
    rows = [own["dataset_from_index"] + share * own["length"] // 2 for share in (0, 1) for own in episodes]
    items, looks = [dataset[(dataset.absolute_to_relative_idx or {}).get(row, row)] for row in rows], {}
    for key in keys:
        frames = [item[key].reshape(-1, *item[key].shape[-2:]) for item in items]
        firsts, middles = frames[: len(episodes)], frames[len(episodes) :]
        looks[key] = {
            "aspect": [frames[0].shape[2] / frames[0].shape[1]],
            "opening": np.mean([thumbnail(frame) for frame in firsts], axis=0).round(4).tolist(),
            "sweep": [float(np.median([_sweep(*pair) for pair in zip(firsts, middles, strict=True)]))],
        }
    return looks


def moves_with_the_arm(looks: dict[str, list[float]]) -> bool:
    return looks.get("sweep", [0])[0] > _LEAST_SWEEP


def _sweep(before: Tensor, after: Tensor) -> float:
    """The median pixel's change, over the contrast. A fixed camera's background stays, in any light."""
    old, new = (frame.float().mean(dim=0) for frame in (before, after))
    change = new * old.median() / new.median().clamp(min=1e-6) - old
    return float(change.abs().median() / old.std().clamp(min=1e-6))
