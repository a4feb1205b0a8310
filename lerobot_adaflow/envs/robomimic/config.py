"""What `--env.type=robomimic` selects."""

from dataclasses import dataclass
from typing import Any

import gymnasium as gym
from lerobot.configs import PipelineFeatureType
from lerobot.envs.configs import EnvConfig
from lerobot.processor import ActionProcessorStep, PolicyProcessorPipeline
from lerobot.utils.constants import ACTION

from .tasks import CONTROL_MODES, FPS, OBS_TYPES, STATE_ONLY, TASKS, Task, action_names, state_names

_GYM_ID = "lerobot_adaflow/RoboMimic-v0"
gym.register(_GYM_ID, entry_point=f"{__package__}.environment:RoboMimicEnv", order_enforce=False)


@EnvConfig.register_subclass("robomimic")
@dataclass
class RoboMimicEnvConfig(EnvConfig):
    """Lift, Can, Square, Transport or ToolHang. A length or size that is left out is the task's own."""

    gym_id = _GYM_ID

    task: str | None = "square"
    fps: int = FPS
    episode_length: int | None = None
    obs_type: str = STATE_ONLY
    control_mode: str = "relative"
    observation_height: int | None = None
    observation_width: int | None = None
    render: bool = False  # real videos of a policy that has no cameras, with OpenGL

    def __post_init__(self) -> None:
        spellings = {
            spelling.lower().replace("_", ""): task.name
            for task in TASKS.values()
            for spelling in (task.name, task.env_name)
        }
        self.task = spellings.get(str(self.task).lower().replace("_", ""), self.task)
        for field, choices in (("task", TASKS), ("obs_type", OBS_TYPES), ("control_mode", CONTROL_MODES)):
            if (value := getattr(self, field)) not in choices:
                raise ValueError(
                    f"RoboMimic has no {value!r}. Set --env.{field} to one of: {', '.join(choices)}."
                )
        for field in ("fps", "episode_length", "observation_height", "observation_width"):
            if (value := getattr(self, field)) is not None and value < 1:
                raise ValueError(f"--env.{field} must be 1 or more, and is {value}.")

    @property
    def _task(self) -> Task:
        return TASKS[str(self.task)]

    @property
    def gym_kwargs(self) -> dict[str, Any]:
        names = ("task", "fps", "episode_length", "obs_type", "control_mode", "render")
        size = {"height": self.observation_height, "width": self.observation_width}
        return {name: getattr(self, name) for name in names} | size

    def sim_settings(self) -> dict[str, Any]:
        mode = "eef_pose" if self.control_mode == "absolute" else "delta"
        return super().sim_settings() | {
            "control_mode": mode,
            "semantics": f"robomimic-{mode.replace('_', '-')}-v1",
            "state_names": tuple(state_names(self._task.arms)),
            "action_names": tuple(action_names(self._task.arms, self.control_mode)),
        }

    def get_env_processors(self) -> tuple[PolicyProcessorPipeline, PolicyProcessorPipeline]:
        check = _RequireControlMode(self._task.name, self.control_mode)
        return PolicyProcessorPipeline(steps=[]), PolicyProcessorPipeline(steps=[check])


@dataclass
class _RequireControlMode(ActionProcessorStep):
    """Refuses a policy of the other kind. The kinds differ in width, so this works for any policy type."""

    task: str
    control_mode: str

    def action(self, action: Any) -> Any:
        self._require(action.shape[-1])
        return action

    def transform_features(self, features: Any) -> Any:
        # lerobot-eval asks this before it loads the weights.
        if action := features[PipelineFeatureType.ACTION].get(ACTION):
            self._require(action.shape[-1])
        return features

    def _require(self, width: int) -> None:
        widths = {mode: len(action_names(TASKS[self.task].arms, mode)) for mode in CONTROL_MODES}
        if width == widths[self.control_mode]:
            return
        for mode, expected in widths.items():
            if width == expected:
                raise ValueError(
                    f"This policy was trained on {mode} actions ({width} numbers), and the simulator is set "
                    f"to {self.control_mode} ones. Pass --env.control_mode={mode}."
                )
        raise ValueError(
            f"This policy's action has {width} numbers, and {self.task} takes {widths['relative']} "
            f"(relative) or {widths['absolute']} (absolute). Check --env.task and --policy.path."
        )
