"""Runs an exported AdaFlow policy with NumPy and ONNX Runtime alone. Each export holds a copy."""

import json
import os
from collections import deque
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np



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
# Past the delay, a new plan that follows the old one for longer than this corrects too late.
SAFE_HORIZON_SECONDS = 0.4
_USUAL_HORIZON = 10  # LeRobot's default
# lerobot-policy-server runs this task on zeros at start-up, and discards the result.
WARM_UP_TASK = "warmup"
# What a policy that has no `action_margin` is told to use.
USUAL_ACTION_MARGIN = 0.1
# A joint has moved once it is this share of its margin away: a twentieth of its range.
_MOVED_SHARE = 0.1
# A camera may be slower than the control loop, so a frame counts as stuck only after this long.
_STUCK_SECONDS, _LEAST_STUCK_TICKS = 0.3, 5
BLACK_LEVEL = 0.04
# Metres and millimetres are 1,000 times apart, and no scene is this much nearer or farther than usual.
_WRONG_DEPTH_RATIO = 50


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


def rtc_flags(fps: float, chunk_size: int, n_action_steps: int) -> list[str]:
    """The flags with which `lerobot-rollout` runs a policy at its own rate, under real-time chunking."""
    threshold = _queue_threshold(chunk_size, n_action_steps)
    horizon = max(1, min(_USUAL_HORIZON, threshold, round(SAFE_HORIZON_SECONDS * fps) + 1))
    return [
        f"--fps={fps:g}",
        "--inference.type=rtc",
        f"--inference.queue_threshold={threshold}",
        f"--inference.rtc.execution_horizon={horizon}",
    ]


def check_queue_threshold(threshold: int, chunk_size: int, n_action_steps: int) -> None:
    wanted = _queue_threshold(chunk_size, n_action_steps)
    # A plan has lost a tick or more by the time that it arrives.
    if threshold > wanted and threshold >= chunk_size - 2:
        logger.warning(
            f"Real-time chunking plans again when {threshold} actions are left, and this policy plans only "
            f"{chunk_size}, so it will plan without a break. Pass --inference.queue_threshold={wanted}."
        )


def _queue_threshold(chunk_size: int, n_action_steps: int) -> int:
    """A plan every `n_action_steps` ticks, with at least half of the last one left to run meanwhile."""
    return max(chunk_size - n_action_steps, chunk_size // 2)


def joint_label(names: Sequence[str] | None, number: int) -> str:
    return f"'{names[number]}'" if names and number < len(names) else f"component {number}"


class RangeWatch:
    """Warns once if a state is far outside the training data's.

    `least_size` is the smallest that the largest joint ever was. It catches radians that were meant to be
    degrees, which all fall near zero and so may lie within every joint's range. A joint that is `idle` has no
    scale of its own, so it borrows the widest joint's; so does every joint if that was not measured. The
    columns in `unwatched` may hold anything.
    """

    def __init__(
        self,
        key: str,
        names: list[str] | None,
        low: Any,
        high: Any,
        least_size: float,
        idle: list[bool] | None = None,
        unwatched: Sequence[int] = (),
    ) -> None:
        self.key, self.names = key, names
        self.low, self.high = np.ravel(low).astype(float), np.ravel(high).astype(float)
        span = self.high - self.low
        self._centre = self.low + span / 2
        is_idle = np.ones(len(span), bool) if idle is None else np.array(idle)
        margin = np.maximum(_OWN_MARGIN * span, _WIDEST_MARGIN * span.max() * is_idle)
        margin[list(unwatched) if span.any() else ...] = np.inf
        self._reach = span / 2 + margin
        self._least_move = np.where(is_idle & ~is_idle.all(), np.inf, _MOVED_SHARE * margin)
        self._radians_below = min(math.pi, least_size / 3) if len(span) > 2 and least_size > math.tau else 0
        self._has_warned = False

    def has_moved(self, before: np.ndarray, state: np.ndarray) -> bool:
        is_comparable = before.shape == state.shape and state.shape[-1:] == self.low.shape
        return is_comparable and bool((np.abs(state - before) > self._least_move).any())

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


class CameraWatch:
    """Warns once of each fault: a black picture, a stuck one, floats up to 255, and depth in another unit.

    `depth` is a depth camera's mean in training. Frames are (..., C, H, W), in NumPy or in torch. A few
    pixels settle most calls, so a camera that works costs next to nothing.
    """

    def __init__(
        self,
        key: str,
        fps: float | None = None,
        depth: float | None = None,
        depth_unit: str | None = None,
        may_be_black: bool = False,
    ) -> None:
        self.key, self._depth, self._unit, self._may_be_black = key, depth, depth_unit, may_be_black
        self._patience = max(_LEAST_STUCK_TICKS, round(_STUCK_SECONDS * (fps or 30)))
        self._brightness = BrightnessWatch(key)
        self._told: set[str] = set()
        self.reset()

    def reset(self) -> None:
        self._pixels = self._state = np.empty(0)
        self._whole: Any = None
        self._repeats = 0

    def __call__(self, frames: Any, state: np.ndarray | None, joints: RangeWatch | None) -> None:
        rows, columns = (max(1, side // 12) for side in frames.shape[-2:])
        pixels = np.array(frames[..., ::rows, ::columns].tolist())
        is_uint8 = "uint8" in str(frames.dtype)
        black = 0 if self._depth else BLACK_LEVEL * (255 if is_uint8 else 1)
        if pixels.max() <= black and float(frames.max()) <= black:
            if not self._may_be_black:
                self._tell("black", "is black. Check its cable, its cap and the light")
            return
        if self._depth:
            self._check_unit(pixels[pixels > 0], self._depth)
        elif not is_uint8:
            self._brightness(frames)
        if state is not None and joints and "stuck" not in self._told:
            self._check_motion(frames, pixels, state, joints)

    def _check_unit(self, depths: np.ndarray, usual: float) -> None:
        now = float(np.median(depths)) if depths.size else usual
        if max(now / usual, usual / now) > _WRONG_DEPTH_RATIO:
            unit = {"m": "metres", "mm": "millimetres"}.get(self._unit or "", "the unit of its training data")
            self._tell(
                "unit",
                f"has depths of about {now:.4g}, and had about {usual:.4g} in training. The policy takes "
                f"{unit}: {'divide' if now > usual else 'multiply'} the frames by 1000",
            )

    def _check_motion(self, frames: Any, pixels: np.ndarray, state: np.ndarray, joints: RangeWatch) -> None:
        if not np.array_equal(pixels, self._pixels):
            self._pixels, self._whole, self._state = pixels, None, state.copy()
        elif self._whole is None and np.array_equal(state, self._state):
            return  # a still scene, which is not worth reading whole
        elif self._whole is None or self._whole.shape != frames.shape or not (self._whole == frames).all():
            self._whole, self._state, self._repeats = frames * 1, state.copy(), 1  # drivers reuse buffers
        else:
            self._repeats += 1
            if self._repeats >= self._patience and joints.has_moved(self._state, state):
                self._tell("stuck", "repeats one frame while the arm moves. Check its cable and its driver")

    def _tell(self, fault: str, message: str) -> None:
        if fault not in self._told:
            self._told.add(fault)
            logger.warning(f"The camera '{self.key}' {message}.")


class CommandWatch:
    """The range that commands stay in: the demonstrated one, and a `margin` as a share of it.

    It warns once when the policy asks for more. With no margin nothing is held back, and the warning says so.
    """

    def __init__(
        self,
        labels: list[str],
        low: Any,
        high: Any,
        span: Any,
        margin: float | None,
        idle: Any,
        switches: Any = False,
    ) -> None:
        self._labels, self._low, self._high, self._margin = labels, low, high, margin
        span, self._has_warned = np.array(span, float), False
        # An idle joint's range is an accident of the recording, and a plan overshoots a switch's jump.
        # Holding either back is not worth a warning.
        self._moves = (span > 0) & ~np.array(idle) & ~np.array(switches)
        slack = (USUAL_ACTION_MARGIN if margin is None else margin) * span
        self.least, self.most = low - slack, high + slack

    def __call__(self, commands: np.ndarray) -> None:
        rows = commands.reshape(-1, len(self._labels))
        if self._has_warned or not (far := ((rows < self.least) | (rows > self.most)) & self._moves).any():
            return
        self._has_warned = True
        row, j = np.argwhere(far)[0]
        outcome = (
            f"Nothing holds it back. To keep commands near that range, pass "
            f"--policy.action_margin={USUAL_ACTION_MARGIN:g}."
            if self._margin is None
            else f"Commands are held within {self._margin:.0%} of that range. If the recordings stop while "
            "the arm still moves, record until it rests. To allow more, raise --policy.action_margin, or set "
            "it to null."
        )
        logger.warning(
            f"The policy asks for {rows[row, j]:.4g} in {self._labels[j]}, which the demonstrations kept "
            f"from {self._low[j]:.4g} to {self._high[j]:.4g}. {outcome}"
        )


# ONNX Runtime sends telemetry unless this is set before it starts.
os.environ.setdefault("ORT_DISABLE_TELEMETRY", "1")
import onnxruntime

FORMAT_VERSION = 3
MODEL, COMMANDS, SETTINGS = "policy.onnx", "commands.onnx", "policy.json"
# What older formats lack.
_ABSENT: dict[str, Any] = {
    "fps": None,
    "state_limits": None,
    "input_names": {},
    "noise_memory": 0,
    "resizes": False,
    "action_limits": None,
    "cameras": None,
    "has_commands_model": False,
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
        self.settings = _ABSENT | self.settings
        check_rate(self.settings["fps"], fps, "your loop", "Run it at the training rate.")
        limits = self.settings["state_limits"]
        self._range_watch = RangeWatch(**limits) if limits else None
        limits = self.settings["action_limits"]
        self._command_watch = CommandWatch(**limits) if limits else None
        options = onnxruntime.SessionOptions()
        options.intra_op_num_threads = threads
        options.log_severity_level = 3  # not the notes on constants that it drops
        self.session = onnxruntime.InferenceSession(Path(folder, MODEL), options, ["CPUExecutionProvider"])
        self._commands = None
        if self.settings["has_commands_model"]:
            self._commands = onnxruntime.InferenceSession(
                Path(folder, COMMANDS), options, ["CPUExecutionProvider"]
            )
        blank = {i.name: np.zeros(_fixed(i.shape), _DTYPES[i.type]) for i in self.session.get_inputs()}
        self.session.run(None, blank)  # the first run is slow
        self._noise_shape = blank.pop("noise").shape
        self._blank_frame = {key: value[0] for key, value in blank.items() if key != "task"}
        colour: dict[str, Any] = {
            key: {} for key, frame in self._blank_frame.items() if frame.dtype == np.uint8
        }
        self._cameras = {
            key: CameraWatch(key, **own) for key, own in (self.settings["cameras"] or colour).items()
        }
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
        for camera in self._cameras.values():
            camera.reset()

    def select_action(self, observation: dict[str, Any], noise: np.ndarray | None = None) -> np.ndarray:
        """The (A,) action for one raw frame of each feature.

        Cameras are (H, W, C), and a grey one may be (H, W) or (H, W, 3) too. A vector may be a dict from
        joint names to values, in any order.
        """
        frame = {key: self._checked(observation, key, blank) for key, blank in self._blank_frame.items()}
        state = frame[self._range_watch.key] if self._range_watch else None
        for key, camera in self._cameras.items():
            camera(frame[key].transpose(2, 0, 1), state, self._range_watch)
        if self._range_watch and state is not None:
            self._range_watch(state)
        self._frames.extend([frame] * (1 if self._frames else self.settings["n_obs_steps"]))
        if not self._queue:
            chunk, unbounded = (
                rows[self.settings["action_lookahead"] :]
                for rows in self._plan(observation.get("task"), noise)
            )
            if self.settings["temporal_ensemble_coeff"] is not None:
                return self._ensembled(unbounded)
            if self._command_watch:
                self._command_watch(unbounded[: self.settings["n_action_steps"]])
            self._queue.extend(chunk[: self.settings["n_action_steps"]])
        return self._queue.popleft()

    def _ensembled(self, chunk: np.ndarray) -> np.ndarray:
        self._chunks.append(chunk)
        votes = [old[len(self._chunks) - 1 - order] for order, old in enumerate(self._chunks)]
        weights = np.exp(-self.settings["temporal_ensemble_coeff"] * np.arange(len(votes)))
        mean = (weights @ np.array(votes) / weights.sum()).astype(np.float32)
        if self._command_watch:
            self._command_watch(mean)
        return self._commands.run(None, {"unbounded": mean})[0] if self._commands else mean

    def _plan(self, task: str | None, noise: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
        """The commands, and the same before they were bounded and put in the robot's columns."""
        inputs = {key: np.stack([frame[key] for frame in self._frames]) for key in self._blank_frame}
        inputs["noise"] = self._next_noise() if noise is None else noise
        if tasks := self.settings["tasks"]:
            inputs["task"] = np.array(task_number(task, tasks), np.int64)
        actions, nfe, sigma, *more = self.session.run(None, inputs)
        unbounded = more[0] if more else actions  # older formats have no bound
        if not (np.isfinite(unbounded).all() and np.isfinite(actions).all()):
            raise FloatingPointError("The policy computed a NaN or infinite action and withheld it.")
        self.last_plan = Plan(actions, int(nfe), float(sigma))
        return actions, unbounded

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
        if blank.shape[2:] == (1,) and (value.ndim == 2 or value.shape[2:] in ((1,), (3,))):
            value = np.atleast_3d(value)[..., :1]  # a grey video decodes as RGB
            value = value / np.float32(255) if value.dtype == np.uint8 else value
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
