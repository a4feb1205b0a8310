"""Each task's demonstrations as a LeRobot dataset, from the files that their authors publish."""

import importlib
import pickle
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np
from lerobot.datasets import LeRobotDataset, LeRobotDatasetMetadata
from lerobot.utils.constants import ACTION, OBS_ENV_STATE, OBS_IMAGE, OBS_STATE

from lerobot_adaflow.data.recording import Recording, read_recording
from lerobot_adaflow.envs.posts import PostsEnv
from lerobot_adaflow.files.atomic import new_directory

from .simulators import AVOIDING, Door, Signal

REPO_ID = "local/benchmark"
Episode = dict[str, np.ndarray]
_KEYS = {"agent_pos": OBS_STATE, "environment_state": OBS_ENV_STATE}


class ArraysOnly(pickle.Unpickler):
    """A pickle can run any code. This one builds NumPy arrays and nothing else."""

    def find_class(self, module: str, name: str) -> Any:
        allowed = {"_reconstruct": "numpy._core.multiarray", "scalar": "numpy._core.multiarray"}
        allowed |= {"ndarray": "numpy", "dtype": "numpy"}
        if module.split(".")[0] != "numpy" or name not in allowed:
            raise ValueError(
                f"The file holds {module}.{name}, which is not an array. Use the authors' own file."
            )
        return getattr(importlib.import_module(allowed[name]), name)


def door(file: Path) -> Iterator[Episode]:
    for demonstration in _unpickle(file):
        seen = Door.split(demonstration["observations"])
        yield {_KEYS[key]: values for key, values in seen.items()} | {
            ACTION: demonstration["actions"].clip(-1, 1)
        }


def avoiding(folder: Path) -> Iterator[Episode]:
    """People's targets, replayed in the plane. Those that fail there are left out."""
    env = PostsEnv(AVOIDING, episode_length=250, render=False)
    for file in sorted(folder.glob("*.pkl")):
        episode, outcomes = _replay(env, env.reset()[0], _unpickle(file)["robot"]["des_c_pos"][1:, :2])
        if outcomes[:1] == [True]:
            yield episode


def signal() -> Iterator[Episode]:
    env = Signal()
    for seed in range(50):
        first, _ = env.reset(seed=seed)
        yield _replay(env, first, env.script(np.random.default_rng([seed, 1])))[0]


def joints(root: Path) -> Recording:
    recording = read_recording(
        LeRobotDatasetMetadata(REPO_ID, root), {OBS_STATE: OBS_STATE, ACTION: ACTION}, None
    )
    if recording is None:
        raise ValueError(f"{root} lacks its data files. Download the whole dataset.")
    return recording


def episodes_of(recording: Recording) -> Iterator[Episode]:
    for number in np.unique(recording.episode):
        yield {key: values[recording.episode == number] for key, values in recording.columns.items()}


def write_dataset(
    root: Path,
    episodes: Iterable[Episode],
    fps: int,
    names: dict[str, Any] | None = None,
    task: str = "Do as shown.",
) -> None:
    """ACT and diffusion refuse a robot state alone, so such a set also holds it as the environment's."""
    episodes = [e if OBS_IMAGE in e else {OBS_ENV_STATE: e[OBS_STATE]} | e for e in episodes]
    if not episodes:
        raise ValueError(f"Found no demonstration for {root.parent.name}. Check its path.")
    features = {
        key: {
            "dtype": "image" if key == OBS_IMAGE else "float32",
            "shape": v.shape[1:],
            "names": (names or {}).get(key),
        }
        for key, v in episodes[0].items()
    }
    with new_directory(root) as scratch:
        scratch.rmdir()  # LeRobot wants to create it
        dataset = LeRobotDataset.create(REPO_ID, fps, features, scratch)
        for episode in episodes:
            for row in range(len(episode[ACTION])):
                dataset.add_frame(
                    {key: episode[key][row].astype("u1" if key == OBS_IMAGE else "f4") for key in features}
                    | {"task": task}
                )
            dataset.save_episode()
        dataset.finalize()


def _unpickle(file: Path) -> Any:
    with file.open("rb") as stream:
        return ArraysOnly(stream).load()


def _replay(env: gym.Env, first: dict[str, np.ndarray], actions: np.ndarray) -> tuple[Episode, list[bool]]:
    """The episode, and whether each tick that would have ended it was a success."""
    steps = [env.step(action) for action in actions]
    seen = [first, *(step[0] for step in steps[:-1])]
    episode = {_KEYS[key]: np.array([observation[key] for observation in seen]) for key in first}
    return episode | {ACTION: actions}, [
        info["is_success"] for _, _, has_ended, _, info in steps if has_ended
    ]
