"""LeRobot's normaliser, which first looks at the raw observation."""

from dataclasses import dataclass, fields
from typing import Any, Self

import numpy as np
import torch
from lerobot.processor import NormalizerProcessorStep, TransitionKey
from lerobot.utils.constants import ACTION, OBS_STATE
from torch import Tensor

from ..checks.robot import WARM_UP_TASK
from ..checks.senses import BLACK_LEVEL, require_same_scale, require_same_setup
from ..configuration_adaflow import AdaFlowConfig
from ..host import caller
from ..host.normalising import normalised, unnormalised
from .bounds import BoundActions
from .habits import habits_of
from .statistics import IDLE, LEAST_SIZE, LOOKS, RESOLUTION, Stats, seen_range

READING = "robot_reading"


@dataclass(frozen=True, eq=False)
class Reading:
    """A robot's latest frame in its own units. It travels in the batch, for the policy's supervisors."""

    facts: dict[str, Any]
    states: np.ndarray | None  # (B, D)
    pictures: dict[str, Tensor]  # (B, C, H, W)
    normalizer: NormalizerProcessorStep

    def row(self, row: int) -> tuple[np.ndarray | None, dict[str, Tensor]]:
        state = None if self.states is None else self.states[row]
        return state, {key: frames[row] for key, frames in self.pictures.items()}

    def raw_actions(self, actions: Tensor) -> np.ndarray:
        return unnormalised(self.normalizer, ACTION, actions).cpu().double().numpy()

    def normalise_actions(self, actions: Tensor) -> Tensor:
        return normalised(self.normalizer, ACTION, actions)

    def normalise_states(self, states: Tensor) -> Tensor:
        return normalised(self.normalizer, OBS_STATE, states)


class WatchfulNormalizer(NormalizerProcessorStep):
    """Takes uint8, channels-last and grey frames, refuses a wrong set-up, and adds a `Reading`.

    It is saved as the stock step, so checkpoints of every format get it when they load.
    """

    _facts: dict[str, Any]
    _input_limits: dict[str, list[list[float]]]
    _state_width: int | None
    _bound: BoundActions | None

    @classmethod
    def replacing(
        cls, stock: NormalizerProcessorStep, config: AdaFlowConfig, bound: BoundActions | None = None
    ) -> Self:
        step = cls(**{field.name: getattr(stock, field.name) for field in fields(stock) if field.init})
        step._facts, state = robot_facts(config, step.stats or {}), config.vector_features.get(OBS_STATE)
        step._state_width = state.shape[0] if state and len(state.shape) == 1 else None
        step._input_limits, step._bound = _input_limits(config, step.stats or {}), bound
        step.reset()
        resolution = (step.stats or {}).get(OBS_STATE, {}).get(RESOLUTION)
        if resolution is not None and (rollout := caller.rollout()) is not None:
            require_same_scale(np.array(resolution.tolist()), getattr(rollout.robot, "use_degrees", None))
        return step

    def __call__(self, transition: Any) -> Any:
        observation = dict(transition.get(TransitionKey.OBSERVATION) or {})
        for key in self._facts["cameras"].keys() & observation.keys():
            observation[key] = _as_float_channels_first(observation[key], self.features[key].shape[0])
        task = (transition.get(TransitionKey.COMPLEMENTARY_DATA) or {}).get("task")
        is_warming_up = isinstance(task, str | list) and task in (WARM_UP_TASK, [WARM_UP_TASK])
        if self._bound:
            self._bound.is_warming_up = is_warming_up
        if not observation:
            return super().__call__(transition)
        # With an action it is a dataset's batch, which was checked whole.
        is_live = transition.get(TransitionKey.ACTION) is None and not is_warming_up
        reading = self._read(observation) if is_live else None
        result = super().__call__({**transition, TransitionKey.OBSERVATION: observation})
        if reading:
            result[TransitionKey.OBSERVATION][READING] = reading
        return result

    def reset(self) -> None:
        self._is_first = True
        if self._bound:
            self._bound.watch.reset()

    def _read(self, observation: dict[str, Any]) -> Reading | None:
        """None for an observation that the policy will refuse."""
        cameras = [key for key in self._facts["cameras"] if key in observation]
        pictures, states = {key: _latest(observation[key], 3) for key in cameras}, None
        if self._state_width and isinstance(given := observation.get(OBS_STATE), Tensor):
            given = given[..., None] if self._state_width == 1 and given.shape[-1:] != (1,) else given
            states = _latest(given, 1).detach().cpu().double().numpy().copy()
            if states.shape[1:] != (self._state_width,) or not np.isfinite(states).all():
                return None
        if any(frames.ndim != 4 for frames in pictures.values()):
            return None
        reading = Reading(self._facts, states, pictures, self)
        if self._is_first:
            require_same_setup(self._facts, *reading.row(0))
            self._is_first = False
        if self._bound and states is not None and any(is_target := self._facts["habits"]["is_target"]):
            self._bound.watch.follow(np.where(is_target, states, np.nan))
        return reading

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


def robot_facts(config: AdaFlowConfig, stats: Stats) -> dict[str, Any]:
    """All that a supervisor knows of the training data, as plain data."""
    return {
        "fps": config.fps,
        "habits": habits_of(config, stats).as_lists(),
        "state_limits": _state_limits(config, stats),
        "cameras": _camera_facts(config, stats),
    }


def _latest(values: Tensor, axes: int) -> Tensor:
    """(B, ...) from one frame with this many axes, a batch of them, or a batch of histories."""
    return values[None] if values.ndim == axes else values[:, -1] if values.ndim == axes + 2 else values


def _state_limits(config: AdaFlowConfig, stats: Stats) -> dict[str, Any] | None:
    """The arguments of `JointRanges`."""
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


def _camera_facts(config: AdaFlowConfig, stats: Stats) -> dict[str, dict[str, Any]]:
    """The arguments of each `Camera`."""
    facts = {}
    for key, feature in config.image_features.items():
        own = {name: torch.as_tensor(value).double() for name, value in stats.get(key, {}).items()}
        mean, most = float(own.get("mean", torch.zeros(1)).mean()), float(own.get("max", torch.ones(1)).max())
        # An old checkpoint does not list its depth cameras, but only depth runs past 1.
        is_depth = key in getattr(config, "depth_cameras", []) or (
            feature.shape[0] == 1 and max(mean, most) > 1.001
        )
        facts[key] = {
            **{name: own[name].flatten().tolist() for name in LOOKS if name in own},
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
