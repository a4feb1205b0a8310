"""LeRobot's real-time chunking: a new chunk continues the one that the robot is running."""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from lerobot.policies.chunk import ChunkPolicySpec, ExecutionMode
from lerobot.policies.rtc.configuration_rtc import RTCConfig
from lerobot.policies.rtc.modeling_rtc import RTCProcessor
from torch import Tensor

from ..checks.robot import SAFE_HORIZON_SECONDS
from ..configuration_adaflow import AdaFlowConfig
from ..flow import Field
from ..flow.guidance import guided
from ..networks import FlowModel


class Prefix(NamedTuple):
    """Tensors of fixed shapes, so that compiled code serves every delay."""

    actions: Tensor  # (1 or B, T, A), normalised; the first is the current step
    weights: Tensor  # (T, 1), how closely the new chunk follows each
    shown: Tensor | None  # (1,) steps that the network sees, in trained mode
    max_gain: float


def chunk_spec(config: AdaFlowConfig) -> ChunkPolicySpec:
    """What real-time chunking and the policy server may ask of a policy. Both send a single frame.

    LeRobot's own answer refuses any history, but `history_dropout` teaches a policy to do without it.
    """
    if config.n_obs_steps != 1 and not config.history_dropout:
        raise ValueError(
            "Real-time chunking and the policy server send one frame, and this policy has only seen "
            f"{config.n_obs_steps} at a time. Fine-tune it with --policy.history_dropout=0.2, or train a new "
            "one with the defaults or with --policy.n_obs_steps=1."
        )
    if config.temporal_ensemble_coeff is not None:
        raise ValueError(
            "Real-time chunking and the policy server do not support temporal ensembling. Pass "
            "--policy.temporal_ensemble_coeff=null."
        )
    trained = (ExecutionMode.RTC_TRAINED,) if config.rtc_training_max_delay else ()
    return ChunkPolicySpec(
        prediction_steps=config.chunk_size,
        execution_steps=config.n_action_steps,
        modes=(ExecutionMode.CHUNK, ExecutionMode.RTC_GUIDED, *trained),
        training_max_delay=config.rtc_training_max_delay,
    )


@torch.compiler.disable
def read_prefix(
    model: FlowModel, left_over: Tensor | None, delay: int | None, horizon: int | None
) -> Prefix | None:
    """`delay` is the ticks that will have passed when the new chunk arrives."""
    settings = model.config.rtc_config or RTCConfig()
    if left_over is None or not settings.enabled or not left_over.numel():
        return None
    (length, width), device, delay = model.chunk_shape, model.velocity_updates.device, delay or 0
    if left_over.ndim not in (2, 3) or left_over.shape[-1] != width or delay < 0:
        raise ValueError(
            f"prev_chunk_left_over must be (steps, {width}) and inference_delay 0 or more, got "
            f"{tuple(left_over.shape)} and {delay}."
        )
    actions = left_over.reshape(-1, *left_over.shape[-2:])[:, :length].to(device).float()
    horizon, shown = settings.execution_horizon if horizon is None else horizon, None
    if settings.mode == "trained":
        if not model.encoder.max_delay or delay > model.encoder.max_delay:
            raise ValueError(
                f"Trained RTC with a delay of {delay} needs a policy trained with at least that "
                f"rtc_training_max_delay, and this one has {model.encoder.max_delay}. Use guided mode."
            )
        horizon = min(delay, actions.shape[1])  # the network continues the prefix: nothing fades
        shown = torch.tensor([horizon], device=device)
    else:
        # Format 1 stored no rate, but its chunks were sized to one.
        safe = round(SAFE_HORIZON_SECONDS * model.config.fps) if model.config.fps else length // 4
        if horizon - delay > safe:
            model.warn_once(
                "horizon",
                f"RTC's execution_horizon of {horizon} holds on to the old plan for long at this policy's "
                "rate, so it corrects itself late. Set --inference.rtc.execution_horizon to the delay in "
                f"ticks plus {max(1, safe // 2)}: now {delay + max(1, safe // 2)}.",
            )

    schedule = RTCProcessor(settings, trained_mode_supported=True)
    weights = schedule.get_prefix_weights(delay, min(horizon, actions.shape[1]), length)
    padded = F.pad(actions, (0, 0, 0, length - actions.shape[1])).clone()
    return Prefix(padded, weights.to(device).unsqueeze(1), shown, settings.max_guidance_weight)


def continue_prefix(
    model: FlowModel, history: dict[str, Tensor], cond: Tensor, prefix: Prefix
) -> tuple[Field, Tensor]:
    """The field and `cond` that give a chunk which starts with `prefix`."""
    # The prefix is absolute, so a relative flow takes it as offsets from the state that it plans from now.
    target = model.action_frame.to_flow(prefix.actions.expand(len(cond), -1, -1), history)
    if prefix.shown is not None:
        cond = model.encoder.with_prefix(cond, target, prefix.shown.expand(len(cond)))
    field = guided(model.field_with_forks, target[0].numel(), prefix.weights, prefix.max_gain)
    return field, torch.cat([cond, target.flatten(1)], dim=1)
