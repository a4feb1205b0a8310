"""Does what the robot sends look like what the policy was trained on?

NumPy alone: each export's runner holds a copy of this file, so torch and the export say the same things.
"""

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
