"""LeRobot's normaliser, which first looks at the raw observation."""

from dataclasses import fields
from typing import Any, Self

import torch
from lerobot.processor import NormalizerProcessorStep, TransitionKey
from lerobot.utils.constants import OBS_STATE
from torch import Tensor

from ..checks.robot import BrightnessWatch, RangeWatch
from ..configuration_adaflow import AdaFlowConfig
from .statistics import LEAST_SIZE, seen_range


class WatchfulNormalizer(NormalizerProcessorStep):
    """Takes uint8 and channels-last frames, and warns of values that training never saw.

    It is saved as the stock step, so checkpoints of every format get it when they load.
    """

    _range_watch: RangeWatch | None
    _brightness: dict[str, BrightnessWatch]

    @classmethod
    def replacing(cls, stock: NormalizerProcessorStep, config: AdaFlowConfig) -> Self:
        step = cls(**{field.name: getattr(stock, field.name) for field in fields(stock) if field.init})
        limits = state_limits(config, step.stats or {})
        step._range_watch = limits and RangeWatch(**limits)  # type: ignore[assignment]
        step._brightness = {
            key: BrightnessWatch(key) for key, f in config.image_features.items() if f.shape[0] == 3
        }
        return step

    def __call__(self, transition: Any) -> Any:
        observation = dict(transition.get(TransitionKey.OBSERVATION) or {})
        # With an action it is a dataset's batch, which was checked whole.
        is_live = transition.get(TransitionKey.ACTION) is None
        for key in self._brightness.keys() & observation.keys():
            frames = torch.as_tensor(observation[key])
            if is_live and frames.is_floating_point() and frames.ndim >= 3:
                self._brightness[key](frames)
            observation[key] = _as_float_channels_first(frames)
        if is_live and self._range_watch and isinstance(state := observation.get(OBS_STATE), Tensor):
            self._range_watch(state.detach().float().cpu().numpy())
        return super().__call__(
            {**transition, TransitionKey.OBSERVATION: observation} if observation else transition
        )


def state_limits(config: AdaFlowConfig, stats: dict[str, dict[str, Any]]) -> dict[str, Any] | None:
    """The arguments of a `RangeWatch`, as plain data."""
    own = stats.get(OBS_STATE, {})
    if config.robot_state_feature is None or not {"min", "max"} <= own.keys():
        return None
    low, high = seen_range(own, config.robot_state_feature)
    # Where it was not measured, the ranges still bound it from below.
    least_size = own.get(LEAST_SIZE, [max(0, low.max(), -high.min())])
    limits = {"low": low.tolist(), "high": high.tolist(), "least_size": torch.as_tensor(least_size).item()}
    return {"key": OBS_STATE, "names": config.joint_names(OBS_STATE), **limits}


def _as_float_channels_first(frames: Tensor) -> Tensor:
    if frames.ndim >= 3 and frames.shape[-1] == 3 and frames.shape[-3] != 3:
        frames = frames.movedim(-1, -3)
    return frames / 255 if frames.dtype == torch.uint8 else frames
