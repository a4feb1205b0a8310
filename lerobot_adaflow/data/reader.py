"""Serves a cache through LeRobot's reader contract, with the items that its stock reader gives."""

from collections.abc import Callable
from functools import cached_property
from pathlib import Path
from typing import Any, NoReturn

import datasets
import numpy as np
import torch
from lerobot.datasets import LeRobotDatasetMetadata
from lerobot.datasets.dataset_reader import DatasetReader
from lerobot.datasets.feature_utils import check_delta_timestamps, get_delta_indices
from lerobot.datasets.utils import resolve_episode_indices
from lerobot.datasets.video_utils import apply_rgb_transforms, convert_image_depth_units, normalize_rgb_frames
from lerobot.utils.constants import DEFAULT_FEATURES

from ..host import caller
from ..networks.stored import maker_key
from .layout import Manifest, StoredFeatures
from .rows import rows_of


class CacheReader(DatasetReader):
    """It shares no code with the stock reader, but LeRobot hands out `hf_dataset` only for that type."""

    def __init__(
        self,
        meta: LeRobotDatasetMetadata,
        episodes: list[int] | None,
        delta_timestamps: dict[str, list[float]] | None,
        image_transforms: Callable[[torch.Tensor], torch.Tensor] | None,
        tolerance_s: float,
        return_uint8: bool,
        depth_output_unit: str,
        **remote_options: Any,
    ) -> None:
        self._root = Path(meta.root)
        self._manifest = Manifest.read(self._root)
        self._columns = dict(self._manifest.columns)
        self._arrays: dict[str, np.ndarray] = {}
        self._tasks = [str(task) for task in meta.tasks.index]
        unused = _unused_cameras(meta)
        self._keys = [key for key in self._columns if key not in unused]
        self._cameras = [key for key in meta.camera_keys if key in self._keys]
        self._videos, self._depths = meta.video_keys, meta.depth_keys
        self._return_uint8 = return_uint8
        self._depth_output_unit = depth_output_unit
        self.set_image_transforms(image_transforms)
        self._is_collated = caller.training() is not None

        self._deltas: dict[str, np.ndarray] = {}
        if delta_timestamps is not None:
            check_delta_timestamps(delta_timestamps, meta.fps, tolerance_s)
            self._deltas = {k: np.array(v) for k, v in get_delta_indices(delta_timestamps, meta.fps).items()}

        self._starts = np.array(meta.episodes["dataset_from_index"])
        self._ends = np.array(meta.episodes["dataset_to_index"])
        self.episodes = resolve_episode_indices(episodes, meta.total_episodes)
        self._rows = np.arange(meta.total_frames)
        self._relative_index = None
        if self.episodes is not None:
            self._rows = np.flatnonzero(np.isin(self._array("episode_index"), self.episodes))
            self._relative_index = {row: index for index, row in enumerate(self._rows.tolist())}

        self._features = StoredFeatures.read(self._root)
        if self._features:
            self._open_features(self._features)

    def _open_features(self, features: StoredFeatures) -> None:
        has_history = any(len(self._deltas.get(camera, [0])) > 1 for camera in features.made_by)
        if has_history or self._image_transforms is not None:
            raise ValueError(
                f"{self._root} holds features of single frames and no pictures, so it cannot serve image "
                "history or image transforms. Train on the dataset itself."
            )
        for key, column in features.columns.items():
            column.require_whole(self._root, key, "Run the same `lerobot-adaflow train` again to finish it.")
        self._columns |= features.columns
        self._viewed = np.array(features.frames.open(self._root))
        self._views = np.flatnonzero(np.isin(self._viewed, self._rows))
        if not len(self._views):
            raise ValueError(f"{self._root} has no features of these episodes. Train on the dataset itself.")

    def __getstate__(self) -> dict[str, Any]:
        # Pickling a memory map copies it, so each worker maps the files for itself.
        return {**self.__dict__, "_arrays": {}}

    @property
    def num_frames(self) -> int:
        return len(self._rows)

    @property
    def num_episodes(self) -> int:
        return len(self._starts if self.episodes is None else self.episodes)

    @property
    def absolute_to_relative_idx(self) -> dict[int, int] | None:
        return self._relative_index

    @cached_property
    def hf_dataset(self) -> datasets.Dataset:
        """Where each frame belongs, which `--max_eval_samples` picks by."""
        return datasets.Dataset.from_dict({key: self._array(key)[self._rows] for key in DEFAULT_FEATURES})

    def get_item(self, idx: int) -> dict[str, Any]:
        return dict(self.get_items([idx])[0])

    def get_items(self, indices: list[int]) -> list[Any]:
        places = np.array(indices, dtype=np.int64)
        rows, batch = self._view(self._features, places) if self._features else (self._rows[places], {})
        episodes = self._array("episode_index")[rows]
        first, last = self._starts[episodes, None], self._ends[episodes, None] - 1

        for key in self._keys:
            window = rows
            if key in self._deltas:
                wanted = rows[:, None] + self._deltas[key]
                window = wanted.clip(first, last)
                batch[f"{key}_is_pad"] = torch.from_numpy(window != wanted)
            batch[key] = self.read(key, window)
        depth_units = dict.fromkeys(self._depths, self._manifest.depth_unit)
        convert_image_depth_units(batch, depth_units, self._depth_output_unit)
        batch["task"] = [self._tasks[index] for index in batch["task_index"].tolist()]

        if self._is_collated and self._image_transforms is None:
            return rows_of(batch, len(rows))
        items = [dict(zip(batch, values, strict=True)) for values in zip(*batch.values(), strict=True)]
        for item in items:
            apply_rgb_transforms(item, self._image_transforms, self._cameras, self._depths)
        return items

    def _view(self, features: StoredFeatures, places: np.ndarray) -> tuple[np.ndarray, dict[str, Any]]:
        """A view from as far into the views as each place is into the frames, so all are drawn alike."""
        shares = (places % len(self._rows) + torch.rand(len(places), dtype=torch.float64).numpy()) / len(
            self._rows
        )
        views = self._views.take((shares * len(self._views)).astype(np.int64), mode="clip")
        batch = {key: self.read(key, views) for key in features.columns}
        for camera, fingerprint in features.made_by.items():
            batch[maker_key(camera)] = torch.full((len(views),), fingerprint)
        return self._viewed[views], batch

    def read_block(self, keys: list[str], rows: np.ndarray) -> dict[str, Any]:
        """These columns as the items of these rows would have them."""
        columns = {key: self.read(key, rows[:, None] if key in self._videos else rows) for key in keys}
        units = dict.fromkeys(self._depths, self._manifest.depth_unit)
        convert_image_depth_units(columns, units, self._depth_output_unit)
        return columns

    def read(self, key: str, window: np.ndarray) -> Any:
        """One column at these rows."""
        stored = self._array(key).take(window, axis=0)
        if key in self._manifest.strings:
            return np.array(self._manifest.strings[key], dtype=object)[stored].tolist()
        values = torch.from_numpy(stored)
        # As in the stock reader, only video has a uint8 mode, and only video drops a lone time axis.
        is_video = key in self._videos
        if key in self._cameras and values.dtype == torch.uint8:
            values = normalize_rgb_frames(values, self._return_uint8 and is_video)
        return values.squeeze(1) if is_video else values

    def _array(self, key: str) -> np.ndarray:
        if key not in self._arrays:
            self._arrays[key] = self._columns[key].open(self._root)
        return self._arrays[key]


def _unused_cameras(meta: LeRobotDatasetMetadata) -> list[str]:
    """Those in the `exclude_inputs` of the policy that is being trained."""
    if (cfg := caller.training()) is None:
        return []
    excluded = getattr(cfg.policy, "exclude_inputs", [])
    return [key for key in meta.camera_keys if cfg.rename_map.get(key, key) in excluded]


DATASET_READER = CacheReader


def localize_root(repo_id: str | None, root: str | Path, *args: Any, **kwargs: Any) -> NoReturn:
    """LeRobot asks every format about a remote root; this error makes it try the next one."""
    raise FileNotFoundError("a cache is read from a local folder only")
