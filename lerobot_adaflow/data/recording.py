"""The low-dimensional columns of the episodes that a run trains on, read once and whole."""

import hashlib
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Self

import numpy as np
import pyarrow as pa
import pyarrow.dataset
from lerobot.datasets import LeRobotDatasetMetadata
from lerobot.datasets.storage import DEFAULT_STORAGE_FORMAT

from .layout import STORAGE_FORMAT, Manifest
from .roles import COLUMNS, Role, find_roles

_PLACES = ("index", "episode_index", "frame_index", "task_index")


@dataclass(frozen=True)
class Recording:
    """A row for each frame, in the dataset's order."""

    columns: dict[str, np.ndarray]  # (N, D)
    index: np.ndarray  # in the whole dataset
    episode: np.ndarray
    frame: np.ndarray
    fps: float
    is_whole: bool  # no episode is left out
    task: np.ndarray | None = None  # positions in the dataset's list of tasks
    is_speed: np.ndarray | None = None  # for each action, whether its name says that it is a velocity
    is_glitch: np.ndarray | None = None  # its values are stand-ins
    stored_actions: np.ndarray | None = None  # as batches have them, before any repair
    action_lead: int = 0  # the actions are those of this many frames later
    role: np.ndarray = field(default_factory=lambda: np.zeros(0, int))  # all demonstrations, if not given
    numbers: np.ndarray | None = (
        None  # of its episode in the dataset, where `episode` counts stretches of them
    )
    left_out: np.ndarray = field(default_factory=lambda: np.zeros(0, int))  # the `index` of useless frames
    reasons: dict[str, list[int]] = field(default_factory=dict)  # for the episodes that are left out whole

    def __post_init__(self) -> None:
        if not len(self.role):
            object.__setattr__(self, "role", np.full(len(self.index), Role.DEMONSTRATION))

    @property
    def dataset_episode(self) -> np.ndarray:
        return self.episode if self.numbers is None else self.numbers

    def select(self, is_kept: np.ndarray) -> Self:
        if is_kept.all():
            return self
        by_frame = ("index", "episode", "frame", "task", "is_glitch", "stored_actions", "role", "numbers")
        arrays = {name: own[is_kept] for name in by_frame if (own := getattr(self, name)) is not None}
        columns = {key: values[is_kept] for key, values in self.columns.items()}
        return replace(self, columns=columns, is_whole=False, **arrays)

    def demonstrations(self) -> Self:
        """Without the corrections, which begin in mid-task, unless there is nothing else."""
        is_shown = self.role == Role.DEMONSTRATION
        return self.select(is_shown | ~is_shown.any())

    def rows_of_episodes(self) -> list[np.ndarray]:
        return np.split(np.arange(len(self.index)), np.flatnonzero(np.diff(self.episode)) + 1)

    def digests(self, key: str) -> dict[int, str]:
        """For each of the dataset's episodes, a name that it keeps in any copy or merger."""
        numbers, starts = np.unique(self.dataset_episode, return_index=True)
        parts = (own.tobytes() for own in np.split(self.columns[key], starts[1:]))
        return {int(n): hashlib.sha256(own).hexdigest()[:8] for n, own in zip(numbers, parts, strict=True)}

    def steps(self, key: str) -> np.ndarray:
        """(N, D) change since the frame before; 0 on an episode's first."""
        values = self.columns[key]
        return np.diff(values, axis=0, prepend=values[:1]) * (np.diff(self.episode, prepend=-1) == 0)[:, None]

    def windows(self, rows: np.ndarray, deltas: list[int]) -> np.ndarray:
        """The rows at these offsets from each of `rows`, held at the ends of its episode."""
        first, end = (np.searchsorted(self.episode, self.episode[rows], side) for side in ("left", "right"))
        return (rows[:, None] + deltas).clip(first[:, None], end[:, None] - 1)


def read_recording(
    meta: LeRobotDatasetMetadata, keys: dict[str, str], episodes: list[int] | None
) -> Recording | None:
    """`keys` maps each column to its name in the result. None if the frames are not on this disk, as when
    streaming, or are in a format that we don't know."""
    root, wanted = Path(meta.root), [*_PLACES, *keys]
    wanted += [key for key in COLUMNS if key in meta.features and tuple(meta.features[key]["shape"]) == (1,)]
    chosen = range(meta.total_episodes) if episodes is None else episodes
    if meta.storage_format == STORAGE_FORMAT:
        manifest = Manifest.read(root)
        table = {key: manifest.columns[key].open(root) for key in wanted}
    elif meta.storage_format == DEFAULT_STORAGE_FORMAT:
        files = sorted({root / meta.get_data_file_path(episode) for episode in chosen})
        if not files or not all(file.is_file() for file in files):
            return None
        stored = pyarrow.dataset.dataset(files).to_table(wanted)
        table = {key: _as_array(stored[key].combine_chunks()) for key in wanted}
    else:
        return None
    rows = np.flatnonzero(np.isin(table["episode_index"], chosen))
    columns = {name: table[key][rows].reshape(len(rows), -1).astype(np.float32) for key, name in keys.items()}
    index, episode, frame, task = (table[key][rows].ravel() for key in _PLACES)
    role = find_roles(table, table["episode_index"].ravel())[rows]
    return Recording(
        columns, index, episode, frame, meta.fps, len(rows) == meta.total_frames, task, role=role
    )


def _as_array(column: pa.Array) -> np.ndarray:
    rows = len(column)
    while isinstance(column, pa.ExtensionArray | pa.ListArray | pa.LargeListArray | pa.FixedSizeListArray):
        column = column.storage if isinstance(column, pa.ExtensionArray) else column.flatten()
    return column.to_numpy(zero_copy_only=False).reshape(rows, -1)
