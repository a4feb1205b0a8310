"""Where an arm has been, and the way back along it."""

import numpy as np

# Two poses are one place if no joint differs by more than this share of its range.
SAME_PLACE = 0.06
_HOME_IN_PLACES = 4  # people bring an arm back only roughly
_REPEATED_WITHIN = 0.5  # of a plan's distance from the rest of the last one


def is_near(poses: np.ndarray, pose: np.ndarray, unit: np.ndarray) -> np.ndarray:
    return (np.abs(poses - pose) <= SAME_PLACE * unit).all(axis=-1)


def is_at_home(poses: np.ndarray, home: np.ndarray, unit: np.ndarray) -> np.ndarray:
    return is_near(poses, home, _HOME_IN_PLACES * unit)


class Places:
    """How long the arm has been getting nowhere new, as when it hovers or goes round in circles.

    A new place only halves the count: an arm that is stuck on an object creeps on to new ones."""

    def __init__(self, start: np.ndarray, unit: np.ndarray) -> None:
        self._seen, self._unit, self.stale_ticks = start[None], unit, 0.0

    def visit(self, pose: np.ndarray, ticks: int) -> None:
        self.stale_ticks += ticks
        if not is_near(self._seen, pose, self._unit).any():
            self._seen, self.stale_ticks = np.vstack([self._seen, pose]), self.stale_ticks / 2


class Repeats:
    """A plan that is the last one over again shows that its start leads nowhere. Its later part may."""

    def __init__(self, unit: np.ndarray) -> None:
        self._unit, self._last, self._tried = unit, np.empty(0), 0

    def ticks_tried(self, plan: np.ndarray, ran: int) -> int:
        """How much of this plan has run already, if `ran` ticks have passed since the last."""
        last, self._last = self._last, plan / self._unit
        is_repeat = False
        if last.shape == plan.shape and 0 < ran < len(plan):
            as_before, further_on = (
                np.linalg.norm(self._last[:-ran] - own) for own in (last[:-ran], last[ran:])
            )
            is_repeat = bool(as_before < _REPEATED_WITHIN * further_on)
        self._tried = (self._tried + ran) * is_repeat
        return self._tried


def retrace(path: np.ndarray, unit: np.ndarray) -> np.ndarray:
    """Poses of the path from its end to its start. Where it came to one place twice, the loop is left out."""
    rows = [len(path) - 1]
    while (row := rows[-1]) > 0:
        rows.append(min(int(is_near(path[: row + 1], path[row], unit).argmax()), row - 1))
    return path[rows]


def glide(poses: np.ndarray, stride: np.ndarray) -> np.ndarray:
    """A command for each tick, from the first pose through the others, with no joint faster than `stride`."""
    ticks = np.r_[0, (np.abs(np.diff(poses, axis=0)) / stride).max(axis=1, initial=0).cumsum()]
    times = np.arange(1, np.ceil(ticks[-1]) + 1)
    return np.stack([np.interp(times, ticks, joint) for joint in poses.T], axis=1)


def slowed(plan: np.ndarray, origin: np.ndarray, pace: np.ndarray) -> np.ndarray:
    """The plan, as closely as it can be followed from `origin` at this pace."""
    return np.array([origin := command.clip(origin - pace, origin + pace) for command in plan])
