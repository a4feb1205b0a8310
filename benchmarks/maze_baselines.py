"""Behaviour cloning and reflow on AdaFlow's network, as the policy type `maze_baseline` for mazes.py."""

from copy import deepcopy
from dataclasses import dataclass
from typing import Any

import torch
from lerobot.configs import PreTrainedConfig
from safetensors.torch import load_file
from torch import Tensor

from lerobot_adaflow import AdaFlowConfig, AdaFlowPolicy, make_adaflow_pre_post_processors
from lerobot_adaflow.checks.batch import action_targets, observation_history
from lerobot_adaflow.flow import interpolate, solve_adaptive, velocity_loss

make_maze_baseline_pre_post_processors = make_adaflow_pre_post_processors
_TEACHER_STEPS = 5


@PreTrainedConfig.register_subclass("maze_baseline")
@dataclass
class MazeBaselineConfig(AdaFlowConfig):
    teacher: str | None = None  # a flow checkpoint to straighten; without one, behaviour cloning


class MazeBaselinePolicy(AdaFlowPolicy):
    config_class = MazeBaselineConfig
    name = "maze_baseline"

    def __init__(self, config: MazeBaselineConfig, **kwargs: Any) -> None:
        super().__init__(config, **kwargs)
        if config.teacher:
            self.load_state_dict(load_file(f"{config.teacher}/model.safetensors"))
            self._teacher_field = deepcopy(self.model).eval().field

    def forward(self, batch: dict[str, Any], reduction: str = "mean") -> tuple[Tensor, dict[str, float]]:
        model = self.model
        history = observation_history(batch, self.config, self.config.n_obs_steps)
        actions, valid = action_targets(batch, model.chunk_shape)
        model.encoder.fit(history, self.config.observation_noise)
        model.action_frame.fit(actions, valid, history)
        history, actions = model._augmented(history, actions)
        cond, noise = model.encoder(history), torch.randn_like(actions)
        if self.config.teacher:  # each noise is paired with where the teacher carries it
            with torch.no_grad():
                chunk = solve_adaptive(self._teacher_field, noise, cond, 0, _TEACHER_STEPS).actions
            t = torch.rand(len(noise))
        else:  # at t = 0 the MLP doesn't see the noise, so this is plain regression
            chunk, t = model.action_frame.to_flow(actions, history), torch.zeros(len(noise))
        x_t, target = interpolate(noise, chunk, t)
        return velocity_loss(target - model.backbone(x_t, t, cond)[0], valid).mean(), {}
