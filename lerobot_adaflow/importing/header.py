"""What a file says about the simulator that wrote it."""

import json
import re
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import PurePosixPath
from typing import Any

import numpy as np

from ..envs.robomimic.tasks import FPS, TASKS, Task
from .hdf5 import text

# robosuite's OSC_POSE: an action of 1 moves the target by 5 cm, or turns it by half a radian.
_STEP = np.array([0.05, 0.05, 0.05, 0.5, 0.5, 0.5])
_DEFAULT_LIMITS: dict[str, Any] = {"input_min": -1, "input_max": 1, "output_min": -_STEP, "output_max": _STEP}


@dataclass(frozen=True)
class Header:
    env_name: str
    version: tuple[int, int]  # robosuite's
    fps: int
    robots: list[str]
    controller: dict[str, Any]  # the first arm's
    sentence: str | None
    is_libero: bool
    suite: str | None  # LIBERO's
    pictures_are_upright: bool

    @property
    def task(self) -> Task | None:
        """Which of the five this is, if it has their robots."""
        tasks = (task for task in TASKS.values() if task.env_name == self.env_name)
        return next((task for task in tasks if self.robots == ["Panda"] * task.arms), None)

    @property
    def controls_pose(self) -> bool:
        kind = self.controller.get("type", "OSC_POSE"), self.controller.get("impedance_mode", "fixed")
        return kind == ("OSC_POSE", "fixed")

    @property
    def says_absolute(self) -> bool:
        if self.version >= (1, 5):  # which accepts control_delta, and ignores it
            return self.controller.get("input_type") == "absolute"
        return not self.controller.get("control_delta", True)

    @property
    def acts_in_base_frame(self) -> bool:
        return self.version >= (1, 5) and self.controller.get("input_ref_frame", "base") == "base"

    @property
    def limits(self) -> list[np.ndarray]:
        """The lowest and highest action, then the lowest and highest move that they stand for."""
        return [np.broadcast_to(self.controller.get(key, value), 6) for key, value in _DEFAULT_LIMITS.items()]

    @property
    def has_default_limits(self) -> bool:
        return all(np.allclose(*pair) for pair in zip(self.limits, _DEFAULT_LIMITS.values(), strict=True))


def read_header(attributes: Mapping[str, Any]) -> Header:
    """From the attributes of the group `data`."""
    if "env_args" not in attributes:
        raise ValueError(
            "The file's 'data' has no attribute 'env_args', which names its simulator. If robosuite "
            "recorded it, first run RoboMimic's convert_robosuite.py on it."
        )
    try:
        return _parse(attributes)
    except (ValueError, LookupError, TypeError, AttributeError) as error:
        raise ValueError(
            f"The file's 'env_args' is not RoboMimic's JSON with 'env_name' and 'env_kwargs': {error!r}."
        ) from error


def _parse(attributes: Mapping[str, Any]) -> Header:
    arguments = json.loads(text(attributes["env_args"]))
    name, options = arguments["env_name"], arguments.get("env_kwargs", {})
    arms = next((task.arms for task in TASKS.values() if task.env_name == name), 1)
    robots = _listed(options.get("robots") or ["Panda"] * arms)
    # Another hand makes another robot, and another arrangement of the arms another task.
    if hands := set(_listed(options.get("gripper_types", []))) - {"default", "PandaGripper"}:
        robots = ["+".join([robot, *sorted(map(str, hands))]) for robot in robots]
    if "parallel" in str(arrangement := options.get("env_configuration")):
        name = f"{name} ({arrangement})"

    controller = _listed(options.get("controller_configs") or {})[0]
    parts = controller.get("body_parts")  # since 1.5
    if parts is not None:
        controller = parts.get("arms", parts)["right"]
    # Older files state no version.
    stated = re.match(r"(\d+)\.(\d+)", str(arguments.get("env_version")))
    version = (int(stated[1]), int(stated[2])) if stated else (1, 4) if parts is None else (1, 5)

    is_libero = "problem_info" in attributes
    words = json.loads(text(attributes["problem_info"]))["language_instruction"] if is_libero else ""
    # LIBERO's simulator words a task from its file's name, which often differs from the sentence inside.
    problem = PurePosixPath(text(attributes.get("bddl_file_name", "")))
    words = re.sub(r"^[A-Z_]+SCENE\d+_", "", problem.stem).replace("_", " ") or words
    return Header(
        env_name=name,
        version=version,
        fps=round(options.get("control_freq", FPS)),
        robots=robots,
        controller=controller,
        sentence="".join(words).strip('"') or None,
        is_libero=is_libero,
        suite=problem.parent.name if problem.parent.name.startswith("libero_") else None,
        pictures_are_upright=not is_libero or text(attributes.get("macros_image_convention")) == "opencv",
    )


def _listed(value: Any) -> list[Any]:
    """robosuite takes one value for all robots, or a list."""
    return value if isinstance(value, list) else [value]
