"""The whole policy as one traceable module: raw observations and noise in; actions, NFE and sigma out."""

from typing import Any

import torch
from lerobot.processor import NormalizerProcessorStep, PolicyProcessorPipeline, UnnormalizerProcessorStep
from lerobot.utils.constants import ACTION
from torch import Tensor, nn

from ..flow.solver import per_row
from ..flow.steps import StepRule
from ..host.normalising import normalised_observation, unnormalised
from ..networks import FlowModel
from ..networks.encoder import TASK
from ..processing.angles import UnwrapAngles, for_network, for_robot
from ..processing.bounds import BoundActions
from ..processing.pipelines import find_step

NOISE = "noise"
# `unbounded` is the plan before its limit, in the network's columns. The runner goes on from that.
OUTPUTS = ("actions", "nfe", "sigma", "unbounded", "progress", "looks_done")


class ForRobot(nn.Module):
    """The robot's own angles and rotations."""

    def __init__(self, angles: list[dict[str, Any]]) -> None:
        super().__init__()
        self.angles = angles

    def forward(self, unbounded: Tensor) -> Tensor:
        return for_robot(unbounded, self.angles)


class WholePolicy(nn.Module):
    """One robot, so no batch axis. Cameras are (n_obs_steps, H, W, C): uint8 in colour, else float32."""

    def __init__(
        self,
        model: FlowModel,
        preprocessor: PolicyProcessorPipeline,
        postprocessor: PolicyProcessorPipeline,
        rule: StepRule,
    ) -> None:
        super().__init__()
        self.model, self.rule = model, rule
        unwrap = find_step(preprocessor, UnwrapAngles)
        self.angles = unwrap.angles if unwrap else {}
        self.normalizer = _only_step(preprocessor, NormalizerProcessorStep)
        self.unnormalizer = _only_step(postprocessor, UnnormalizerProcessorStep)
        self.bound = find_step(postprocessor, BoundActions)

    def commands(self, unbounded: Tensor) -> Tensor:
        actions = self.bound.bounded(unbounded) if self.bound else unbounded.clone()
        return for_robot(actions, self.angles.get(ACTION, []))

    def example_inputs(self) -> dict[str, Tensor]:
        """Random inputs, with vectors in the range of the training data."""
        config, inputs = self.model.config, {}
        for key, blank in self.model.blank_history().items():
            if key == TASK:
                inputs[key] = torch.randint(len(config.tasks or []), ())
            elif key in config.image_features and blank.shape[2] == 3:
                inputs[key] = (
                    torch.randint(256, blank[0].shape, dtype=torch.uint8).movedim(1, -1).contiguous()
                )
            else:
                drawn = 0.5 * torch.randn_like(blank[0, :1]) + 0.01 * torch.randn_like(blank[0])
                raw = unnormalised(self.normalizer, key, drawn)
                raw = for_robot(raw, self.angles.get(key, []))
                inputs[key] = raw.movedim(1, -1).contiguous() if key in config.image_features else raw
        return inputs | {NOISE: torch.randn(self.model.chunk_shape)}

    def as_lerobot_batch(self, inputs: dict[str, Tensor]) -> dict[str, Any]:
        config = self.model.config
        batch = {key: inputs[key].unsqueeze(0) for key in config.vector_features}
        for key in config.image_features:
            frames = inputs[key].movedim(-1, 1).unsqueeze(0)
            batch[key] = frames.float() / 255 if frames.dtype == torch.uint8 else frames
        return batch

    def forward(self, inputs: dict[str, Tensor]) -> tuple[Tensor, ...]:
        model, max_steps = self.model, self.rule.max_steps
        batch = self.as_lerobot_batch(inputs)
        batch |= {key: for_network(batch[key], own) for key, own in self.angles.items() if key in batch}
        history = normalised_observation(self.normalizer, batch)
        if TASK in inputs:
            history[TASK] = inputs[TASK].view(1, 1)
        sight = model.encoder.look(history)
        cond = model.encoder(history, sight.keypoints)

        def step(z: Tensor, t: Tensor, nfe: Tensor, first_sigma: Tensor, done: Tensor) -> tuple[Tensor, ...]:
            velocity, spreads = model.field_with_forks(z, t, cond)
            size, done = self.rule(spreads, t, is_last=nfe + 1 >= max_steps)
            z = (z + per_row(size, z) * velocity).contiguous()
            return z, t + size, nfe + 1, torch.where(nfe == 0, spreads[:, 0], first_sigma), done

        start = (
            torch.zeros(1),
            torch.zeros(1, dtype=torch.long),
            torch.zeros(1),
            torch.zeros(1, dtype=torch.bool),
        )
        z, _, nfe, sigma, _ = torch.while_loop(
            lambda z, t, nfe, first_sigma, done: ~done[0], step, (inputs[NOISE].unsqueeze(0), *start)
        )
        plan = unnormalised(self.unnormalizer, ACTION, model.action_frame.to_actions(z, history))[0]
        progress = model.progress(history, cond)[0].clamp(0, 1)
        return (self.commands(plan), nfe[0], sigma[0], plan, progress, model.looks_done(sight, 0))


def _only_step(pipeline: PolicyProcessorPipeline, kind: type) -> Any:
    """The one step that changes values. A step that the export would leave out is an error."""
    harmless = ("RenameObservationsProcessorStep", "AddBatchDimensionProcessorStep", "DeviceProcessorStep")
    steps = [step for step in pipeline.steps if type(step).__name__ not in harmless]
    steps = [
        step for step in steps if not isinstance(step, UnwrapAngles | BoundActions)
    ]  # `forward` does their work
    if len(steps) != 1 or not isinstance(steps[0], kind):
        raise ValueError(
            f"Only AdaFlow's own processors can be exported, not {[type(s).__name__ for s in steps]}."
        )
    return steps[0]
