"""The frames that are worth learning: a person's, in episodes that move and did not fail."""

import logging
from dataclasses import replace

import numpy as np
from lerobot.utils.constants import ACTION, OBS_STATE

from ..data.recording import Recording
from ..data.roles import Role

logger = logging.getLogger(__name__)

_LEAST_TRAVEL = 0.01  # of the largest reading, which is about a degree
_LEFT_OUT = {
    Role.MOTIONLESS: "in which nothing moves",
    Role.FAILURE: "whose next.success says that they failed",
}


def worth_learning(recording: Recording) -> Recording:
    """Each stretch of a person's frames is an episode of the result."""
    begins = np.diff(recording.episode, prepend=-1).astype(bool) | np.diff(recording.role, prepend=-1).astype(
        bool
    )
    stretch, starts = begins.cumsum() - 1, np.flatnonzero(begins)
    moves = np.zeros(len(starts), bool)
    for key in recording.columns.keys() & {ACTION, OBS_STATE}:
        values = recording.columns[key]
        travel = np.maximum.reduceat(values, starts) - np.minimum.reduceat(values, starts)
        moves |= travel.max(axis=1) > _LEAST_TRAVEL * np.quantile(np.abs(values).max(axis=1), 0.9)
    role = np.where(moves[stretch] | (recording.role > Role.CORRECTION), recording.role, Role.MOTIONLESS)
    is_kept = role <= Role.CORRECTION
    kept = replace(recording, episode=stretch, numbers=recording.episode, role=role)
    if not is_kept.any():
        cause = "a policy drove and nobody took over" if (role == Role.POLICY).any() else "nothing moves"
        raise ValueError(
            f"These episodes have nothing to learn: {cause} in them. Check that the leader arm drives the "
            "follower, and record again."
        )
    reasons = {
        text: np.setdiff1d(recording.episode[role == own], recording.episode[is_kept]).tolist()
        for own, text in _LEFT_OUT.items()
    }
    return replace(kept.select(is_kept), left_out=recording.index[~is_kept], reasons=reasons)


def say_what_is_learned(recording: Recording) -> None:
    for reason, episodes in recording.reasons.items():
        if episodes:
            logger.warning("Left out %d episodes %s: %s.", len(episodes), reason, episodes)
    if corrections := np.unique(recording.episode[recording.role == Role.CORRECTION]).size:
        logger.info("Learning from %d corrections, and from no frame that a policy drove.", corrections)
