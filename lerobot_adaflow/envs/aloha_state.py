"""gym-aloha's transfer-cube task, observed as joint angles and the cube's pose."""

from typing import Any

import numpy as np
from gymnasium import spaces

try:
    from gym_aloha.env import AlohaEnv
    from gym_aloha.tasks.sim import TransferCubeTask
except ModuleNotFoundError as error:
    raise ModuleNotFoundError("ALOHA needs its simulator: pip install 'lerobot[aloha]'") from error

_RENDERED_SIZE, _BLANK_SIZE = (240, 320), (16, 16)


class _StateTask(TransferCubeTask):
    def get_observation(self, physics: Any) -> dict[str, np.ndarray]:
        return {"agent_pos": self.get_qpos(physics), "environment_state": self.get_env_state(physics)}


class AlohaStateEnv(AlohaEnv):
    """Physics, reward and success are gym-aloha's own, without the three cameras that it renders each step.

    `lerobot-eval` needs some picture for its videos, so there is a blank one unless `render` is set.
    """

    def __init__(self, render: bool) -> None:
        height, width = _RENDERED_SIZE if render else _BLANK_SIZE
        super().__init__("transfer_cube", visualization_height=height, visualization_width=width)
        self._blank = None if render else np.zeros((height, width, 3), np.uint8)
        self.observation_space = spaces.Dict(
            agent_pos=spaces.Box(-np.inf, np.inf, (14,), np.float64),
            environment_state=spaces.Box(-np.inf, np.inf, (7,), np.float64),
            pixels=spaces.Box(0, 255, (height, width, 3), np.uint8),
        )

    def _make_env_task(self, task_name: str) -> Any:
        stock = super()._make_env_task(task_name)
        return type(stock)(stock.physics, _StateTask(), control_timestep=stock.control_timestep())

    def _format_raw_obs(self, raw_obs: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        return raw_obs | {"pixels": self.render() if self._blank is None else self._blank}
