"""The column `object` of robosuite 1.5, rewritten to mean what it does in 1.4, which the simulator runs."""

import numpy as np
from scipy.spatial.transform import Rotation

from ..envs.robomimic.tasks import Task
from .header import Header


def as_in_simulator(header: Header, seen: dict[str, np.ndarray]) -> np.ndarray:
    """An episode's `object`. Other tasks than the five have no simulator here, and stay as they are."""
    task, objects = header.task, seen["object"]
    if task is None:
        return objects
    if objects.shape[1:] != (task.object_width,):
        raise ValueError(
            f"'obs/object' has the shape {objects.shape}, and {task.env_name} has {task.object_width} "
            "numbers a frame. Pass --redraw to take them from the simulator's states."
        )
    if header.version > (1, 5):
        raise ValueError(
            "'obs/object' is from robosuite {}.{}, and its columns are only known up to 1.5. ".format(
                *header.version
            )
            + "Pass --redraw to take them from the simulator's states."
        )
    return _from_1_5(task, seen) if header.version == (1, 5) else objects


def _from_1_5(task: Task, seen: dict[str, np.ndarray]) -> np.ndarray:
    objects = seen["object"].astype(np.float64)
    if task.name == "lift":  # 1.5 has the cube minus the hand
        objects[:, 7:] *= -1
    elif task.name == "transport":  # 1.5 has the two flags before the four offsets
        objects[:, 27:] = np.roll(objects[:, 27:], -2, axis=1)
    else:
        # 1.5 has each object's pose after its pose from the hand. It works the latter out first,
        # from where the object was a frame before, and so starts with zeros.
        to_hand = Rotation.from_quat(seen["robot0_eef_quat"]).inv()
        for start in range(0, task.object_width - 13, 14):
            position, quaternion = np.split(objects[:, start + 7 : start + 14], [3], axis=1)
            offset = to_hand.apply(position - seen["robot0_eef_pos"])
            turn = (to_hand * Rotation.from_quat(quaternion)).as_quat(canonical=True)
            objects[:, start : start + 14] = np.hstack([position, quaternion, offset, turn])
    return objects
