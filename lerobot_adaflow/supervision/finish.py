"""From the network's estimate of how far along the task is, to whether an attempt has ended."""

# Shares of the task.
NOT_BEGUN, _SET_ANEW, NEARLY_DONE = 0.3, 0.5, 0.9
_DONE_AT_HOME = 0.75  # there the estimate has only the start to choose from, and it errs toward that


class Finish:
    """An arm on its way home looks the same whatever it has left behind. So the estimate has to last until
    the arm is at rest, where only the scene can tell the end from the start."""

    def __init__(self, ending_ticks: float) -> None:
        self.has_ended = self._has_begun = False
        self._ending_ticks, self._ticks = ending_ticks, 0

    @property
    def is_near(self) -> bool:
        return self._ticks > 0

    def look(self, progress: float, ticks: int, is_possible: bool, is_home: bool) -> None:
        is_ending = is_possible and progress >= (_DONE_AT_HOME if is_home else NEARLY_DONE)
        self._ticks = self._ticks + ticks if is_ending else 0
        if progress < _SET_ANEW:
            self.has_ended, self._has_begun = False, True
        self.has_ended |= self._has_begun and self._ticks >= self._ending_ticks
