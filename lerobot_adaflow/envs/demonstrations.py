"""Recording a scripted expert as an ordinary LeRobot dataset."""

import itertools
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np
from lerobot.datasets import LeRobotDataset
from lerobot.envs import EnvConfig
from lerobot.sim.integrations.gym import canonical_observation, env_fns
from lerobot.utils.constants import ACTION, OBS_STATE
from tqdm import tqdm

from ..files.atomic import new_directory, require_new
from .aloha_expert import demonstrate_transfer
from .configs import TRANSFER_CUBE
from .imperfections import Imperfections

Expert = Callable[[Any, np.random.Generator], Iterator[np.ndarray]]
Frame = dict[str, Any]
_MOST_FAILURES_IN_A_ROW = 20


def record_demonstrations(
    config: EnvConfig, repo_id: str, root: Path, episodes: int, first_seed: int, imperfections: Imperfections
) -> int:
    """Write `episodes` successful demonstrations, and return how many failed ones were left out."""
    require_new(root)
    expert = _expert(config)
    settings = config.sim_settings()
    env = env_fns(config.task, 1, **settings["kwargs"])[config.task][0][0]()
    seeds, dataset = itertools.count(first_seed), None
    with env, new_directory(root) as scratch:
        scratch.rmdir()  # LeRobot wants to create it
        for _ in tqdm(range(episodes), desc="Recording", unit="episode"):
            frames = _next_success(env, config, expert, imperfections, seeds)
            if dataset is None:
                features = _features(frames[0], list(settings["action_names"]))
                dataset = LeRobotDataset.create(
                    repo_id, config.fps, features, scratch, f"scripted_{config.type}"
                )
            for frame in frames:
                dataset.add_frame(frame)
            dataset.save_episode(parallel_encoding=False)
        assert dataset is not None
        dataset.finalize()
        (scratch / "README.md").write_text(
            f"Scripted demonstrations of {config.type} ({config.task}), from `lerobot-adaflow collect`.\n"
            f"Added to the script: {vars(imperfections)}\n"
        )
    return next(seeds) - first_seed - episodes


def _expert(config: EnvConfig) -> Expert:
    if config.type in ("maze", "posts"):
        return lambda env, random: env.demonstrate(random)
    if config.type in ("aloha", "aloha_state", "aloha_camera") and config.task == TRANSFER_CUBE:
        return demonstrate_transfer
    raise ValueError(
        f"There is no scripted expert for {config.type} ({config.task}). Use --env.type=maze, posts, "
        f"aloha_state, aloha_camera, or --env.type=aloha --env.task={TRANSFER_CUBE}."
    )


def _next_success(
    env: gym.Env, config: EnvConfig, expert: Expert, imperfections: Imperfections, seeds: Iterator[int]
) -> list[Frame]:
    # The other environments' pictures are only for videos, and a recorded camera becomes a policy input.
    with_cameras = config.type in ("aloha", "aloha_camera")
    for seed in itertools.islice(seeds, _MOST_FAILURES_IN_A_ROW):
        observation, _ = env.reset(seed=seed)
        frames, succeeded = [], False
        random = np.random.default_rng([seed, 1])
        # The script runs past the first success: a policy that stops where the data does may stop short.
        # Only the script counts toward the episode's length, so pauses don't cut it off.
        script = np.array(list(itertools.islice(expert(env.unwrapped, random), config.episode_length)))
        for action in imperfections.apply(script, observation["agent_pos"], config.fps, random):
            seen = canonical_observation(observation)
            frame = {key: value for key, value in seen.items() if with_cameras or value.ndim == 1}
            frames.append(
                frame | {ACTION: action.astype(np.float32), "task": env.get_wrapper_attr("task_description")}
            )
            observation, _, has_ended, _, info = env.step(frames[-1][ACTION])
            if has_ended and not (succeeded or info["is_success"]):
                break
            succeeded |= info["is_success"]
        if succeeded:
            return frames
    raise ValueError(
        f"The expert failed {_MOST_FAILURES_IN_A_ROW} times in a row. Raise --env.episode_length, or lower "
        "--tremor."
    )


def _features(frame: Frame, joints: list[str]) -> dict[str, dict[str, Any]]:
    return {
        key: {"dtype": "video", "shape": value.shape, "names": ["height", "width", "channels"]}
        if value.ndim == 3
        else {
            "dtype": "float32",
            "shape": value.shape,
            "names": joints if key in (ACTION, OBS_STATE) else None,
        }
        for key, value in frame.items()
        if key != "task"
    }
