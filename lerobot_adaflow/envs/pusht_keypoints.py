"""gym-pusht's keypoint task, with a picture among its observations."""

from typing import Any

import cv2
import numpy as np
from gymnasium import spaces

try:
    from gym_pusht.envs import PushTEnv
    from pymunk import Vec2d
except ModuleNotFoundError as error:
    raise ModuleNotFoundError("Push-T needs its simulator: pip install 'lerobot[pusht]'") from error

_ARENA_SIZE = 512
_AGENT_RADIUS = 15
_GOAL_COLOUR, _BLOCK_COLOUR, _AGENT_COLOUR = (144, 238, 144), (119, 136, 153), (65, 105, 225)
_SUBPIXEL_BITS = 4


class PushTKeypointsEnv(PushTEnv):
    """Physics, reward and success are gym-pusht's own.

    LeRobot takes video frames from observations, so every step of every episode pays for one. A sketch
    from the keypoints costs a small part of what the simulator's renderer does.
    """

    def __init__(self, obs_type: str = "environment_state_agent_pos", **kwargs: Any) -> None:
        if obs_type != "environment_state_agent_pos":
            raise ValueError(f"pusht_keypoints observes keypoints. For {obs_type}, use --env.type=pusht.")
        super().__init__(obs_type=obs_type, **kwargs)
        shape = (self.visualization_height, self.visualization_width, 3)
        self.observation_space["pixels"] = spaces.Box(0, 255, shape, np.uint8)
        self._to_subpixels = np.array([shape[1], shape[0]]) / _ARENA_SIZE * 2**_SUBPIXEL_BITS
        self._background: np.ndarray | None = None
        self._covered_pose: tuple[Vec2d, float] | None = None
        self._coverage = 0.0

    def step(self, action: np.ndarray) -> tuple[dict[str, np.ndarray], float, bool, bool, dict[str, Any]]:
        # The controller's arithmetic is the same on pymunk's own vectors, and much quicker than on arrays.
        return super().step(Vec2d(*map(float, action)))

    def _get_coverage(self) -> float:
        # Intersecting polygons is the dearest part of a step, and the block is often at rest.
        pose = (self.block.position, self.block.angle)
        if pose != self._covered_pose:
            self._covered_pose, self._coverage = pose, super()._get_coverage()
        return self._coverage

    def get_obs(self) -> dict[str, np.ndarray]:
        observation = super().get_obs()
        if self._background is None:
            self._background = np.full(self.observation_space["pixels"].shape, 255, np.uint8)
            goal = self.get_goal_pose_body(self.goal_pose)
            corners = [goal.local_to_world(v) for part in self._block_shapes for v in part.get_vertices()]
            self._draw_tee(self._background, np.array(corners), _GOAL_COLOUR)

        picture = self._background.copy()
        self._draw_tee(picture, observation["environment_state"], _BLOCK_COLOUR)
        centre = (observation["agent_pos"] * self._to_subpixels).astype(int).tolist()
        radius = int(_AGENT_RADIUS * self._to_subpixels.min())
        cv2.circle(picture, centre, radius, _AGENT_COLOUR, cv2.FILLED, cv2.LINE_AA, _SUBPIXEL_BITS)
        return {**observation, "pixels": picture}

    def _draw_tee(self, picture: np.ndarray, corners: np.ndarray, colour: tuple[int, int, int]) -> None:
        for bar in (corners.reshape(2, 4, 2) * self._to_subpixels).astype(np.int32):
            cv2.fillConvexPoly(picture, bar, colour, cv2.LINE_AA, _SUBPIXEL_BITS)
