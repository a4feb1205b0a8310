"""A policy meets its training data: checks, derived settings, statistics and pauses."""

import logging
import os
from typing import Any

import torch
from lerobot.utils.constants import ACTION

from ..checks.recording import require_finite_recording, warn_of_glitches, warn_of_wraps
from ..checks.robot import task_key
from ..configuration_adaflow import AdaFlowConfig, Units
from ..data.layout import STORAGE_FORMAT
from ..data.recording import Recording, episodes_in_use, read_recording
from ..networks.cameras import resized_shape
from ..processing.angles import Angles, fit_angles, unbroken
from ..processing.statistics import Stats, measured_stats, usable_stats
from ..settings import command_line
from ..settings.derived import derive_defaults
from .pauses import PauseTable

logger = logging.getLogger(__name__)


def prepare_new(config: AdaFlowConfig, meta: Any) -> Recording | None:
    """Settle a new policy's config, before its networks are built."""
    recording = read_checked(config, meta)
    angles = None
    if config.angle_joints:
        if recording is None:
            raise ValueError(
                "angle_joints needs the dataset on this disk. Train without --dataset.streaming."
            )
        angles = fit_angles(config, recording)
    recording, stats = measure(config, meta, recording, angles)
    config.units = Units(usable_stats(config, stats) if recording else None, angles)

    config.fill(fps=float(meta.fps))
    if config.tasks is None:
        config.tasks = with_new_tasks([], meta)
    frames = len(recording.index) if recording else meta.total_frames
    episodes = len(set(recording.episode)) if recording else meta.total_episodes
    derived = derive_defaults(config, meta.fps, frames, episodes)
    sizes = {resized_shape(config, key) for key in config.image_features}
    if config.use_keypoint_encoder and meta.storage_format == STORAGE_FORMAT and len(sizes) == 1:
        derived |= config.fill(resize_shape=sizes.pop())  # the robot's frames may be larger than a cache's
    logger.info("Derived from the dataset at %g Hz: %s", meta.fps, _listed(derived) or "nothing")
    if config.derived_from_run:
        logger.info("Derived for a long run of small batches: %s", _listed(config.derived_from_run))
    logger.info(
        "Inputs, which the robot must send: %s. To leave one out, use --policy.exclude_inputs.",
        ", ".join(config.input_features),
    )
    return recording


def _listed(fields: dict[str, Any]) -> str:
    return " ".join(f"{name}={value}" for name, value in fields.items())


def read_checked(
    config: AdaFlowConfig, meta: Any, rename_map: dict[str, str] | None = None
) -> Recording | None:
    """The columns that the policy trains on, under the policy's names."""
    sources = {(rename_map or {}).get(key, key): key for key in meta.features}
    keys = {sources[key]: key for key in (ACTION, *config.vector_features) if key in sources}
    recording = read_recording(meta, keys, episodes_in_use(meta))
    if recording is not None:
        require_finite_recording(recording, {key: config.joint_names(key) for key in recording.columns})
    return recording


def measure(
    config: AdaFlowConfig, meta: Any, recording: Recording | None, angles: Angles | None
) -> tuple[Recording | None, Stats]:
    """The recording with its angles unbroken, and statistics of its episodes alone."""
    if recording is None:
        return None, meta.stats or {}
    names = {key: config.joint_names(key) for key in recording.columns}
    warn_of_wraps(recording, names, angles or {})
    recording = unbroken(recording, angles or {})
    warn_of_glitches(recording, names)
    return recording, measured_stats(
        meta.stats or {}, recording, replace=bool(angles) or not recording.is_whole
    )


def with_new_tasks(known: list[str], meta: Any) -> list[str]:
    """`known`, then the first spelling of each other task in the dataset."""
    seen, tasks = set(map(task_key, known)), list(known)
    for task in map(str, meta.tasks.index):
        if task_key(task) not in seen:
            seen.add(task_key(task))
            tasks.append(task)
    return tasks


def limit_threads(config: AdaFlowConfig) -> None:
    """A small MLP's operations are too short to share, and on a busy machine its threads wait for long."""
    is_small = config.backbone == "mlp" and config.mlp_dim <= 256 and not config.image_features
    if (
        is_small
        and config.device == "cpu"
        and command_line.is_running("train")
        and "OMP_NUM_THREADS" not in os.environ
    ):
        torch.set_num_threads(1)
        logger.info("This small network trains on one thread. Set OMP_NUM_THREADS to choose otherwise.")


def pause_table(config: AdaFlowConfig, recording: Recording | None) -> PauseTable | None:
    if not config.skip_pauses:
        return None
    if recording is None:
        logger.warning(
            "The dataset's frames are not on this disk in LeRobot's format, so pauses count in full and the "
            "policy may freeze. Train on a local copy, or accept this with --policy.skip_pauses=false."
        )
        return None
    table = PauseTable(recording)
    logger.info(
        "Took %.1f%% of the frames for pauses, which weigh less. --policy.skip_pauses=false turns this off.",
        100 * table.share,
    )
    return table
