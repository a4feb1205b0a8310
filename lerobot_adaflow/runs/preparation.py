"""What makes training fast: a cache of the columns that the policy reads, and its frozen trunks' features."""

from collections import Counter
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import numpy as np
from lerobot.configs.train import TrainPipelineConfig
from lerobot.datasets import LeRobotDataset, make_train_eval_datasets
from lerobot.policies import make_policy
from lerobot.utils.constants import ACTION

from ..data.features import FeatureWriter
from ..data.layout import StoredFeatures
from ..data.roles import Role
from ..data.writer import describe_camera, frame_shapes, plan_columns, write_columns
from ..evaluation.verdict import LEAST_EPISODES
from ..files.atomic import new_directory
from ..host.items import read_items
from ..training.aiming import find_aiming
from ..training.dataset import TrainingData
from ..training.pauses import pauses_in
from .budget import Costs
from .views import frame_shares, spread

_HELD_OUT_SHARE, _MOST_HELD_OUT, _LEAST_OF_A_TASK = 0.2, 12, 5
_TRIAL_FRAMES, _TRIAL_VIEWS = 128, 24
_INSPECTING_SECONDS = 1e-3  # a frame, apart from its pictures


class Preparation:
    def __init__(self, cfg: TrainPipelineConfig) -> None:
        """Builds the run's policy once, so that a fault in the data or the flags shows before any work."""
        options = cfg.dataset
        self.source = source = LeRobotDataset(
            options.repo_id,
            options.root,
            revision=options.revision,
            video_backend=options.video_backend,
            return_uint8=True,
            depth_output_unit=options.depth_output_unit,
            tolerance_s=cfg.tolerance_s,
        )
        if StoredFeatures.read(source.root) or source.meta.has_language_columns:
            raise ValueError(
                f"{source.root} holds stored features or language annotations, which cannot be cached. Give "
                "the dataset that it came from, or train on it with lerobot-train."
            )
        dataset, held_out = make_train_eval_datasets(cfg)
        for key, shape in frame_shapes(source).items():
            describe_camera(dataset.meta.features[key], shape)
        seen_before = cfg.policy.trained_episodes if cfg.policy.pretrained_path else ""
        policy = make_policy(cfg.policy, ds_meta=dataset.meta, rename_map=cfg.rename_map)
        self.config, encoder = policy.config, policy.model.encoder
        self.weight_bytes = sum(value.nbytes for value in policy.state_dict().values())

        self.episodes = dataset.episodes and sorted(
            dataset.episodes + (held_out.episodes if held_out else [])
        )
        recording = TrainingData(source.meta, cfg.rename_map, self.episodes, None).read(self.config)
        if recording is None:
            raise ValueError(f"{source.root} is not in LeRobot's own format. Train on it with lerobot-train.")
        self._recording, self.rows = recording, recording.index
        self._may_hold_out = held_out is None and seen_before is not None
        self._seen_before = set((seen_before or "").split())

        used = np.unique(recording.dataset_episode).tolist()
        shown = Counter(task for episode in used for task in source.meta.episodes[episode]["tasks"])
        self.usual_task: str = max(shown, key=shown.__getitem__, default="")  # one episode's may have a typo

        needs_pictures = self.config.sees_earlier_pictures or options.image_transforms.enable
        cameras, frozen = encoder.camera_keys, {} if needs_pictures else encoder.frozen()
        self._features = FeatureWriter(source, frozen, cfg.rename_map) if frozen else None
        self.stores_features = bool(frozen)
        unread = {key for key in source.meta.camera_keys if cfg.rename_map.get(key, key) not in cameras}
        unread |= set(self._features.dataset_keys if self._features else [])
        self._keys = [key for key in source.features if key not in unread]
        self._resize_shape = self.config.resize_shape and tuple(self.config.resize_shape)

    def first_episodes(self) -> list[int] | None:
        """Those to train on until the policy has been judged on the others. None if there are too few."""
        if not self._may_hold_out:
            return None
        recording, digests = self._recording, self._recording.digests(ACTION)
        firsts = np.array([rows[0] for rows in recording.rows_of_episodes()])
        firsts = firsts[recording.role[firsts] == Role.DEMONSTRATION]
        assert recording.task is not None
        tasks = recording.task[firsts]
        common = recording.dataset_episode[firsts[np.bincount(tasks)[tasks] >= _LEAST_OF_A_TASK]].tolist()
        fresh = [episode for episode in common if digests[episode] not in self._seen_before]
        count = min(int(_HELD_OUT_SHARE * len(fresh)), _MOST_HELD_OUT)
        if count < LEAST_EPISODES:
            return None
        held_out = {fresh[int((place + 0.5) * len(fresh) / count)] for place in range(count)}
        return [
            episode for episode in self.episodes or range(self.source.num_episodes) if episode not in held_out
        ]

    def measure(self, clock: Callable[[], float], began: float) -> Costs:
        rows = np.arange(min(_TRIAL_FRAMES, len(self.source)))
        frame, view = _seconds_each(read_items(self.source, rows, self._keys), len(rows), clock), 0.0
        if self._features:
            next(self._features.views(self.rows[:4]))  # the first batch is slow
            rows = self.rows[: 2 * _TRIAL_VIEWS : 2]
            view = _seconds_each(self._features.views(rows), len(rows), clock)
        # Inspection seeks for each frame, and runs whatever encoders the policy has.
        pictures = 1.3 * view + 0.01 * len(set(self._keys) & set(self.source.meta.camera_keys))
        caching = 2 * frame * len(self.source)  # writing costs about as much as reading
        return Costs(clock() - began, caching, view, _INSPECTING_SECONDS + pictures)

    def nbytes(self, views: int) -> int:
        columns = list(plan_columns(self.source, self._keys, self._resize_shape).values())
        columns += self._features.plan(views).columns.values() if self._features else []
        return sum(column.nbytes for column in columns)

    def write(self, folder: Path, views: int) -> None:
        """Goes on from where an earlier call stopped."""
        if not folder.exists():
            with new_directory(folder) as scratch:
                write_columns(self.source, scratch, self._keys, self._resize_shape, {})
                if self._features:
                    self._features.begin(scratch, self._viewed_rows(views))
        if self._features:
            self._features.finish(folder)

    def _viewed_rows(self, views: int) -> np.ndarray:
        recording, plan = self._recording, self.config.chunk_size
        care = find_aiming(recording, plan).need if self.config.correction_size else None
        shares = frame_shares(recording.episode, pauses_in(recording).ticks_left > 0, plan, care)
        return self.rows[spread(shares, views)]


def _seconds_each(work: Iterable[Any], count: int, clock: Callable[[], float]) -> float:
    began = clock()
    for _ in work:
        pass
    return (clock() - began) / count
