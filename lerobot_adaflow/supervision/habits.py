"""What the demonstrations show of how this robot moves. `processing/habits.py` measures it."""

from dataclasses import dataclass, fields
from typing import Any, Self

import numpy as np

ENDLESS = 1e30  # JSON has no infinity


@dataclass(frozen=True)
class Habits:
    """Each array has a number for each column of the action. Times are in ticks."""

    is_target: np.ndarray  # a position for the same column of the state
    is_velocity: np.ndarray  # zero stops it
    start: np.ndarray  # where it usually begins
    start_margin: np.ndarray  # the farthest from there that it began
    low: np.ndarray  # where it has been
    high: np.ndarray
    unit: np.ndarray  # its range, or another joint's if it was never put to work
    pace: np.ndarray  # its fastest change in a tick
    stride: np.ndarray  # the change in a tick of the moves that no network planned
    lead: np.ndarray  # how far its command got from its reading
    dead_band: np.ndarray  # a speed below this is a stop
    # A gripper shuts toward `shutting`, 1 or -1; other joints have 0. Its readings are taken times that.
    shutting: np.ndarray
    widest: np.ndarray  # where the widest object stopped it
    narrowest: np.ndarray
    squeeze: np.ndarray  # how much further its command went
    grasps: np.ndarray  # how many objects it takes before it ever shuts on nothing
    lag: float  # of the readings behind the commands
    patience: float  # the longest that the arm may go without reaching a new place
    ending: float  # how long the end of the task takes
    comes_home: bool  # the demonstrations end where they began

    @classmethod
    def read(cls, stored: dict[str, Any]) -> Self:
        values: dict[str, Any] = {f.name: np.array(stored[f.name], float) for f in fields(cls)}
        values |= {name: values[name] > 0 for name in ("is_target", "is_velocity", "comes_home")}
        values |= {name: values[name].item() for name in ("lag", "patience", "ending", "comes_home")}
        return cls(**values)

    @classmethod
    def unknown(cls, width: int) -> Self:
        """Those of a robot whose plans all run as they are."""
        endless = dict.fromkeys(("pace", "stride", "lead"), np.full(width, np.inf))
        nothing = {field.name: np.zeros(width) for field in fields(cls)}
        return cls.read(nothing | endless | {"lag": 1, "patience": np.inf, "ending": np.inf, "comes_home": 0})

    @property
    def is_measured(self) -> bool:
        return self.ending < ENDLESS

    def as_lists(self) -> dict[str, list[float]]:
        return {name: np.minimum(np.ravel(value), ENDLESS).tolist() for name, value in vars(self).items()}
