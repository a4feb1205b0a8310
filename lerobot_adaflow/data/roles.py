"""Who moved the robot in each frame, and so what the frame is good for."""

from collections.abc import Mapping
from enum import IntEnum

import numpy as np

INTERVENTION, SUCCESS = "intervention", "next.success"
ROLE = "adaflow.role"  # in merged datasets, where the other two columns would lose their meaning
COLUMNS = (ROLE, INTERVENTION, SUCCESS)


class Role(IntEnum):
    DEMONSTRATION = 0
    CORRECTION = 1  # a person took over, in mid-task
    POLICY = 2  # an earlier one, whose mistakes these are
    FAILURE = 3
    MOTIONLESS = 4


def find_roles(table: Mapping[str, np.ndarray], episode: np.ndarray) -> np.ndarray:
    if ROLE in table:
        return table[ROLE].ravel().astype(np.int64)
    _, owner = np.unique(episode, return_inverse=True)

    def in_its_episode(flags: np.ndarray) -> np.ndarray:
        return np.bincount(owner, flags) > 0

    roles = np.full(len(episode), Role.DEMONSTRATION)
    if INTERVENTION in table:
        by_person = table[INTERVENTION].ravel() > 0
        # LeRobot's DAgger records either whole runs, or else each correction as an episode of its own.
        is_run = in_its_episode(~by_person)[owner] | by_person.all()
        roles[is_run] = np.where(by_person, Role.CORRECTION, Role.POLICY)[is_run]
    is_shown = in_its_episode(roles == Role.DEMONSTRATION)
    if SUCCESS in table and is_shown.any():
        succeeds = in_its_episode(table[SUCCESS].ravel() > 0)
        if succeeds[is_shown].mean() > 0.5:  # or else the test is stricter than the demonstrator meant to be
            roles[(is_shown & ~succeeds)[owner]] = Role.FAILURE
    return roles
