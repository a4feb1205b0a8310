"""The table as a Gymnasium environment."""

import logging
from collections.abc import Iterator
from typing import Any, ClassVar

import gymnasium as gym
import numpy as np
from gymnasium import spaces

from .config import FPS, TASKS
from .table import Table

from .cameras import SIZE, Cameras  # isort: skip  (the table's import explains a missing simulator)
from .demonstrator import demonstrate

logger = logging.getLogger(__name__)

ENCORE_TICKS = 4 * FPS  # after a success, for the arm to come to rest


class SO101Env(gym.Env):
    metadata: ClassVar[dict[str, Any]] = {"render_modes": ["rgb_array"], "render_fps": FPS}  # type: ignore[misc]

    def __init__(self, task: str = "cube", change: str | None = None, episode_length: int = 30 * FPS) -> None:
        self.table, self.task_description, self.render_mode = Table(task, change), TASKS[task], "rgb_array"
        self.cameras, self._max_episode_steps = Cameras(self.table), episode_length
        picture = spaces.Box(0, 255, (*SIZE, 3), np.uint8)
        self.action_space = spaces.Box(-180, 180, (6,), np.float32)
        self.observation_space = spaces.Dict(
            agent_pos=spaces.Box(-180, 180, (6,), np.float64),
            pixels=spaces.Dict(front=picture, wrist=picture),
        )

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[dict[str, Any], dict[str, Any]]:
        super().reset(seed=seed)
        self.table.reset(int(self.np_random.integers(1 << 31)) if seed is None else seed)
        self.cameras.reset()
        self._ticks = self._ticks_since_success = 0
        return self._observe(), {"is_success": False}

    def step(self, action: np.ndarray) -> tuple[dict[str, Any], float, bool, bool, dict[str, Any]]:
        self.table.step(action)
        has_succeeded = self.table.has_succeeded
        self._ticks, self._ticks_since_success = self._ticks + 1, self._ticks_since_success + has_succeeded
        has_ended, is_late = (
            self._ticks_since_success == ENCORE_TICKS,
            self._ticks == self._max_episode_steps,
        )
        if has_ended or is_late:
            logger.info(
                "The simulator counts this episode as a %s.", "success" if has_succeeded else "failure"
            )
        reward = float(self._ticks_since_success == 1)
        return self._observe(), reward, has_ended, is_late, {"is_success": has_succeeded}

    def render(self) -> Any:
        return np.hstack(list(self._pictures.values()))

    def close(self) -> None:
        self.cameras.close()

    def demonstrate(self, random: np.random.Generator) -> Iterator[np.ndarray]:
        """It draws on the episode's own seed."""
        return demonstrate(self.table)

    def _observe(self) -> dict[str, Any]:
        self._pictures = self.cameras.pictures()
        return {"agent_pos": self.table.joints(), "pixels": self._pictures}
