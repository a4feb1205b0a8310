"""What `--env.type` selects."""

from dataclasses import dataclass

import gymnasium as gym
from lerobot.envs.configs import EnvConfig, PushtEnvConfig

_PUSHT_KEYPOINTS_ID = "lerobot_adaflow/PushTKeypoints-v0"
gym.register(_PUSHT_KEYPOINTS_ID, entry_point="lerobot_adaflow.envs.pusht_keypoints:PushTKeypointsEnv")


@EnvConfig.register_subclass("pusht_keypoints")
@dataclass
class PushtKeypointsEnvConfig(PushtEnvConfig):
    """Push-T from keypoints, with the picture that `lerobot-eval` needs for its videos."""

    obs_type: str = "environment_state_agent_pos"
    visualization_width: int = 128
    visualization_height: int = 128

    @property
    def gym_id(self) -> str:
        return _PUSHT_KEYPOINTS_ID
