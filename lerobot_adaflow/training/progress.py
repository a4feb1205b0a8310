"""How far along its episode each frame is, for the heads that learn to tell."""

import numpy as np
import torch.nn.functional as F
from torch import Tensor

from ..data.recording import Recording
from ..data.roles import Role
from .frame_table import FrameTable
from .pauses import pauses_in

_QUADRATIC_BELOW = 0.05


def shares_done(recording: Recording) -> np.ndarray:
    """The share of its episode's motion that lies behind each frame. A pause does not move it."""
    moves = np.split(pauses_in(recording).ticks_left == 0, np.flatnonzero(np.diff(recording.episode)) + 1)
    return np.concatenate([own.cumsum() / max(1, own.sum()) for own in moves])


def progress_table(recording: Recording) -> FrameTable:
    """The share done. NaN for a correction, or a frame that training left out."""
    shares = np.full(recording.index.max() + 2, np.nan)
    shares[recording.index] = np.where(recording.role == Role.DEMONSTRATION, shares_done(recording), np.nan)
    return FrameTable(shares)


def progress_loss(guesses: Tensor, shares: Tensor) -> Tensor:
    """(B,). NaN costs nothing."""
    targets = shares.where(shares.isfinite(), guesses.detach())
    return F.smooth_l1_loss(guesses, targets, reduction="none", beta=_QUADRATIC_BELOW)
