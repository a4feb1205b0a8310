"""Telling from a gripper's command and reading whether it holds something."""

import numpy as np

from .habits import Habits

# As shares of the demonstrations' squeeze.
_LEAST_SQUEEZE, _STEADY = 0.25, 0.1
# A servo that is free gets to its command within this time.
SETTLING_SECONDS = 0.2


class Grip:
    """One gripper, through one try."""

    def __init__(self, habits: Habits, joint: int, fps: float) -> None:
        self.joint, self._sign, self._squeeze = joint, habits.shutting[joint], habits.squeeze[joint]
        self._widest, self._narrowest = habits.widest[joint], habits.narrowest[joint]
        self._owed, self._settling = habits.grasps[joint], max(1, round(SETTLING_SECONDS * fps))
        self._lag, self.released = round(habits.lag), 0
        self.held_since: int | None = None  # a place in the try's commands
        self.is_empty = self._has_opened = False
        self._last = (0, np.inf)

    @property
    def grasps(self) -> int:
        return self.released + (self.held_since is not None)

    @property
    def has_shut_on_nothing(self) -> bool:
        return self.is_empty and self._has_opened

    @property
    def has_lost(self) -> bool:
        """It is empty, where the demonstrations had an object."""
        return self.has_shut_on_nothing and self.released < self._owed

    @property
    def has_grasped_all(self) -> bool:
        return self.grasps >= self._owed

    def is_pressing(self, joints: np.ndarray, command: np.ndarray) -> bool:
        return self._sign * (command - joints)[self.joint] > _LEAST_SQUEEZE * self._squeeze

    def look(self, joints: np.ndarray, commands: list[np.ndarray]) -> None:
        """`commands` are all that the try has sent."""
        reading, (then, before) = self._sign * joints[self.joint], self._last
        self.is_empty = self._is_empty(reading)
        self._has_opened |= reading < self._widest
        if self.is_empty:
            self.held_since = None
        elif not self.is_pressing(joints, commands[-1]):
            # A command that slackens lets nothing go, until it opens the jaws past their reading.
            if self.held_since is not None and reading < before - _STEADY * self._squeeze:
                self.released, self.held_since = self.released + 1, None
        elif self.held_since is None and self._settled_command(commands) > reading:
            self.held_since = len(commands) if abs(reading - before) < _STEADY * self._squeeze else None
        if len(commands) - then >= self._settling or np.isinf(before):
            self._last = (len(commands), reading)

    def as_demonstrated(
        self, joints: np.ndarray, commands: list[np.ndarray], frames: int
    ) -> np.ndarray | None:
        """Its last readings, had the object been as wide as a recorded one. None if it is."""
        reading = self._sign * joints[self.joint]
        if reading > self._narrowest:
            expects_object = self._has_opened and self.released < max(self._owed, self.grasps)
            is_narrow = expects_object and not self._is_empty(reading)
            return np.full(frames, self._sign * self._narrowest) if is_narrow else None
        rows = (len(commands) - self._lag - np.arange(frames, 0, -1)).clip(min=0)
        unhindered = np.array([self._sign * commands[row][self.joint] for row in rows]).clip(max=self._widest)
        is_wide = unhindered[-1] - reading > _STEADY * self._squeeze
        return self._sign * unhindered if is_wide else None

    def _is_empty(self, reading: float) -> bool:
        return reading > self._narrowest + (1 - _LEAST_SQUEEZE) * self._squeeze

    def _settled_command(self, commands: list[np.ndarray]) -> float:
        """As far as a free gripper would have shut by now."""
        return min(self._sign * command[self.joint] for command in commands[-self._settling :])
