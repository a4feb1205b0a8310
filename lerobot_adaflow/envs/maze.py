"""Gymnasium-Robotics' PointMaze at 10 Hz, with position targets, and its scripted expert."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any, ClassVar

import cv2
import gymnasium as gym
import numpy as np
from gymnasium import spaces

try:
    from gymnasium_robotics.envs.maze.point_maze import PointMazeEnv
except ModuleNotFoundError as error:
    raise ModuleNotFoundError("The mazes need their simulator: pip install '.[maze]'") from error

from .maze_layouts import LAYOUTS

_SUBSTEPS = 10
# A critically damped servo. The reach keeps the ball under PointMaze's speed limit.
_STIFFNESS, _DAMPING, _REACH = 6.0, 1.0, 0.7
_CELL_PIXELS = 16
_WALL, _FLOOR, _GOAL, _BALL = (70, 80, 96), (255, 255, 255), (80, 190, 110), (65, 105, 225)
_WAYPOINT_JITTER = 0.2
_CELLS_A_TICK = (0.17, 0.21)


class MazeEnv(gym.Env):
    """Physics, start noise and success are PointMaze's own. The picture is drawn without OpenGL."""

    metadata: ClassVar[dict[str, Any]] = {"render_modes": ["rgb_array"], "render_fps": 10}  # type: ignore[misc]

    def __init__(self, layout: str, episode_length: int = 150, goal: str | None = None) -> None:
        self._max_episode_steps, self._ticks = episode_length, 0
        self.layout = LAYOUTS[layout]
        walls = self.layout.grid == "#"
        self._maze = PointMazeEnv(maze_map=walls.astype(int).tolist(), continuing_task=False)
        Path(self._maze.tmp_xml_file_path).unlink(missing_ok=True)
        cells = np.where(walls[..., None], _WALL, _FLOOR).astype(np.uint8)
        self._background = cells.repeat(_CELL_PIXELS, axis=0).repeat(_CELL_PIXELS, axis=1)

        corner = np.array(walls.shape[::-1], np.float32) / 2
        self.action_space = spaces.Box(-corner, corner)
        keys = ["agent_pos"] if self.layout.goal_names else ["agent_pos", "environment_state"]
        picture = spaces.Box(0, 255, self._background.shape, np.uint8)
        self.observation_space = spaces.Dict({"pixels": picture} | dict.fromkeys(keys, self.action_space))
        self._trips = [t for t in self.layout.trips if goal in (None, self.layout.goal_names.get(t[1]))]
        self.trip = self._trips[0]

    @property
    def task_description(self) -> str:
        name = self.layout.goal_names.get(self.trip[1])
        return f"Go to the {name} corner." if name else "Reach the goal."

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[dict[str, np.ndarray], dict]:
        super().reset(seed=seed)
        self._ticks = 0
        self.trip = self._trips[self.np_random.integers(len(self._trips))]
        cells = dict(zip(("reset_cell", "goal_cell"), self.trip, strict=True))
        self._maze.reset(seed=int(self.np_random.integers(2**31)), options=cells)
        return self._observe(), {"is_success": False}

    def step(self, action: np.ndarray) -> tuple[dict[str, np.ndarray], float, bool, bool, dict[str, Any]]:
        for _ in range(_SUBSTEPS - 1):
            self._maze.point_env.do_simulation(self._force(action), 1)
        _, reward, terminated, _, info = self._maze.step(self._force(action))
        self._ticks += 1
        truncated = self._ticks >= self._max_episode_steps
        return self._observe(), float(reward), terminated, truncated, {"is_success": info["success"]}

    def demonstrate(self, random: np.random.Generator) -> Iterator[np.ndarray]:
        """Targets along one of the shortest routes, each as likely, through jittered waypoints."""
        routes = self.layout.routes(*self.trip)
        waypoints = self.layout.position(routes[random.integers(len(routes))])
        waypoints += random.uniform(-_WAYPOINT_JITTER, _WAYPOINT_JITTER, waypoints.shape)
        waypoints[0], waypoints[-1] = self._maze.data.qpos, self._maze.goal
        along = np.r_[0, np.linalg.norm(np.diff(waypoints, axis=0), axis=1).cumsum()]
        speed = random.uniform(*_CELLS_A_TICK)
        for distance in np.arange(speed, along[-1] + 4 * speed, speed):  # the ball trails its target
            yield np.array([np.interp(distance, along, axis) for axis in waypoints.T])

    def close(self) -> None:
        self._maze.close()

    def _force(self, target: np.ndarray) -> np.ndarray:
        data = self._maze.data
        return _STIFFNESS * (target - data.qpos).clip(-_REACH, _REACH) - _DAMPING * data.qvel

    def _observe(self) -> dict[str, np.ndarray]:
        position, goal = self._maze.data.qpos.astype(np.float32), self._maze.goal.astype(np.float32)
        picture = self._background.copy()
        for point, radius, colour in ((goal, 6, _GOAL), (position, 3, _BALL)):
            centre = (self.layout.grid_coordinates(point)[::-1] * _CELL_PIXELS).astype(int).tolist()
            cv2.circle(picture, centre, radius, colour, cv2.FILLED, cv2.LINE_AA)
        observation = {"agent_pos": position, "pixels": picture}
        return observation if self.layout.goal_names else observation | {"environment_state": goal}
