"""LeRobot's real-time chunking: a new chunk continues the one that the robot is running."""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from lerobot.policies.rtc.configuration_rtc import RTCConfig
from lerobot.policies.rtc.modeling_rtc import RTCProcessor
from torch import Tensor

from ..flow import Field
from ..flow.guidance import guided
from ..networks import FlowModel


class Prefix(NamedTuple):
    actions: Tensor  # (T, A) or (B, T, A), normalised; the first is the current step
    delay: int  # ticks that will have passed when the new chunk arrives
    horizon: int | None


def continue_prefix(
    model: FlowModel, history: dict[str, Tensor], cond: Tensor, prefix: Prefix
) -> tuple[Field, Tensor]:
    """The field and `cond` that give a chunk which starts with `prefix`."""
    settings = model.config.rtc_config or RTCConfig()
    if not settings.enabled or not prefix.actions.numel():
        return model.field, cond
    length, width = model.chunk_shape
    if prefix.actions.ndim not in (2, 3) or prefix.actions.shape[-1] != width or prefix.delay < 0:
        raise ValueError(
            f"prev_chunk_left_over must be (steps, {width}) and inference_delay 0 or more, got "
            f"{tuple(prefix.actions.shape)} and {prefix.delay}."
        )
    actions = prefix.actions[..., :length, :].to(cond.device).float().expand(len(cond), -1, -1)
    # The prefix is absolute, so a relative flow takes it as offsets from the state that it plans from now.
    target = F.pad(model.action_frame.to_flow(actions, history), (0, 0, 0, length - actions.shape[1]))
    horizon = settings.execution_horizon if prefix.horizon is None else prefix.horizon
    if settings.mode == "trained":
        if not model.encoder.max_delay or prefix.delay > model.encoder.max_delay:
            raise ValueError(
                f"Trained RTC with a delay of {prefix.delay} needs a policy trained with at least that "
                f"rtc_training_max_delay, and this one has {model.encoder.max_delay}. Use guided mode."
            )
        horizon = min(prefix.delay, actions.shape[1])  # the network continues the prefix: nothing fades
        cond = model.encoder.with_prefix(cond, target, torch.full((len(cond),), horizon, device=cond.device))

    schedule = RTCProcessor(settings, trained_mode_supported=True)
    weights = schedule.get_prefix_weights(prefix.delay, min(horizon, actions.shape[1]), length)
    field = guided(
        model.field, length * width, weights.to(cond.device).unsqueeze(1), settings.max_guidance_weight
    )
    return field, torch.cat([cond, target.flatten(1)], dim=1)
