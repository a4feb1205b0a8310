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
