"""`--env.type=so101`. It imports no simulator."""

from dataclasses import dataclass
from typing import Any

from lerobot.envs.configs import EnvConfig

from ..configs import register

FPS = 30
MOTORS = ("shoulder_pan", "shoulder_lift", "elbow_flex", "wrist_flex", "wrist_roll", "gripper")
TASKS = {"cube": "Put the cube on the disc.", "puck": "Push the puck onto the disc."}
# What may have happened since the recording. No demonstration has any of them.
CHANGES = ("light", "bumped", "clutter", "nudged", "snatched")


@EnvConfig.register_subclass("so101")
@dataclass
class SO101EnvConfig(EnvConfig):
    """Joints in degrees, a front and a wrist camera, and one object that lies anywhere."""

    gym_id = register("SO101", "so101.environment:SO101Env")

    task: str | None = "cube"
    fps: int = FPS
    episode_length: int = 30 * FPS
    change: str | None = None

    def __post_init__(self) -> None:
        if self.task not in TASKS:
            raise ValueError(f"Unknown SO-101 task {self.task!r}. Choose one of: {', '.join(TASKS)}.")
        if self.change not in (None, *CHANGES):
            raise ValueError(f"Unknown change {self.change!r}. Choose one of: {', '.join(CHANGES)}.")
        if self.fps != FPS:
            raise ValueError(f"The simulated SO-101 runs at {FPS} Hz. Leave out --env.fps.")

    @property
    def gym_kwargs(self) -> dict[str, Any]:
        return {"task": self.task, "change": self.change, "episode_length": self.episode_length}

    def sim_settings(self) -> dict[str, Any]:
        names = dict.fromkeys(("state_names", "action_names"), tuple(f"{motor}.pos" for motor in MOTORS))
        return super().sim_settings() | names | {"control_mode": "position", "semantics": "so101-degrees-v1"}
