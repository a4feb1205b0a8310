"""Recording a scripted expert as an ordinary LeRobot dataset."""

import itertools
import re
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np
from lerobot.configs.video import RGBEncoderConfig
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
Joints = dict[str, list[str]]
Attempt = Callable[[Iterator[int]], list[Frame] | None]  # an episode from the next seed; None if it failed
Task = tuple[gym.Env, Attempt]
_MOST_FAILURES_IN_A_ROW = 20
_VIDEO_FILE_MB = 4  # LeRobot copies the whole file to add an episode
# LeRobot's usual compression smears a small picture's objects, which a policy then places a pixel off.
_SMALL_SIDE = 256


def record_demonstrations(
    config: EnvConfig,
    repo_id: str,
    root: Path,
    episodes: int,
    first_seed: int,
    imperfections: Imperfections,
    picture: str = "stock",
) -> int:
    """Write `episodes` successful demonstrations of each task. Returns how many failed and were left out."""
    require_new(root)
    if config.type == "metaworld":
        joints, tasks = _metaworld_tasks(config, imperfections, picture)
    elif picture != "stock":
        raise ValueError("--picture is for --env.type=metaworld. Leave it out.")
    else:
        joints, tasks = _single_task(config, imperfections)
    dataset, failed = None, 0
    progress = tqdm(total=episodes * len(tasks), desc="Recording", unit="episode")
    with progress, new_directory(root) as scratch:
        scratch.rmdir()  # LeRobot wants to create it
        while tasks:
            env, attempt = tasks.pop(0)
            seeds = itertools.count(first_seed)
            with env:
                for _ in range(episodes):
                    frames = _next_success(attempt, seeds)
                    if dataset is None:
                        dataset = _create(config, repo_id, scratch, _features(frames[0], joints))
                    for frame in frames:
                        dataset.add_frame(frame)
                    dataset.save_episode(parallel_encoding=False)
                    progress.update()
            failed += next(seeds) - first_seed - episodes
        assert dataset is not None
        dataset.finalize()
        (scratch / "README.md").write_text(
            f"Scripted demonstrations of {config.type} ({config.task}), from `lerobot-adaflow collect`.\n"
            f"Added to the script: {vars(imperfections)}\n"
            f"Pictures: {picture}\n",
            "utf-8",
        )
    return failed


def scripted_task(root: Path) -> str | None:
    """The `--env.task` of a dataset from `record_demonstrations`. A cache of it does not say."""
    card = root / "README.md"
    text = card.read_text("utf-8", errors="replace") if card.is_file() else ""
    found = re.match(r"Scripted demonstrations of \w+ \((.+)\), from", text)
    return found[1] if found else None


def _create(config: EnvConfig, repo_id: str, root: Path, features: dict[str, Any]) -> LeRobotDataset:
    is_small = any(f["dtype"] == "video" and max(f["shape"]) <= _SMALL_SIDE for f in features.values())
    return LeRobotDataset.create(
        repo_id,
        config.fps,
        features,
        root,
        f"scripted_{config.type}",
        rgb_encoder=RGBEncoderConfig(vcodec="h264", pix_fmt="yuv444p", crf=0) if is_small else None,
        streaming_encoding=True,  # or each frame goes through a PNG file
        encoder_drop_on_full=False,
        video_files_size_in_mb=_VIDEO_FILE_MB,
    )


def _metaworld_tasks(
    config: EnvConfig, imperfections: Imperfections, picture: str
) -> tuple[Joints, list[Task]]:
    from lerobot.sim.integrations.metaworld import sim_settings

    from .metaworld import SparinglyDrawn, task_names

    if imperfections != Imperfections():
        raise ValueError("Meta-World's experts command velocities, so they take no pauses or tremor.")
    envs = [SparinglyDrawn(name, picture) for name in task_names(config.task)]
    settings = sim_settings(config.task)
    joints = {OBS_STATE: list(settings["state_names"]), ACTION: list(settings["action_names"])}
    return joints, [(env, env.demonstrate) for env in envs]


def _single_task(config: EnvConfig, imperfections: Imperfections) -> tuple[Joints, list[Task]]:
    expert, settings = _expert(config), config.sim_settings()
    env = env_fns(config.task, 1, **settings["kwargs"])[config.task][0][0]()
    joints = {key: list(settings["action_names"]) for key in (OBS_STATE, ACTION)}
    return joints, [(env, partial(_follow_script, env, config, expert, imperfections))]


def _expert(config: EnvConfig) -> Expert:
    if config.type in ("maze", "posts", "so101"):
        return lambda env, random: env.demonstrate(random)
    if config.type in ("aloha", "aloha_state", "aloha_camera") and config.task == TRANSFER_CUBE:
        return demonstrate_transfer
    raise ValueError(
        f"There is no scripted expert for {config.type} ({config.task}). Use --env.type=so101, maze, posts, "
        f"metaworld, aloha_state, aloha_camera, or --env.type=aloha --env.task={TRANSFER_CUBE}."
    )


def _next_success(attempt: Attempt, seeds: Iterator[int]) -> list[Frame]:
    for _ in range(_MOST_FAILURES_IN_A_ROW):
        if frames := attempt(seeds):
            return frames
    raise ValueError(
        f"The expert failed {_MOST_FAILURES_IN_A_ROW} times in a row. Raise --env.episode_length, or lower "
        "--tremor."
    )


def _follow_script(
    env: gym.Env, config: EnvConfig, expert: Expert, imperfections: Imperfections, seeds: Iterator[int]
) -> list[Frame] | None:
    # The other environments' pictures are only for videos, and a recorded camera becomes a policy input.
    with_cameras = config.type in ("aloha", "aloha_camera", "so101")
    observation, _ = env.reset(seed=(seed := next(seeds)))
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
    return frames if succeeded else None


def _features(frame: Frame, joints: Joints) -> dict[str, dict[str, Any]]:
    return {
        key: {"dtype": "video", "shape": value.shape, "names": ["height", "width", "channels"]}
        if value.ndim == 3
        else {
            "dtype": "float32",
            "shape": value.shape,
            "names": joints.get(key),
        }
        for key, value in frame.items()
        if key != "task"
    }
