"""A rod that a servo steers past posts, from one fixed start, and its scripted expert."""

from collections.abc import Iterator
from typing import Any, ClassVar

import cv2
import gymnasium as gym
import numpy as np
from gymnasium import spaces

from .courses import Course

_MOMENTUM, _STIFFNESS = 0.82, 0.09
_PICTURE_SIZE = 64
_POST, _ROD = (70, 80, 96), (65, 105, 225)
_METRES_A_TICK = (0.008, 0.01)
_WAYPOINT_JITTER = 0.006
_OUTER_GAP = 0.07


class PostsEnv(gym.Env):
    """The action is a position target. Nothing that the policy sees tells which route to take."""

    metadata: ClassVar[dict[str, Any]] = {"render_modes": ["rgb_array"], "render_fps": 30}  # type: ignore[misc]
    task_description = "Get past the posts."

    def __init__(self, course: Course, episode_length: int, render: bool = True) -> None:
        self.course, self._max_episode_steps = course, episode_length
        self.action_space = spaces.Box(-np.inf, np.inf, (2,), np.float32)
        self.observation_space = spaces.Dict(agent_pos=self.action_space)
        self._background = None
        if render:  # for lerobot-eval's videos
            self._background = np.full((_PICTURE_SIZE, _PICTURE_SIZE, 3), 255, np.uint8)
            self.observation_space["pixels"] = spaces.Box(0, 255, self._background.shape, np.uint8)
            for row in course.rows:
                for x in row.xs:
                    self._draw(self._background, np.array([x, row.y]), row.radius, _POST)

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[dict[str, np.ndarray], dict]:
        super().reset(seed=seed)
        self._position, self._velocity, self._ticks = np.array(self.course.start), np.zeros(2), 0
        return self._observe(), {"is_success": False}

    def step(self, action: np.ndarray) -> tuple[dict[str, np.ndarray], float, bool, bool, dict[str, Any]]:
        self._velocity = _MOMENTUM * self._velocity + _STIFFNESS * (action - self._position)
        self._position = self._position + self._velocity
        self._ticks += 1
        has_hit = self.course.hits(self._position)
        is_through = bool(self._position[1] > self.course.finish) and not has_hit
        is_late = self._ticks >= self._max_episode_steps
        return self._observe(), float(is_through), has_hit or is_through, is_late, {"is_success": is_through}

    def demonstrate(self, random: np.random.Generator) -> Iterator[np.ndarray]:
        """Straight on at first, then through a gap of each row, picked at random."""
        x, y = self.course.start
        waypoints = [(x, y), (x, y + 0.05)]
        for row in self.course.rows:
            edges = np.array([row.xs[0] - 2 * _OUTER_GAP, *row.xs, row.xs[-1] + 2 * _OUTER_GAP])
            x = random.choice((edges[1:] + edges[:-1]) / 2) + random.normal(0, _WAYPOINT_JITTER)
            waypoints += [(x, row.y - 0.055), (x, row.y + 0.04)]
        xs, ys = np.transpose([*waypoints, (x, self.course.finish + 0.08)])
        for y in np.arange(ys[0], ys[-1], random.uniform(*_METRES_A_TICK)):
            yield np.array([np.interp(y, ys, xs), y])

    def _observe(self) -> dict[str, np.ndarray]:
        observation: dict[str, np.ndarray] = {"agent_pos": self._position.astype(np.float32)}
        if self._background is not None:
            observation["pixels"] = self._background.copy()
            self._draw(observation["pixels"], self._position, self.course.rod_radius, _ROD)
        return observation

    def _draw(self, picture: np.ndarray, point: np.ndarray, radius: float, colour: tuple[int, ...]) -> None:
        scale = 0.9 * _PICTURE_SIZE / (self.course.finish - self.course.start[1])
        centre = (point - self.course.start) * [scale, -scale] + [_PICTURE_SIZE / 2, 0.95 * _PICTURE_SIZE]
        cv2.circle(picture, centre.astype(int).tolist(), max(1, round(radius * scale)), colour, cv2.FILLED)
