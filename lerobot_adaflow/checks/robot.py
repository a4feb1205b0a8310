"""Do the task, the rate and the commands fit what the policy was trained on?

NumPy alone: each export's runner holds a copy of this file, so torch and the export say the same things.
"""

import difflib
import logging
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

logger = logging.getLogger(__name__)

_RATE_TOLERANCE = 0.1
# Past the delay, a new plan that follows the old one for longer than this corrects too late.
SAFE_HORIZON_SECONDS = 0.4
_USUAL_HORIZON = 10  # LeRobot's default
# lerobot-policy-server runs this task on zeros at start-up, and discards the result.
WARM_UP_TASK = "warmup"
# What a policy that has no `action_margin` is told to use.
USUAL_ACTION_MARGIN = 0.1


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
        raise ValueError(
            f"This policy was trained at {trained_fps:g} Hz and {source} is at {fps:g} Hz, so its motions "
            f"would play at {fps / trained_fps:.2g} times their speed. {fix}"
        )


def rtc_flags(fps: float, chunk_size: int, n_action_steps: int) -> list[str]:
    """The flags with which `lerobot-rollout` runs a policy under real-time chunking."""
    threshold = _queue_threshold(chunk_size, n_action_steps)
    horizon = max(1, min(_USUAL_HORIZON, threshold, round(SAFE_HORIZON_SECONDS * fps) + 1))
    return [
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


class CommandWatch:
    """The range that commands stay in: the demonstrated one, and a `margin` as a share of it.

    It warns once when the policy asks for more. With no margin nothing is held back, and the warning says so.
    A joint that lies outside the range takes its edge along, or the limit itself would make it lunge.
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
        self.least, self.most, self._slack = low - slack, high + slack, slack
        self.reset()

    def reset(self) -> None:
        self._edges: tuple[np.ndarray, np.ndarray] | None = None

    def follow(self, joints: np.ndarray) -> None:
        """`joints` is (B, A), and NaN in a column that is no position."""
        below, above = np.fmin(self.least, joints), np.fmax(self.most, joints)
        if self._edges is not None and self._edges[0].shape == joints.shape:
            # A joint that only sags past its edge must not drag it along.
            below = np.where(below < self._edges[0] - self._slack, below, np.maximum(below, self._edges[0]))
            above = np.where(above > self._edges[1] + self._slack, above, np.minimum(above, self._edges[1]))
        self._edges = below, above

    def edges(self, shape: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
        """The least and the greatest command, for (B, A) or (B, T, A) of them."""
        if self._edges is None or len(self._edges[0]) != shape[0] or len(shape) < 2:
            return self.least, self.most
        below, above = (np.expand_dims(edge, tuple(range(1, len(shape) - 1))) for edge in self._edges)
        return below, above

    def bounded(self, commands: np.ndarray) -> np.ndarray:
        self(commands)
        return commands if self._margin is None else commands.clip(*self.edges(commands.shape))

    def __call__(self, commands: np.ndarray) -> None:
        least, most = self.edges(commands.shape)
        rows, far = (
            a.reshape(-1, len(self._labels)) for a in (commands, (commands < least) | (commands > most))
        )
        if self._has_warned or not (far := far & self._moves).any():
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
