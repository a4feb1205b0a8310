"""Changes to the room, drawn anew for each episode. They are for evaluation: no demonstration has them."""

from typing import Any

import mujoco
import numpy as np

from lerobot_adaflow.envs.metaworld import EPISODE_TICKS, SparinglyDrawn

ROOMS = ("recorded", "light", "bumped", "clutter")
_BUMP_METRES, _CUBE_METRES = 0.02, 0.05


class Room(SparinglyDrawn):
    def __init__(self, task: str, picture: str, draw_every: int, room: str = "recorded") -> None:
        super().__init__(task, picture, draw_every)
        self._room, self._max_episode_steps = room, EPISODE_TICKS
        self._gains, self._cubes, self._bump = np.ones(3), np.zeros((0, 6)), np.zeros(3)

    def reset(self, seed: int | None = None, **kwargs: Any) -> tuple[dict[str, Any], dict[str, Any]]:
        self._ensure_env()
        random = np.random.default_rng([seed or 0, *self.task.encode()])
        if self._room == "light":
            self._gains = random.choice([0.6, 1.3]) * random.uniform(0.9, 1.1, 3)
        elif self._room == "bumped":
            direction = random.normal(size=3)
            bump = _BUMP_METRES * direction / np.linalg.norm(direction)
            self._env.model.camera(self.camera_name).pos += bump - self._bump
            self._bump = bump
        elif self._room == "clutter":  # x, y, z and colour
            height = _CUBE_METRES / 2
            self._cubes = random.uniform([-0.4, 0.33, height, 0, 0, 0], [0.45, 0.45, height, 1, 1, 1], (3, 6))
        return super().reset(seed, **kwargs)

    def render(self) -> np.ndarray:
        picture = super().render()
        return (picture * self._gains).clip(max=255).astype(np.uint8) if self._room == "light" else picture

    def _add_to_scene(self, scene: mujoco.MjvScene) -> None:
        for cube in self._cubes:
            size, colour = np.full(3, _CUBE_METRES / 2), np.r_[cube[3:], 1].astype(np.float32)
            box = mujoco.mjtGeom.mjGEOM_BOX
            mujoco.mjv_initGeom(scene.geoms[scene.ngeom], box, size, cube[:3], np.eye(3).ravel(), colour)
            scene.ngeom += 1
