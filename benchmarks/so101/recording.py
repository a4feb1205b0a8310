"""Writing episodes of the table as a dataset."""

from collections.abc import Iterable
from pathlib import Path

import numpy as np
from lerobot.datasets import LeRobotDataset, LeRobotDatasetMetadata
from lerobot.utils.constants import ACTION, DEFAULT_FEATURES, OBS_IMAGES, OBS_STATE

from lerobot_adaflow.envs.so101.config import FPS
from lerobot_adaflow.envs.so101.environment import SO101Env
from lerobot_adaflow.files.atomic import new_directory


def recorded(env: SO101Env, commands: Iterable[np.ndarray], **more: np.ndarray) -> list[dict] | None:
    """The frames of these commands, each with `more`. None if they fail."""
    table, frames = env.table, []
    for command in commands:
        frame = {f"{OBS_IMAGES}.{name}": picture for name, picture in env.cameras.pictures().items()}
        frame |= {OBS_STATE: table.joints().astype("f4"), ACTION: command.astype("f4")}
        frames.append(frame | more | {"task": env.task_description})
        table.step(command)
    return frames if table.has_succeeded else None


def write_episodes(episodes: Iterable[list[dict]], like: Path, folder: Path, **more: dict) -> None:
    """With the features of the dataset in `like`, and `more`."""
    features = {
        key: {name: own[name] for name in ("dtype", "shape", "names")}
        for key, own in LeRobotDatasetMetadata("local/so101", like).features.items()
        if key not in DEFAULT_FEATURES
    }
    with new_directory(folder) as scratch:
        scratch.rmdir()  # LeRobot wants to create it
        dataset = LeRobotDataset.create(
            "local/so101", FPS, features | more, scratch, streaming_encoding=True, encoder_drop_on_full=False
        )
        for frames in episodes:
            for frame in frames:
                dataset.add_frame(frame)
            dataset.save_episode(parallel_encoding=False)
        dataset.finalize()
