"""The dataset that a policy trains on, under the policy's names, and its facts."""

import logging
import math
from collections import Counter
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

from lerobot.processor.rename_processor import rename_keys, rename_stats
from lerobot.utils.constants import ACTION

from ..checks.recording import require_finite_recording
from ..checks.robot import task_key
from ..configuration_adaflow import AdaFlowConfig
from ..data.looks import camera_looks, moves_with_the_arm
from ..data.recording import Recording, read_recording
from ..host import caller
from ..processing.habits import find_targets, named_velocities
from ..processing.rotations import find_rotations
from ..settings.facts import Facts
from ..settings.given import Settings
from .selection import worth_learning

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class TrainingData:
    meta: Any
    rename_map: dict[str, str]
    episodes: list[int] | None  # those in use; None for all
    depth_unit: str | None
    dataset: Any = None  # the open one that `meta` belongs to

    @classmethod
    def find(cls, meta: Any) -> Self:
        """`meta` with what only its dataset and LeRobot's caller know."""
        owner = next((dataset for dataset in caller.datasets(meta) if dataset.meta is meta), None)
        rename_map = caller.rename_map() or {}
        if owner is not None:
            return cls(meta, rename_map, caller.episodes(owner), owner.depth_output_unit, owner)
        if caller.training() is not None:
            logger.warning("Found no open dataset for this metadata, so every episode counts as trained on.")
        else:
            logger.info("Every episode counts. To train on some, open the dataset first and pass its `meta`.")
        return cls(meta, rename_map, None, None)

    @property
    def features(self) -> dict[str, dict[str, Any]]:
        return rename_keys(self.meta.features, self.rename_map)

    @property
    def stats(self) -> dict[str, dict[str, Any]]:
        return rename_stats(self.meta.stats or {}, self.rename_map)

    def depth_cameras(self, config: AdaFlowConfig) -> list[str]:
        depth = [self.rename_map.get(key, key) for key in self.meta.depth_keys]
        return [key for key in depth if key in config.image_features]

    def camera_looks(self, config: AdaFlowConfig) -> dict[str, dict[str, list[float]]]:
        return {key: own for key, own in self._looks.items() if key in config.image_features}

    @cached_property
    def _looks(self) -> dict[str, dict[str, list[float]]]:
        return rename_keys(camera_looks(self.meta, self.dataset, self.meta.camera_keys), self.rename_map)

    def read(self, config: AdaFlowConfig) -> Recording | None:
        """The columns that the policy trains on."""
        sources = {self.rename_map.get(key, key): key for key in self.meta.features}
        keys = {sources[key]: key for key in (ACTION, *config.vector_features) if key in sources}
        recording = read_recording(self.meta, keys, self.episodes)
        if recording is None:
            return None
        require_finite_recording(recording, {key: config.joint_names(key) for key in recording.columns})
        return worth_learning(replace(recording, is_speed=named_velocities(config)))

    def tasks(self, recording: Recording | None) -> dict[str, int]:
        """The first spelling of each task in the episodes in use, and how many of them show it."""
        listed = [str(task) for task in self.meta.tasks.index]
        if recording is not None and recording.task is not None:
            pairs = set(zip(recording.episode.tolist(), recording.task.tolist(), strict=True))
            shown = [listed[task] for _, task in pairs]
        else:
            shown = [task for own in self._column("tasks") for task in own]
        counts = Counter(map(task_key, shown))
        return {task: counts[task_key(task)] for task in distinct(listed) if counts[task_key(task)]}

    def left_out_tasks(self, trained: list[str]) -> list[str]:
        """The dataset's other tasks, which only episodes that are not in use show."""
        return distinct([str(task) for task in self.meta.tasks.index], beyond=trained) if trained else []

    def facts(self, config: AdaFlowConfig, asked: Settings, recording: Recording | None) -> Facts:
        vectors = {key: config.input_features[key].shape for key in config.vector_features}
        rotations = {}
        if recording is not None and not asked.is_given("rotations") and not asked.diffusion_path:
            flat = [key for key, shape in vectors.items() if len(shape) == 1]
            rotations = find_rotations(recording, {key: config.joint_names(key) for key in (*flat, ACTION)})
        windows = [(dataset.delta_timestamps or {}).get(ACTION) for dataset in caller.datasets(self.meta)]
        return Facts(
            fps=float(self.meta.fps),
            frames=len(recording.index) if recording else sum(self._column("length")),
            episodes=len(recording.rows_of_episodes() if recording else self._column("length")),
            joints=config.action_feature.shape[0],
            inputs=sum(map(math.prod, vectors.values())),
            cameras={key: tuple(feature.shape) for key, feature in config.image_features.items()},
            tasks=self.tasks(recording),
            rotations=rotations,
            has_targets=recording is not None
            and not rotations
            and bool(find_targets(config, recording)[0].all()),
            has_wrist_camera=any(
                moves_with_the_arm(own) and config.image_features[key].shape[0] == 3
                for key, own in self.camera_looks(config).items()
            ),
            depth_unit=self.depth_unit if self.depth_cameras(config) else None,
            action_window=min((len(window) for window in windows if window), default=None),
            **caller.run_size(config),
        )

    def _column(self, name: str) -> list[Any]:
        values = list(self.meta.episodes[name])
        return values if self.episodes is None else [values[episode] for episode in set(self.episodes)]


def distinct(tasks: list[str], beyond: list[str] | None = None) -> list[str]:
    """The first spelling of each task that is not among `beyond`."""
    first: dict[str, str] = {}
    for task in tasks:
        first.setdefault(task_key(task), task)
    known = set(map(task_key, beyond or []))
    return [task for key, task in first.items() if key not in known]
