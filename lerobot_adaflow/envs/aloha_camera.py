"""gym-aloha's transfer-cube task, observed as joint angles and one small camera."""

from typing import Any

import numpy as np
from gymnasium import spaces

from .aloha_state import AlohaStateEnv

_SIZE = (120, 160)
# Without a GPU, these and multisampling are nine tenths of a frame's cost.
_NO_EFFECTS = {"shadow": False, "reflection": False, "skybox": False}


class AlohaCameraEnv(AlohaStateEnv):
    """The cube's pose is hidden, so a policy has to find it in the `top` camera's picture."""

    def __init__(self) -> None:
        super().__init__(render=False)
        self._env.physics.model.vis.quality.offsamples = 0
        self.observation_space = spaces.Dict(
            agent_pos=spaces.Box(-np.inf, np.inf, (14,), np.float64),
            pixels=spaces.Dict(top=spaces.Box(0, 255, (*_SIZE, 3), np.uint8)),
        )

    def render(self) -> np.ndarray:
        return self._env.physics.render(*_SIZE, camera_id="top", render_flag_overrides=_NO_EFFECTS).copy()

    def _format_raw_obs(self, raw_obs: dict[str, np.ndarray]) -> dict[str, Any]:
        return {"agent_pos": raw_obs["agent_pos"], "pixels": {"top": self.render()}}
