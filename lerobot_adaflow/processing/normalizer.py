"""LeRobot's normaliser, which first looks at the raw observation."""

from dataclasses import fields
from typing import Any, Self

import numpy as np
import torch
from lerobot.processor import NormalizerProcessorStep, TransitionKey
from lerobot.utils.constants import OBS_STATE
from torch import Tensor

from ..checks.robot import BLACK_LEVEL, WARM_UP_TASK, CameraWatch, RangeWatch
from ..configuration_adaflow import AdaFlowConfig
from .bounds import BoundActions
from .statistics import IDLE, LEAST_SIZE, Stats, seen_range


class WatchfulNormalizer(NormalizerProcessorStep):
    """Takes uint8, channels-last and grey frames, and warns of values that training never saw.

    It is saved as the stock step, so checkpoints of every format get it when they load.
    """

    _range_watch: RangeWatch | None
    _cameras: dict[str, CameraWatch]
    _input_limits: dict[str, list[list[float]]]
    _bound: BoundActions | None

    @classmethod
    def replacing(
        cls, stock: NormalizerProcessorStep, config: AdaFlowConfig, bound: BoundActions | None = None
    ) -> Self:
        step = cls(**{field.name: getattr(stock, field.name) for field in fields(stock) if field.init})
        stats = step.stats or {}
        limits = state_limits(config, stats)
        step._range_watch = RangeWatch(**limits) if limits else None
        step._cameras = {key: CameraWatch(key, **own) for key, own in camera_facts(config, stats).items()}
        step._input_limits, step._bound = _input_limits(config, stats), bound
        return step

    def __call__(self, transition: Any) -> Any:
        observation = dict(transition.get(TransitionKey.OBSERVATION) or {})
        cameras = [key for key in self._cameras if key in observation]
        for key in cameras:
            observation[key] = _as_float_channels_first(observation[key], self.features[key].shape[0])
        task = (transition.get(TransitionKey.COMPLEMENTARY_DATA) or {}).get("task")
        is_warming_up = isinstance(task, str | list) and task in (WARM_UP_TASK, [WARM_UP_TASK])
        if self._bound:
            self._bound.is_warming_up = is_warming_up
        # With an action it is a dataset's batch, which was checked whole.
        if transition.get(TransitionKey.ACTION) is None and not is_warming_up:
            self._watch(observation, cameras)
        return super().__call__(
            {**transition, TransitionKey.OBSERVATION: observation} if observation else transition
        )

    def reset(self) -> None:
        for camera in self._cameras.values():
            camera.reset()

    def _watch(self, observation: dict[str, Any], cameras: list[str]) -> None:
        joints, state = self._range_watch, None
        if joints and isinstance(given := observation.get(OBS_STATE), Tensor):
            state = np.atleast_1d(given.detach().float().cpu().numpy())[..., : len(joints.low)]
        for key in cameras:
            if observation[key].ndim >= 3:
                self._cameras[key](observation[key], state, joints)
        if joints and state is not None:
            joints(state)

    def _normalize_observation(self, observation: Any, inverse: bool) -> dict[str, Tensor]:
        clipped = dict(observation)
        for key, edges in {} if inverse else self._input_limits.items():
            value = observation.get(key)
            # Another shape is the policy's to refuse. So is an infinity, which `0 *` turns into a NaN.
            if isinstance(value, Tensor) and (len(edges[0]) == 1 or value.shape[-1:] == (len(edges[0]),)):
                value = value if value.is_floating_point() else value.float()
                low, high = (value.new_tensor(edge if len(edge) > 1 else edge[0]) for edge in edges)
                clipped[key] = value.clamp(low, high) + 0 * value
        return super()._normalize_observation(clipped, inverse)


def state_limits(config: AdaFlowConfig, stats: Stats) -> dict[str, Any] | None:
    """The arguments of a `RangeWatch`, as plain data."""
    own, feature = stats.get(OBS_STATE, {}), config.robot_state_feature
    if feature is None or not {"min", "max"} <= own.keys():
        return None
    forms = config.rotation_columns(OBS_STATE)
    width = feature.shape[0] if forms else None  # a form's further columns are not the robot's
    low, high = (edge[:width] for edge in seen_range(own, feature))
    # Where it was not measured, the ranges still bound it from below.
    least_size = own.get(LEAST_SIZE, [max(0, low.max(), -high.min())])
    return {
        "key": OBS_STATE,
        "names": config.joint_names(OBS_STATE),
        "low": low.tolist(),
        "high": high.tolist(),
        "least_size": torch.as_tensor(least_size).item(),
        "idle": (np.ravel(own[IDLE])[:width] > 0).tolist() if IDLE in own else None,
        "unwatched": [column for column in forms if column < len(low)],
    }


def camera_facts(config: AdaFlowConfig, stats: Stats) -> dict[str, dict[str, Any]]:
    """The arguments of each camera's `CameraWatch`, as plain data."""
    facts = {}
    for key, feature in config.image_features.items():
        own = {name: torch.as_tensor(value).double() for name, value in stats.get(key, {}).items()}
        mean, most = float(own.get("mean", torch.zeros(1)).mean()), float(own.get("max", torch.ones(1)).max())
        # An old checkpoint does not list its depth cameras, but only depth runs past 1.
        is_depth = key in getattr(config, "depth_cameras", []) or (
            feature.shape[0] == 1 and max(mean, most) > 1.001
        )
        facts[key] = {
            "fps": config.fps,
            "depth": (mean or 1.0) if is_depth else None,
            "depth_unit": config.depth_unit,
            "may_be_black": not is_depth and most <= BLACK_LEVEL,
        }
    return facts


def _input_limits(config: AdaFlowConfig, stats: Stats) -> dict[str, list[list[float]]]:
    """Each input's least and greatest value for the network.

    An idle column's range is an accident of the recording. A degree's change there could be many ranges, and
    throw the network off for every joint. The other columns may go a whole range further.
    """
    limits = {}
    for key, feature in config.vector_features.items():
        if config.action_margin is not None and IDLE in stats.get(key, {}) and len(feature.shape) == 1:
            low, high = (np.float32(edge).astype(float) for edge in seen_range(stats[key], feature))
            slack = (high - low) * (min(config.action_margin, 1e6) + (np.ravel(stats[key][IDLE]) == 0))
            limits[key] = [(low - slack).tolist(), (high + slack).tolist()]
    return limits


def _as_float_channels_first(frames: Any, channels: int) -> Tensor:
    frames, counts = torch.as_tensor(frames), (1, 3) if channels == 1 else (channels,)
    if frames.ndim >= 3 and frames.shape[-1] in counts and frames.shape[-3] not in counts:
        frames = frames.movedim(-1, -3)
    elif channels == 1 and frames.ndim >= 2 and (frames.ndim == 2 or frames.shape[-3] not in counts):
        frames = frames.reshape(-1, 1, *frames.shape[-2:])  # grey, with no axis for its channel
    if channels == 1 and frames.ndim >= 3:
        frames = frames[..., :1, :, :]  # a grey video decodes as RGB
    if frames.is_floating_point():
        return frames
    return frames / 255 if frames.dtype == torch.uint8 else frames.float()
