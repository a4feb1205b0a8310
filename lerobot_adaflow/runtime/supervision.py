"""A supervisor for each robot of a batch, and the change of units between them and the network."""

from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from lerobot.utils.constants import OBS_STATE
from torch import Tensor

from ..processing.normalizer import Reading
from ..supervision.supervisor import Supervisor

# In normalised units. A left-over action has been through nothing but copies.
_SAME_ACTION = 1e-4


class Supervision:
    """A batch that did not come through the preprocessor has no `Reading`, and its plans run as they are."""

    def __init__(self) -> None:
        self.supervisors: list[Supervisor] = []
        self._chunk: Tensor | None = None

    @torch.compiler.disable
    def ticks_before(self, left_over: Tensor | None, usual: int) -> int | None:
        """How much of the last chunk has run, by where its left-over part begins."""
        if left_over is None or self._chunk is None or not left_over.numel():
            return None
        first = left_over.reshape(-1, *left_over.shape[-2:])[:, :1].to(self._chunk)
        ticks = (
            ((self._chunk - first).abs() < _SAME_ACTION).all(dim=2).all(dim=0).nonzero().flatten().tolist()
        )
        return min(ticks, key=lambda own: abs(own - usual), default=None)  # a robot that holds repeats itself

    @torch.compiler.disable
    def prepare(
        self,
        reading: Reading,
        history: dict[str, Tensor],
        ran: int | None,
        max_retries: int,
        is_one_frame: bool,
    ) -> dict[str, Tensor]:
        """The history that the network should see, after `ran` ticks of the last plan."""
        if len(self.supervisors) != (rows := len(next(iter(history.values())))):
            self.supervisors = [Supervisor(reading.facts, max_retries) for _ in range(rows)]
        for supervisor in self.supervisors:
            supervisor.note(ran)
        if reading.states is None or OBS_STATE not in history:
            return history
        frames = history[OBS_STATE]
        pairs = zip(self.supervisors, reading.states, strict=True)
        shown = np.array([own.shown(state, frames.shape[1], is_one_frame) for own, state in pairs])
        states = _replaced(frames, ~np.isnan(shown), shown, reading.normalise_states)
        return history | {OBS_STATE: states}

    @torch.compiler.disable
    def review(
        self,
        reading: Reading,
        progress: Tensor,
        looks_done: Callable[[int], bool],
        chunk: Tensor,
        committed: int = 0,
        length: int | None = None,
    ) -> Tensor:
        """The (B, T, A) actions to send in place of `chunk[:, :length]`."""
        plans = reading.raw_actions(chunk)
        rows = enumerate(zip(self.supervisors, progress.tolist(), strict=True))
        commands = np.array(
            [
                own.review(*reading.row(row), share, plans[row], committed, length, partial(looks_done, row))
                for row, (own, share) in rows
            ]
        )
        is_changed = commands != plans[:, :length]
        self._chunk = _replaced(chunk[:, :length], is_changed, commands, reading.normalise_actions)
        return self._chunk


def _replaced(
    values: Tensor, where: np.ndarray, raw: np.ndarray, normalise: Callable[[Tensor], Tensor]
) -> Tensor:
    """The other values are not rounded by a trip through the robot's units."""
    if not where.any():
        return values
    return normalise(values.new_tensor(raw)).where(torch.from_numpy(where).to(values.device), values)
