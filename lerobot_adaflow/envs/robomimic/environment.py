"""A RoboMimic task as a Gymnasium environment."""

from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import spaces

from .simulator import Simulator
from .targets import to_commands
from .tasks import FPS, STATE_ONLY, TASKS, action_names, state_keys, state_names

_VIDEO_SIZE, _BLANK_SIZE = (256, 256), (16, 16)


class RoboMimicEnv(gym.Env):
    """An episode ends at its first success.

    `lerobot-eval` needs some picture for its videos. With no cameras it is blank, unless `render` is set.
    """

    def __init__(
        self,
        task: str = "square",
        fps: int = FPS,
        episode_length: int | None = None,
        obs_type: str = STATE_ONLY,
        control_mode: str = "relative",
        height: int | None = None,
        width: int | None = None,
        render: bool = False,
    ) -> None:
        self._task = spec = TASKS[task]
        self.task_description = spec.sentence
        self._max_episode_steps = episode_length or spec.episode_length
        self._absolute, self._render = control_mode == "absolute", render
        self._with_cameras, self._with_objects = "pixels" in obs_type, "environment_state" in obs_type
        self.simulator = Simulator(spec, fps, self._absolute)
        self._ticks = 0

        if self._with_cameras:
            self._size = (height or spec.picture_side, width or spec.picture_side)
        else:
            self._size = _VIDEO_SIZE if render else _BLANK_SIZE
        picture = spaces.Box(0, 255, (*self._size, 3), np.uint8)
        parts: dict[str, spaces.Space] = {
            "agent_pos": _vector(len(state_names(spec.arms))),
            "pixels": spaces.Dict(dict.fromkeys(spec.cameras, picture)) if self._with_cameras else picture,
        }
        if self._with_objects:
            parts["environment_state"] = _vector(spec.object_width)
        self.observation_space = spaces.Dict(parts)
        self.action_space = _vector(
            len(action_names(spec.arms, control_mode)), np.inf if self._absolute else 1
        )

    def reset(self, *, seed: int | None = None, options: dict | None = None) -> tuple[dict[str, Any], dict]:
        super().reset(seed=seed)
        self.simulator.reset(int(self.np_random.integers(2**32)))
        self._ticks = 0
        return self._observe(), {"is_success": False}

    def step(self, action: np.ndarray) -> tuple[dict[str, Any], float, bool, bool, dict]:
        action = np.asarray(action, np.float64)
        success = self.simulator.step(to_commands(action) if self._absolute else action)
        self._ticks += 1
        is_late = self._ticks >= self._max_episode_steps
        return self._observe(), float(success), success, is_late, {"is_success": success}

    def close(self) -> None:
        self.simulator.close()

    def _observe(self) -> dict[str, Any]:
        seen = self.simulator.observe()
        state = np.concatenate([seen[key] for key in state_keys(self._task.arms)], dtype=np.float32)
        objects = {"environment_state": seen["object"].astype(np.float32)} if self._with_objects else {}
        return {"agent_pos": state, "pixels": self._pixels()} | objects

    def _pixels(self) -> Any:
        if self._with_cameras:
            return {camera: self.simulator.picture(camera, self._size) for camera in self._task.cameras}
        if self._render:
            return self.simulator.picture(self._task.cameras[0], self._size)
        return np.zeros((*self._size, 3), np.uint8)


def _vector(width: int, limit: float = np.inf) -> spaces.Box:
    return spaces.Box(-limit, limit, (width,), np.float32)
