"""Sharing a run's time between storing features, training and the closing inspection."""

import math
from dataclasses import dataclass

_LOOKING_SHARE = 0.35
_MOST_PREPARING_SHARE = 0.7
_INSPECTING_SHARE = 0.025
_STARTS_SECONDS = 10  # of each leg, and of `inspect`
_LEAST_VIEWS_A_SECOND, _MOST_VIEWS_A_FRAME = 2, 4
_INSPECTED_FRAMES = (256, 2000)
# After this many passes over the frames, a policy only learns them by heart.
_MOST_PASSES, _LEAST_UPDATES = 50, 8000


@dataclass(frozen=True)
class Costs:
    """In seconds on this machine."""

    spent: float  # so far
    caching: float  # all the columns
    view: float  # storing one frame's features; 0 if none are stored
    inspecting: float  # one frame


@dataclass(frozen=True)
class Budget:
    seconds: float
    costs: Costs
    frames: int
    fps: float

    @property
    def least_views(self) -> int:
        return math.ceil(self.frames * min(1, _LEAST_VIEWS_A_SECOND / self.fps)) if self.costs.view else 0

    @property
    def views(self) -> int:
        if not self.costs.view:
            return 0
        affordable = int(_LOOKING_SHARE * (self.seconds - self._fixed) / self.costs.view)
        return max(self.least_views, min(affordable, _MOST_VIEWS_A_FRAME * self.frames))

    def most_updates(self, batch_size: int) -> int:
        return max(_LEAST_UPDATES, _MOST_PASSES * self.frames // batch_size)

    @property
    def least_seconds(self) -> float:
        """The shortest budget whose preparation leaves time to train."""
        return self._fixed + (self.costs.caching + self.least_views * self.costs.view) / _MOST_PREPARING_SHARE

    @property
    def inspected_frames(self) -> int:
        least, most = _INSPECTED_FRAMES
        affordable = int(_INSPECTING_SHARE * self.seconds / self.costs.inspecting)
        return min(max(affordable, least), most, self.frames)

    @property
    def closing_seconds(self) -> float:
        return self.inspected_frames * self.costs.inspecting + _STARTS_SECONDS / 3

    @property
    def _fixed(self) -> float:
        return self.costs.spent + _STARTS_SECONDS + _INSPECTED_FRAMES[0] * self.costs.inspecting
