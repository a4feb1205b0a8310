"""Absolute pose targets. An arm's is a position, two rows of a rotation matrix, and the gripper's command.

robosuite takes an axis-angle instead. That jumps at half a turn, which is where a hand that points down is.
"""

import numpy as np
from scipy.spatial.transform import Rotation


def to_targets(position: np.ndarray, rotation: Rotation, gripper: np.ndarray) -> np.ndarray:
    """(N, 10), for N frames of one arm."""
    return np.column_stack([position, rotation.as_matrix()[:, :2].reshape(-1, 6), gripper])


def to_commands(targets: np.ndarray) -> np.ndarray:
    """One tick's targets as robosuite takes them, 7 numbers an arm."""
    arms = targets.reshape(-1, 10)
    first, second = arms[:, 3:6], arms[:, 6:9]
    # A policy's rows are only nearly orthonormal, so take the nearest rotation.
    left, _, right = np.linalg.svd(np.stack([first, second, np.cross(first, second)], axis=1))
    left[:, :, 2] *= np.linalg.det(left @ right)[:, None]
    return np.column_stack([arms[:, :3], Rotation.from_matrix(left @ right).as_rotvec(), arms[:, 9]]).ravel()
