"""Do the robot's joints and cameras read like the recording's?

NumPy alone, as in robot.py. Frames are (..., C, H, W), in NumPy or in torch. A wrong set-up is refused before
the arm moves. Later, an exception could let the arm fall, so a fault makes it hold.
"""

import itertools
import logging
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from .robot import joint_label

logger = logging.getLogger(__name__)

# How far past its training range a joint is far outside it: in its own ranges, and in the widest joint's.
_OWN_MARGIN, _WIDEST_MARGIN = 0.5, 0.1
# No joint travels this many times as far as the widest went in training.
_OTHER_UNITS = 10
# A joint has moved once it is this share of its margin away: a twentieth of its range.
_MOVED_SHARE = 0.1
# A camera may be slower than the control loop, so a frame counts as stuck only after this long.
_STUCK_SECONDS, _LEAST_STUCK_TICKS = 0.3, 5
_COMPARED_ROWS = 100
BLACK_LEVEL = 0.04
# Metres and millimetres are 1,000 times apart, and no scene is this much nearer or farther than usual.
_WRONG_DEPTH_RATIO = 50
_ASPECT_TOLERANCE = 0.05
_THUMBNAIL = (6, 8)
# In correlations of thumbnails: how much more like the other's opening each of two cameras must look.
_SWAP_MARGIN = 0.3
# A step of a servo's 12 bits: in degrees, and from -100 to 100 over a whole turn and over a quarter.
_DEGREE_STEP, _PERCENT_STEPS = 360 / 4096, (200 / 4096, 200 / 1024)


class JointRanges:
    """Where the state was in training.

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
        is_idle = np.ones(len(span), bool) if idle is None else np.array(idle)
        self._margin = np.maximum(_OWN_MARGIN * span, _WIDEST_MARGIN * span.max() * is_idle)
        self._margin[list(unwatched) if span.any() else ...] = np.inf
        self._least_move = np.where(is_idle & ~is_idle.all(), np.inf, _MOVED_SHARE * self._margin)
        self._radians_below = min(math.pi, least_size / 3) if len(span) > 2 and least_size > math.tau else 0

    def has_moved(self, before: np.ndarray, state: np.ndarray) -> bool:
        return bool((np.abs(state - before)[: len(self.low)] > self._least_move).any())

    def require_same_units(self, state: np.ndarray) -> None:
        state = state[: len(self.low)]
        is_tiny = 0 < np.abs(state).max() < self._radians_below
        is_huge = self._outside(state) > np.maximum(self._margin, _OTHER_UNITS * (self.high - self.low).max())
        if is_tiny or is_huge.any():
            guess = (
                "radians, and the recording was in degrees" if is_tiny else "other units than the recording"
            )
            raise ValueError(
                f"'{self.key}' seems to be in {guess}: {self._describe(state, is_huge | is_tiny)}. Send and "
                "take the joints in the recording's units."
            )

    def far_outside(self, state: np.ndarray) -> str:
        """The joints that are, in words."""
        state = state[: len(self.low)]
        return self._describe(state, self._outside(state) > self._margin)

    def _outside(self, state: np.ndarray) -> np.ndarray:
        return np.maximum(self.low - state, state - self.high)

    def _describe(self, state: np.ndarray, joints: np.ndarray) -> str:
        return "; ".join(
            f"{joint_label(self.names, j)} is {state[j]:.4g}, and was {self.low[j]:.4g} to {self.high[j]:.4g}"
            for j in np.flatnonzero(joints).tolist()
        )


class Camera:
    """What a camera gave in training. `depth` is a depth camera's mean. `aspect` is width over height."""

    def __init__(
        self,
        key: str,
        depth: float | None = None,
        depth_unit: str | None = None,
        may_be_black: bool = False,
        aspect: Sequence[float] = (),
        **_: Any,
    ) -> None:
        self.key, self._depth, self._unit = key, depth, depth_unit
        self._may_be_black, self._aspect = may_be_black, aspect[0] if aspect else None

    def is_black(self, frame: Any) -> bool:
        level = 0 if self._depth else BLACK_LEVEL * (255 if "uint8" in str(frame.dtype) else 1)
        return not self._may_be_black and _sample(frame).max() <= level and float(frame.max()) <= level

    def wrong_form(self, frame: Any) -> str:
        """What makes this frame unlike any in training, and the fix."""
        (height, width), pixels = frame.shape[-2:], _sample(frame)
        if self._aspect and not math.isclose(width / height, self._aspect, rel_tol=_ASPECT_TOLERANCE):
            return (
                f"gives frames of {height} x {width}, and was recorded in the shape of "
                f"{round(width / self._aspect)} x {width}. Set it to a size of that shape"
            )
        if not self._depth:
            if "uint8" not in str(frame.dtype) and pixels.max() > 2:
                return (
                    f"has float pixels up to {pixels.max():.0f}, and the policy takes 0 to 1. Divide them by "
                    "255, or pass them as uint8"
                )
            return ""
        now = float(np.median(pixels[pixels > 0])) if (pixels > 0).any() else self._depth
        if max(now / self._depth, self._depth / now) > _WRONG_DEPTH_RATIO:
            unit = {"m": "metres", "mm": "millimetres"}.get(self._unit or "", "the unit of its training data")
            return (
                f"has depths of about {now:.4g}, and had about {self._depth:.4g} in training. The policy "
                f"takes {unit}: {'divide' if now > self._depth else 'multiply'} the frames by 1000"
            )
        return ""


def require_same_setup(facts: dict[str, Any], state: np.ndarray | None, pictures: dict[str, Any]) -> None:
    """For an episode's first observation."""
    if facts["state_limits"] and state is not None:
        JointRanges(**facts["state_limits"]).require_same_units(state)
    for key, frame in pictures.items():
        if fault := Camera(key, **facts["cameras"][key]).wrong_form(frame):
            raise ValueError(f"The camera '{key}' {fault}.")
    openings = {key: own["opening"] for key, own in facts["cameras"].items() if "opening" in own}
    seen = {key: thumbnail(pictures[key]) for key in openings if key in pictures and len(openings) > 1}
    for pair in itertools.combinations(seen, 2):
        if all(seen[a] @ openings[b] > seen[a] @ openings[a] + _SWAP_MARGIN for a, b in (pair, pair[::-1])):
            raise ValueError(
                "The cameras '{}' and '{}' seem to have traded places: each shows what the other recorded. "
                "Swap their indices in --robot.cameras. They can change when the computer restarts.".format(
                    *pair
                )
            )


def require_same_scale(steps: np.ndarray, use_degrees: bool | None) -> None:
    """LeRobot's arms read in degrees or from -100 to 100, and a dataset does not say which. The least `steps`
    of its joints do: in degrees they are all the same, but for the gripper's."""
    in_degrees = np.isclose(steps, _DEGREE_STEP, rtol=0.005)
    in_percent = ~in_degrees & (steps >= _PERCENT_STEPS[0]) & (steps <= _PERCENT_STEPS[1])
    is_degrees = bool(in_degrees.mean() > 0.5)
    if (is_degrees or in_percent.mean() > 0.5) and use_degrees not in (None, is_degrees):
        was, now = ("degrees", "units from -100 to 100")[:: 1 if is_degrees else -1]
        raise ValueError(
            f"This policy was recorded in {was}, and the robot is set to {now}. Pass "
            f"--robot.use_degrees={str(is_degrees).lower()}."
        )


def thumbnail(frame: Any) -> np.ndarray:
    """The light and dark patches of a (C, H, W) frame, at a mean of 0 and a length of 1."""
    grey = _sample(frame, 48).mean(axis=0)
    for axis, count in enumerate(_THUMBNAIL):
        starts = np.arange(count) * grey.shape[axis] // count
        sizes = np.diff(starts, append=grey.shape[axis]).clip(min=1)
        grey = np.add.reduceat(grey, starts, axis) / np.expand_dims(sizes, 1 - axis)
    contrast = (grey - grey.mean()).ravel()
    return contrast / max(float(np.linalg.norm(contrast)), 1e-9)


class Lookout:
    """Watches the observations that plans read, through one episode. A simulator need not draw the others."""

    def __init__(self, facts: dict[str, Any]) -> None:
        self._joints = JointRanges(**facts["state_limits"]) if facts["state_limits"] else None
        self._cameras = {key: Camera(key, **own) for key, own in facts["cameras"].items()}
        self._patience = max(_LEAST_STUCK_TICKS, round(_STUCK_SECONDS * (facts["fps"] or 30)))
        self._latest: dict[str, tuple[Any, np.ndarray | None, int]] = {}  # each camera's last new frame
        self._repeated_at: dict[str, np.ndarray] = {}  # the state when that first came again
        self._live: set[str] = set()  # a picture of the goal never changes, and is no fault
        self._faults: dict[str, str] = {}
        self._ticks, self._has_looked = 0, False

    def is_blind(self, state: np.ndarray | None, pictures: dict[str, Any], ticks: int) -> bool:
        """Says when a camera fails, and when it is back. `ticks` have passed since the last call."""
        self._ticks += ticks
        # Later, a joint may go where it never did for other reasons, as a gripper that shuts on nothing does.
        is_first, self._has_looked = not self._has_looked, True
        if is_first and self._joints and state is not None and (far := self._joints.far_outside(state)):
            logger.warning(
                f"The robot is far outside its range in training: {far}. If it was not left there, check "
                "its calibration and the order of its joints."
            )
        for key, frame in pictures.items():
            fault, before = self._fault(self._cameras[key], frame, state), self._faults.get(key, "")
            if fault and not before:
                logger.warning(f"The camera '{key}' {fault}. The robot holds still until that is put right.")
            elif before and not fault:
                logger.warning(f"The camera '{key}' works again.")
            self._faults[key] = fault
        return any(self._faults.values())

    def _fault(self, camera: Camera, frame: Any, state: np.ndarray | None) -> str:
        if camera.is_black(frame):
            return "is black. Check its cable, its cap and the light"
        step = max(1, frame.shape[-2] // _COMPARED_ROWS)
        pixels, latest = _every(frame, step, step), self._latest.get(camera.key)
        if latest is None or not np.array_equal(latest[0], pixels):
            self._live |= {camera.key} if latest else set()
            self._latest[camera.key] = (pixels, state, self._ticks)
            self._repeated_at.pop(camera.key, None)
        elif self._is_stuck(camera.key, state):
            return "repeats one frame while the arm moves. Check its cable and its driver"
        return camera.wrong_form(frame)

    def _is_stuck(self, key: str, state: np.ndarray | None) -> bool:
        _, before, since = self._latest[key]
        if key not in self._live or self._joints is None or before is None or state is None:
            return False
        # A simulator freezes an episode that has ended, joints and all.
        is_frozen = np.array_equal(self._repeated_at.setdefault(key, state), state)
        is_overdue = self._ticks - since >= self._patience
        return is_overdue and not is_frozen and self._joints.has_moved(before, state)


def _sample(frame: Any, least_side: int = 12) -> np.ndarray:
    """A few pixels settle most questions, so a camera that works costs next to nothing."""
    rows, columns = (max(1, side // least_side) for side in frame.shape[-2:])
    return _every(frame, rows, columns)


def _every(frame: Any, rows: int, columns: int) -> np.ndarray:
    """A copy, since drivers reuse their buffers."""
    pixels = frame[..., ::rows, ::columns]
    return np.array(pixels if isinstance(pixels, np.ndarray) else pixels.detach().cpu().float().numpy(), "f4")
