"""An episode's observations under RoboMimic's names: those that the file holds, or drawn from its states."""

from collections import defaultdict
from dataclasses import dataclass
from typing import Any
from xml.etree import ElementTree

import numpy as np

from ..envs.robomimic.tasks import TASKS, state_keys
from . import hdf5
from .header import Header
from .objects import as_in_simulator

# In the order and under the names that LeRobot's LIBERO simulator has.
_LIBERO_STATE = ["ee_pos", "ee_ori", "gripper_states"]
_LIBERO_CAMERAS = {"agentview_rgb": "image", "eye_in_hand_rgb": "image2"}


@dataclass(frozen=True)
class Selection:
    """The observations that go into the dataset."""

    state: list[str]
    objects: bool
    cameras: dict[str, str]  # each one's key, and its name in the dataset

    @property
    def keys(self) -> list[str]:
        return [*self.state, *["object"] * self.objects, *self.cameras]


class Held:
    """What the file has under `obs/`."""

    def __init__(self, header: Header, first: Any, obs_type: str | None) -> None:
        self._header, held = header, first["obs"]
        pictures = [key for key in held if getattr(held[key], "shape", ())[3:] == (3,)]
        if obs_type is not None and "pixels" in obs_type and not pictures:
            raise ValueError("It holds no pictures. Pass --redraw to draw them from the simulator's states.")
        renamed = _LIBERO_CAMERAS if header.is_libero else {}
        cameras = {key: renamed.get(key, key.removesuffix("_image")) for key in pictures}
        state = _LIBERO_STATE if header.is_libero else state_keys(len(header.robots))
        if header.task is None and not any(key in held for key in state):  # a real robot's names are its own
            state = (
                sorted(k for k in held if k != "object" and len(getattr(held[k], "shape", ())) == 2) or state
            )
        self.selection = Selection(
            state=state,
            objects="object" in held if obs_type is None else "environment_state" in obs_type,
            cameras=cameras if obs_type is None or "pixels" in obs_type else {},
        )
        self.columns = [f"obs/{key}" for key in self.selection.keys]

    def observe(self, episode: Any) -> dict[str, np.ndarray]:
        seen = {key: hdf5.read(episode, f"obs/{key}") for key in self.selection.keys}
        if self.selection.objects:
            seen["object"] = as_in_simulator(self._header, seen)
        for key in self.selection.cameras:
            if seen[key].dtype != np.uint8:
                raise ValueError(f"The pictures in 'obs/{key}' are {seen[key].dtype}, and must be uint8.")
            if self._header.is_libero:  # LeRobot turns OpenGL's pictures by half a turn, which mirrors them
                seen[key] = np.flip(seen[key], 2 if self._header.pictures_are_upright else (1, 2))
        return seen

    def close(self) -> None:
        """It holds nothing open."""


class Redrawn:
    """What `--env.type=robomimic` would show in each of the file's `states`."""

    def __init__(self, header: Header, obs_type: str, height: int | None, width: int | None) -> None:
        if (task := header.task) is None:
            known = ", ".join(task.env_name for task in TASKS.values())
            raise ValueError(
                f"Observations can be drawn for {known} with Panda arms, and this is {header.env_name} with "
                f"{header.robots}. Import a file that holds them, such as RoboMimic's "
                "dataset_states_to_obs.py writes, without --redraw."
            )
        from ..envs.robomimic.simulator import Simulator  # held observations need no robosuite

        self._simulator = Simulator(task, header.fps)
        self._size = (height or task.picture_side, width or task.picture_side)
        cameras = {f"{camera}_image": camera for camera in task.cameras if "pixels" in obs_type}
        self.selection = Selection(state_keys(task.arms), "environment_state" in obs_type, cameras)
        self.columns = ["states"]

    def observe(self, episode: Any) -> dict[str, np.ndarray]:
        simulator, states = self._simulator, hdf5.read(episode, "states")
        if states.shape[1:] != (simulator.state_width,):
            raise ValueError(
                f"'states' has the shape {states.shape}, and {simulator.task.env_name} has "
                f"{simulator.state_width} numbers a frame. It was recorded in another scene."
            )
        scene = hdf5.text(episode.attrs.get("model_file", ""))
        self._require_same_joints(scene)
        simulator.reset(seed=0, scene=scene)
        frames = defaultdict(list)
        for state in states:
            simulator.set_state(state)
            for key, value in simulator.observe().items():
                frames[key].append(value)
            for key, camera in self.selection.cameras.items():
                frames[key].append(simulator.picture(camera, self._size))
        return {key: np.stack(values) for key, values in frames.items()}

    def close(self) -> None:
        self._simulator.close()

    def _require_same_joints(self, scene: str) -> None:
        """A state lists the joints in its scene's order, with no names."""
        try:
            parts = ElementTree.fromstring(scene).iterfind("worldbody//*") if scene else []
        except ElementTree.ParseError as error:
            raise ValueError(f"'model_file' is not XML ({error}). Repair or remove the episode.") from error
        # robosuite 1.5 puts the arm's side in a gripper's names.
        joints = [
            part.get("name", "").replace("_right_", "_")
            for part in parts
            if part.tag in ("joint", "freejoint")
        ]
        if joints and joints != self._simulator.joints:
            raise ValueError(
                f"It was recorded with the joints {joints}, and the simulator has {self._simulator.joints}."
            )
