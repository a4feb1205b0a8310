"""What `--env.type` selects."""

from dataclasses import dataclass
from typing import Any

import gymnasium as gym
from lerobot.envs.configs import AlohaEnvConfig, EnvConfig, PushtEnvConfig

from .courses import SLALOM
from .maze_layouts import LAYOUTS

TRANSFER_CUBE = "AlohaTransferCube-v0"


def register(name: str, entry_point: str) -> str:
    gym_id = f"lerobot_adaflow/{name}-v0"
    gym.register(gym_id, entry_point=f"{__package__}.{entry_point}", order_enforce=False)
    return gym_id


@EnvConfig.register_subclass("pusht_keypoints")
@dataclass
class PushtKeypointsEnvConfig(PushtEnvConfig):
    """Push-T from keypoints, with the picture that `lerobot-eval` needs for its videos."""

    gym_id = register("PushTKeypoints", "pusht_keypoints:PushTKeypointsEnv")

    obs_type: str = "environment_state_agent_pos"
    visualization_width: int = 128
    visualization_height: int = 128


@EnvConfig.register_subclass("maze")
@dataclass
class MazeEnvConfig(EnvConfig):
    """A point maze with several equally good routes. `task` names the layout."""

    gym_id = register("Maze", "maze:MazeEnv")

    task: str | None = "rings"
    fps: int = 10
    episode_length: int = 150
    goal: str | None = None  # pins a named goal, for lerobot-rollout, which takes its task from --task

    def __post_init__(self) -> None:
        if self.task not in LAYOUTS:
            raise ValueError(f"Unknown maze {self.task!r}. Set --env.task to one of: {', '.join(LAYOUTS)}.")
        if self.goal not in (None, *(names := LAYOUTS[self.task].goal_names.values())):
            raise ValueError(f"{self.task} has the named goals {list(names)}, and not {self.goal!r}.")

    @property
    def gym_kwargs(self) -> dict[str, Any]:
        # Not max_episode_steps: Gymnasium's wrapper for it would hide each episode's task from LeRobot.
        return {"layout": self.task, "episode_length": self.episode_length, "goal": self.goal}

    def sim_settings(self) -> dict[str, Any]:
        names = dict.fromkeys(("state_names", "action_names"), ("ball.x", "ball.y"))
        return super().sim_settings() | names | {"control_mode": "position", "semantics": "maze-position-v1"}


@EnvConfig.register_subclass("posts")
@dataclass
class PostsEnvConfig(EnvConfig):
    """A course of posts with one start, on which the average route fails."""

    gym_id = register("Posts", "posts:PostsEnv")
    course = SLALOM

    task: str | None = "slalom"
    episode_length: int = 150

    @property
    def gym_kwargs(self) -> dict[str, Any]:
        return {"course": self.course, "episode_length": self.episode_length}

    def sim_settings(self) -> dict[str, Any]:
        names = dict.fromkeys(("state_names", "action_names"), ("rod.x", "rod.y"))
        return super().sim_settings() | names | {"control_mode": "position", "semantics": "posts-position-v1"}


@EnvConfig.register_subclass("aloha_state")
@dataclass
class AlohaStateEnvConfig(AlohaEnvConfig):
    """ALOHA's transfer-cube from joints and the cube's pose. `render` draws real videos, with OpenGL."""

    gym_id = register("AlohaState", "aloha_state:AlohaStateEnv")

    task: str | None = TRANSFER_CUBE
    render: bool = False

    def __post_init__(self) -> None:
        _require_transfer_cube(self)

    @property
    def gym_kwargs(self) -> dict[str, Any]:
        return {"render": self.render, "max_episode_steps": self.episode_length}


@EnvConfig.register_subclass("aloha_camera")
@dataclass
class AlohaCameraEnvConfig(AlohaEnvConfig):
    """ALOHA's transfer-cube from joints and the top camera at 120 x 160, drawn plainly to suit a CPU."""

    gym_id = register("AlohaCamera", "aloha_camera:AlohaCameraEnv")

    task: str | None = TRANSFER_CUBE

    def __post_init__(self) -> None:
        _require_transfer_cube(self)

    @property
    def gym_kwargs(self) -> dict[str, Any]:
        return {"max_episode_steps": self.episode_length}


def _require_transfer_cube(config: EnvConfig) -> None:
    if config.task != TRANSFER_CUBE:
        raise ValueError(f"{config.type} has only {TRANSFER_CUBE}. For {config.task}, use --env.type=aloha.")
