"""Runs an exported AdaFlow policy with NumPy and ONNX Runtime alone. Each export holds a copy."""

import json
from collections import deque
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import onnxruntime



import difflib
import logging
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

logger = logging.getLogger(__name__)

# How far past its training range a joint is far outside it: in its own ranges, and in the widest joint's.
_OWN_MARGIN, _WIDEST_MARGIN = 0.5, 0.1
_RATE_TOLERANCE = 0.1


def task_key(task: str) -> str:
    """Case, spacing and closing punctuation don't make another task."""
    return " ".join(task.casefold().split()).rstrip(".!。 ")


def task_number(task: str | None, known: list[str]) -> int:
    if task in known:  # format 1 could store several spellings, each with weights of its own
        return known.index(task)
    if (key := task_key(task or "")) in (keys := [task_key(name) for name in known]):
        return keys.index(key)
    raise ValueError(
        f"Unknown task {task!r}. Set 'task' (--task in lerobot-rollout) to one of the {len(known)} that this "
        f"policy knows. The nearest are {difflib.get_close_matches(task or '', known, n=5, cutoff=0)}."
    )


def missing_input(key: str, present: list[str]) -> ValueError:
    return ValueError(
        f"The observation lacks '{key}'; it has {present}. If the feature has another name, use "
        "--rename_map. "
        f"""If the robot does not send it, train with --policy.exclude_inputs='["{key}"]'."""
    )


def check_rate(trained_fps: float | None, fps: float | None, source: str, fix: str) -> None:
    if trained_fps and fps and not math.isclose(trained_fps, fps, rel_tol=_RATE_TOLERANCE):
        logger.warning(
            f"This policy was trained at {trained_fps:g} Hz and {source} is at {fps:g} Hz, so its motions "
            f"play at {fps / trained_fps:.2g} times their speed. {fix}"
        )


def joint_label(names: Sequence[str] | None, number: int) -> str:
    return f"'{names[number]}'" if names else f"component {number}"


class RangeWatch:
    """Warns once if a state is far outside the training data's.

    `least_size` is the smallest that the largest joint ever was. It catches radians that were meant to be
    degrees, which all fall near zero and so may lie within every joint's range.
    """

    def __init__(self, key: str, names: list[str] | None, low: Any, high: Any, least_size: float) -> None:
        self.key, self.names = key, names
        self.low, self.high = np.ravel(low), np.ravel(high)
        span = self.high - self.low
        self._centre = self.low + span / 2
        margin = np.maximum(_OWN_MARGIN * span, _WIDEST_MARGIN * span.max())
        self._reach = span / 2 + margin if span.any() else np.inf
        self._radians_below = min(math.pi, least_size / 3) if len(span) > 2 and least_size > math.tau else 0
        self._has_warned = False

    def __call__(self, state: np.ndarray) -> None:
        if self._has_warned or state.shape[-1:] != self.low.shape:
            return
        outside = np.abs(state - self._centre) > self._reach
        is_tiny = self._radians_below and np.abs(state).max() < self._radians_below
        # The policy server warms up on zeros.
        if (is_tiny or outside.any()) and state.any():
            self._has_warned = True
            values, far = (array.reshape(-1, len(self.low)) for array in (state, outside))
            row = far.any(axis=1).argmax()
            joints = "; ".join(
                f"{joint_label(self.names, j)} is {values[row, j]:.4g}, and was {self.low[j]:.4g} to "
                f"{self.high[j]:.4g}"
                for j in np.flatnonzero(far[row] | is_tiny).tolist()
            )
            logger.warning(
                f"'{self.key}' is far outside its range in training: {joints}. Check the units (degrees or "
                "radians), the calibration and the order of the joints."
            )


class BrightnessWatch:
    """Warns once if a camera's float frames run to 255."""

    def __init__(self, key: str) -> None:
        self.key, self._has_warned = key, False

    def __call__(self, frames: Any) -> None:
        if not self._has_warned and (brightest := float(frames[..., ::16, ::16].max())) > 2:
            self._has_warned = True
            logger.warning(
                f"'{self.key}' has float pixels up to {brightest:.0f}, and the policy takes 0 to 1. Divide "
                "them by 255, or pass them as uint8."
            )


FORMAT_VERSION = 2
MODEL, SETTINGS = "policy.onnx", "policy.json"
_FORMAT_1: dict[str, Any] = {
    "fps": None,
    "state_limits": None,
    "input_names": {},
    "noise_memory": 0,
    "resizes": False,
}
_DTYPES = {"tensor(float)": np.float32, "tensor(uint8)": np.uint8, "tensor(int64)": np.int64}


class Plan(NamedTuple):
    actions: np.ndarray  # (chunk_size, A), in the robot's units
    nfe: int
    sigma: float


class OnnxPolicy:
    """The history, queue and ensembling of `AdaFlowPolicy.select_action`, for one robot."""

    def __init__(
        self, folder: str | Path, seed: int | None = None, threads: int = 0, fps: float | None = None
    ) -> None:
        """Give `fps`, your control rate, to have it compared with the training data's."""
        self.settings = json.loads(Path(folder, SETTINGS).read_text(encoding="utf-8"))
        if self.settings["format_version"] > FORMAT_VERSION:
            raise ValueError(f"{folder} has a newer format. Run it with the adaflow_onnx.py that is in it.")
        self.settings = _FORMAT_1 | self.settings
        check_rate(self.settings["fps"], fps, "your loop", "Run it at the training rate.")
        limits = self.settings["state_limits"]
        self._range_watch = RangeWatch(**limits) if limits else None
        options = onnxruntime.SessionOptions()
        options.intra_op_num_threads = threads
        options.log_severity_level = 3  # not the notes on constants that it drops
        self.session = onnxruntime.InferenceSession(Path(folder, MODEL), options, ["CPUExecutionProvider"])
        blank = {i.name: np.zeros(_fixed(i.shape), _DTYPES[i.type]) for i in self.session.get_inputs()}
        self.session.run(None, blank)  # the first run is slow
        self._noise_shape = blank.pop("noise").shape
        self._blank_frame = {key: value[0] for key, value in blank.items() if key != "task"}
        self._random = np.random.default_rng(seed)
        self.reset()

    def reset(self) -> None:
        """Forget the episode so far."""
        self._frames: deque[dict[str, np.ndarray]] = deque(maxlen=self.settings["n_obs_steps"])
        self._queue: deque[np.ndarray] = deque()
        self._chunks: deque[np.ndarray] = deque(
            maxlen=self._noise_shape[0] - self.settings["action_lookahead"]
        )
        self._noise: np.ndarray | None = None
        self.last_plan: Plan | None = None

    def select_action(self, observation: dict[str, Any], noise: np.ndarray | None = None) -> np.ndarray:
        """The (A,) action for one raw frame of each feature.

        Cameras are (H, W, C). A vector may be a dict from joint names to values, in any order.
        """
        frame = {key: self._checked(observation, key, blank) for key, blank in self._blank_frame.items()}
        if self._range_watch:
            self._range_watch(frame[self._range_watch.key])
        self._frames.extend([frame] * (1 if self._frames else self.settings["n_obs_steps"]))
        if not self._queue:
            chunk = self._plan(observation.get("task"), noise).actions[self.settings["action_lookahead"] :]
            if (coeff := self.settings["temporal_ensemble_coeff"]) is not None:
                self._chunks.append(chunk)
                votes = [old[len(self._chunks) - 1 - order] for order, old in enumerate(self._chunks)]
                weights = np.exp(-coeff * np.arange(len(votes)))
                return (weights @ np.array(votes) / weights.sum()).astype(np.float32)
            self._queue.extend(chunk[: self.settings["n_action_steps"]])
        return self._queue.popleft()

    def _plan(self, task: str | None, noise: np.ndarray | None) -> Plan:
        inputs = {key: np.stack([frame[key] for frame in self._frames]) for key in self._blank_frame}
        inputs["noise"] = self._next_noise() if noise is None else noise
        if tasks := self.settings["tasks"]:
            inputs["task"] = np.array(task_number(task, tasks), np.int64)
        actions, nfe, sigma = self.session.run(None, inputs)
        if not np.isfinite(actions).all():
            raise FloatingPointError("The policy computed a NaN or infinite action and withheld it.")
        self.last_plan = Plan(actions, int(nfe), float(sigma))
        return self.last_plan

    def _next_noise(self) -> np.ndarray:
        """Noise like the last plan's, so that this plan stays on the same branch."""
        noise = self._random.standard_normal(self._noise_shape, np.float32)
        kept = self.settings["noise_memory"]
        self._noise = noise if self._noise is None else kept * self._noise + (1 - kept**2) ** 0.5 * noise
        return self._noise

    def _checked(self, observation: dict[str, Any], key: str, blank: np.ndarray) -> np.ndarray:
        if key not in observation:
            raise missing_input(key, list(observation))
        given = observation[key]
        if isinstance(given, dict):
            names = self.settings["input_names"].get(key)
            if not names or not given.keys() >= set(names):
                raise ValueError(
                    f"'{key}' has the joints {list(given)}, and the policy takes {names or 'an array'}."
                )
            given = [given[name] for name in names]
        value = np.atleast_1d(given)
        any_size = (
            self.settings["resizes"] and value.ndim == blank.ndim == 3 and value.shape[2] == blank.shape[2]
        )
        if (value.shape != blank.shape and not any_size) or (
            blank.dtype == np.uint8 and value.dtype != np.uint8
        ):
            hint = " Cameras have their channels last, and colour runs from 0 to 255." * (blank.ndim == 3)
            raise ValueError(
                f"'{key}' must be {blank.dtype} {blank.shape}, got {value.dtype} {value.shape}.{hint}"
            )
        if value.dtype.kind == "f" and not np.isfinite(value).all():
            raise ValueError(f"'{key}' holds NaN or infinite values. Check the sensor.")
        return value.astype(blank.dtype)  # a copy: drivers reuse their buffers


def _fixed(shape: list[int | str]) -> list[int]:
    """A shape that the model takes. A camera that it resizes has no height or width of its own."""
    return [side if isinstance(side, int) else 64 for side in shape]
