"""From the network's estimate of how far along the task is, to whether it is done."""

# Shares of the task.
NEARLY_DONE, _SET_ANEW = 0.9, 0.5


class Finish:
    """An arm on its way home looks the same whatever it has left behind. So the estimate has to last until
    the arm is at rest, where only the scene can tell the end from the start."""

    def __init__(self, ending_ticks: float) -> None:
        self.is_done = self._has_begun = False
        self._ending_ticks, self._ticks = ending_ticks, 0

    def look(self, progress: float, ticks: int, is_possible: bool) -> None:
        self._ticks = self._ticks + ticks if progress >= NEARLY_DONE and is_possible else 0
        if progress < _SET_ANEW:
            self.is_done, self._has_begun = False, True
        self.is_done |= self._has_begun and self._ticks >= self._ending_ticks
