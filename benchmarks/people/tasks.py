"""The benchmark's rows."""

import argparse
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
from gymnasium.vector import VectorEnv
from lerobot.envs import EnvConfig, close_envs, make_env, make_env_config
from lerobot.utils.constants import OBS_ENV_STATE, OBS_STATE

from lerobot_adaflow import cli

from . import datasets
from .simulators import ArmStarts, AvoidingConfig, Door, Signal, SimulatorConfig

MAZES = ("rings", "blocks", "ladder", "city")
_IMPERFECT = ["--idle_start_s=[0.5,3]", "--hesitations=3", "--tremor=0.004"]


@dataclass(frozen=True)
class Task:
    title: str
    env: Callable[[Path | None], EnvConfig]  # from the source
    write: Callable[[Path | None, Path], None] | None  # from the source to a dataset; None if it is one
    source: str | None = None  # the flag that gives it
    updates: int = 4000
    episodes: int = 100
    most_envs: int = 120
    has_scene: bool = True  # else the dataset's environment state is a copy of the robot's, for the peers

    @property
    def flags(self) -> list[str]:
        """So that AdaFlow sees the recording as it was made."""
        return [] if self.has_scene else [f'--policy.exclude_inputs=["{OBS_ENV_STATE}"]']

    @contextmanager
    def simulators(self, config: EnvConfig, episodes: int) -> Iterator[list[VectorEnv]]:
        """The largest batch that shares out the episodes evenly."""
        suites = make_env(config, max(size for size in range(1, self.most_envs + 1) if episodes % size == 0))
        try:
            yield [env for tasks in suites.values() for env in tasks.values()]
        finally:
            close_envs(suites)


def add_source_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--door", type=Path, help="DAPG's door-v0_demos.pickle")
    parser.add_argument("--avoiding", type=Path, help="the folder of D3IL's Avoiding recordings")
    parser.add_argument("--so101", type=Path, help="a LeRobot dataset of an arm's joints, at 30 Hz")
    parser.add_argument("--pusht", type=Path, help="a local copy of lerobot/pusht_keypoints")
    parser.add_argument("--square", type=Path, help="RoboMimic's Square, imported with absolute targets")


def _collect(*flags: str) -> Callable[[Path | None, Path], None]:
    return lambda _, root: cli.main(["collect", *flags, f"--output_dir={root}"])


def _arm(source: Path) -> EnvConfig:
    recording = datasets.joints(source)
    states = recording.columns[OBS_STATE]
    return SimulatorConfig(make=partial(ArmStarts, states[recording.frame == 0], np.ptp(states, axis=0)))


def _aloha(title: str, *flags: str) -> Task:
    write = _collect("--env.type=aloha_state", "--dataset.num_episodes=60", *flags)
    return Task(title, lambda _: make_env_config("aloha_state"), write)


def _maze(name: str) -> Task:
    write = _collect("--env.type=maze", f"--env.task={name}", "--dataset.num_episodes=120")
    return Task(f"Maze `{name}`, scripted", lambda _: make_env_config("maze", task=name), write, updates=3000)


TASKS = {
    "door": Task(
        "Door",
        lambda _: SimulatorConfig(fps=100, make=Door),
        lambda file, root: datasets.write_dataset(root, datasets.door(file), 100),
        source="door",
    ),
    "pusht": Task("Push-T keypoints", lambda _: make_env_config("pusht_keypoints"), None, "pusht", 6000, 200),
    "square": Task(
        "Square, absolute targets",
        lambda _: make_env_config("robomimic", task="square", control_mode="absolute"),
        *(None, "square", 6000),
        most_envs=10,
    ),
    "avoiding": Task(
        "Avoiding",
        lambda _: AvoidingConfig(),
        lambda folder, root: datasets.write_dataset(root, datasets.avoiding(folder), 30),
        *("avoiding", 9000, 480),
        has_scene=False,
    ),
    "so101": Task(
        "SO-101: the arm gets going",
        _arm,
        lambda source, root: datasets.write_dataset(root, datasets.episodes_of(datasets.joints(source)), 30),
        source="so101",
        has_scene=False,
    ),
    "aloha_paused": _aloha("ALOHA, scripted with pauses and tremor", *_IMPERFECT),
    "aloha": _aloha("ALOHA, scripted"),
    "signal": Task(
        "Wait for a light, scripted",
        lambda _: SimulatorConfig(make=Signal),
        lambda _, root: datasets.write_dataset(root, datasets.signal(), 30),
    ),
    **{name: _maze(name) for name in MAZES},
}
