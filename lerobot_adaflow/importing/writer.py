"""Writing a file's episodes as an ordinary LeRobot dataset, one at a time."""

from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from lerobot.datasets import LeRobotDataset
from lerobot.utils.constants import ACTION, OBS_ENV_STATE, OBS_IMAGES, OBS_STATE
from tqdm import tqdm

from ..envs.robomimic.tasks import (
    CAMERAS_ONLY,
    FPS,
    STATE_AND_CAMERAS,
    STATE_ONLY,
    action_names,
    state_keys,
    state_names,
)
from ..files.atomic import new_directory, require_new
from . import hdf5
from .actions import check_actions, convert_actions
from .header import Header, read_header
from .observations import Held, Redrawn

Columns = dict[str, np.ndarray]


@dataclass(frozen=True)
class Request:
    path: Path
    repo_id: str
    output_dir: Path
    sentence: str | None = None
    filter_key: str | None = None
    redraw: bool = False
    control_mode: str = "relative"
    obs_type: str | None = None
    height: int | None = None
    width: int | None = None


def import_file(request: Request) -> str:
    """Write the dataset, and return a summary of it, which is also its README."""
    require_new(request.output_dir)
    with hdf5.open_file(request.path) as file:
        header = read_header(file["data"].attrs)
        names = hdf5.episode_names(file, request.filter_key)
        with hdf5.episode(file, names[0]) as first:
            source = _source(request, header, first)
        with closing(source), new_directory(request.output_dir) as scratch:
            _check_episodes(file, names, source.columns, header, request.control_mode)
            scratch.rmdir()  # LeRobot wants to create it
            dataset = _write(file, names, source, header, request, scratch)
            summary = _summary(request, header, source, dataset)
            (scratch / "README.md").write_text(
                f"{summary}\n\nThe episodes, in order: {', '.join(names)}\n", "utf-8"
            )
    return summary


def _source(request: Request, header: Header, first: Any) -> Held | Redrawn:
    is_drawn = request.redraw or not first.get("obs")
    if (request.height or request.width) and not (is_drawn and "pixels" in (request.obs_type or "")):
        raise ValueError(
            f"Only pictures that are drawn take a size. Pass --redraw --env.obs_type={CAMERAS_ONLY}."
        )
    if is_drawn:
        return Redrawn(header, request.obs_type or STATE_ONLY, request.height, request.width)
    return Held(header, first, request.obs_type)


def _check_episodes(file: Any, names: list[str], keys: list[str], header: Header, control_mode: str) -> None:
    """What can be told without the frames, so that the last episode does not fail after an hour."""
    expected: hdf5.Shapes = {}
    for name in names:
        with hdf5.episode(file, name) as episode:
            shapes = hdf5.frame_shapes(episode, ["actions", *keys])
            expected = expected or shapes
            for key, shape in shapes.items():
                if shape != expected[key]:
                    raise ValueError(
                        f"A frame of '{key}' has the shape {shape}, and {expected[key]} in {names[0]}."
                    )
            check_actions(header, control_mode, shapes["actions"])


def _write(
    file: Any, names: list[str], source: Held | Redrawn, header: Header, request: Request, root: Path
) -> LeRobotDataset:
    sentence = (
        request.sentence or header.sentence or (header.task.sentence if header.task else header.env_name)
    )
    dataset = None
    try:
        for name in tqdm(names, desc="Importing", unit="episode"):
            with hdf5.episode(file, name) as episode:
                columns = _columns(episode, source, header, request.control_mode)
            if dataset is None:
                features = _features(columns, header, request.control_mode, source.selection.state)
                robot = "_".join(header.robots).lower()
                dataset = LeRobotDataset.create(
                    request.repo_id, header.fps, features, root, robot, use_videos=False
                )
            for row in zip(*columns.values(), strict=True):
                dataset.add_frame(dict(zip(columns, row, strict=True), task=sentence))
            dataset.save_episode()
    finally:
        if dataset is not None:
            dataset.finalize()  # after a failure too, or it would write into the folder once that is removed
    assert dataset is not None
    return dataset


def _columns(episode: Any, source: Held | Redrawn, header: Header, control_mode: str) -> Columns:
    seen, chosen = source.observe(episode), source.selection
    vectors = {
        OBS_STATE: np.hstack([seen[key] for key in chosen.state]),
        **({OBS_ENV_STATE: seen["object"]} if chosen.objects else {}),
        ACTION: convert_actions(header, control_mode, hdf5.read(episode, "actions"), seen),
    }
    pictures = {f"{OBS_IMAGES}.{name}": seen[key] for key, name in chosen.cameras.items()}
    return {key: column.astype(np.float32) for key, column in vectors.items()} | pictures


def _features(
    columns: Columns, header: Header, control_mode: str, state: list[str]
) -> dict[str, dict[str, Any]]:
    arms = len(header.robots)
    known = {OBS_STATE: state_names(arms), ACTION: action_names(arms, control_mode) * header.controls_pose}
    known = known if header.is_libero or state == state_keys(arms) else {}
    features: dict[str, dict[str, Any]] = {}
    for key, column in columns.items():
        shape, names = column.shape[1:], known.get(key, [])
        if len(shape) == 3:  # lossless: a video codec would blur the few pixels that a nut has
            features[key] = {"dtype": "image", "shape": shape, "names": ["height", "width", "channels"]}
        else:
            features[key] = {
                "dtype": "float32",
                "shape": shape,
                "names": names if (len(names),) == shape else None,
            }
    return features


def _summary(request: Request, header: Header, source: Held | Redrawn, dataset: LeRobotDataset) -> str:
    origin = "drawn from its states" if isinstance(source, Redrawn) else "as it holds them"
    if isinstance(source, Held) and source.selection.objects and header.task and header.version == (1, 5):
        origin += ", with 'object' converted from robosuite 1.5 to 1.4"
    inputs = [key for key in dataset.features if key.startswith("observation.")]
    return (
        f"Imported {dataset.meta.total_episodes} episodes ({dataset.meta.total_frames} frames) of "
        f"{header.env_name} from {request.path.name}, with {request.control_mode} actions.\n"
        f"Observations, {origin}: {', '.join(inputs)}.\n{_evaluation(request, header, source, dataset)}"
    )


def _evaluation(request: Request, header: Header, source: Held | Redrawn, dataset: LeRobotDataset) -> str:
    """The flags of the simulator that fits the dataset, or why none does."""
    task, chosen = header.task, source.selection
    if header.is_libero:
        return f"Evaluate with: --env.type=libero --env.task={header.suite or '<its suite>'}"
    if task is None:
        return f"--env.type=robomimic has no {header.env_name} with {header.robots}."
    if not header.controls_pose or (request.control_mode == "relative" and not header.has_default_limits):
        return "These actions do not fit --env.type=robomimic, which runs OSC_POSE with its default limits."
    if not set(chosen.cameras.values()) <= set(task.cameras):
        return f"These cameras do not fit --env.type=robomimic, which has {', '.join(task.cameras)}."
    flags: dict[str, Any] = {"type": "robomimic", "task": task.name, "control_mode": request.control_mode}
    if header.fps != FPS:
        flags["fps"] = header.fps
    if chosen.cameras:
        height, width, _ = dataset.features[dataset.meta.camera_keys[0]]["shape"]
        flags["obs_type"] = STATE_AND_CAMERAS if chosen.objects else CAMERAS_ONLY
        flags |= {"observation_height": height, "observation_width": width}
    return "Evaluate with: " + " ".join(f"--env.{name}={value}" for name, value in flags.items())
