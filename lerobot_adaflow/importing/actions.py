"""A file's actions, as the deltas or the absolute pose targets that the simulator takes."""

import numpy as np
from scipy.spatial.transform import Rotation

from ..envs.robomimic.targets import to_targets
from .header import Header

# The controller steers a Panda's grip site, which is a quarter turn from the body that `eef_quat` is of.
_HAND_TO_SITE = Rotation.from_euler("z", -90, degrees=True)
# A target is this near to the hand's pose. A delta is not: the hand is a metre up, and half a turn over.
_NEAR_METRES, _NEAR_RADIANS = 0.15, 1.0


def check_actions(header: Header, control_mode: str, shape: tuple[int, ...]) -> None:
    """Refuse actions that would mean something else in the dataset than they did in the file."""
    arms, task = len(header.robots), header.task
    is_pose = header.controls_pose and shape == (7 * arms,)
    if task and header.controls_pose and not is_pose:
        raise ValueError(
            f"A frame of 'actions' has the shape {shape}, and {task.env_name} takes {7 * arms} numbers."
        )
    # The five tasks' single arms face along the world's axes, so a delta is the same in both frames.
    is_turned = header.acts_in_base_frame and (header.says_absolute or arms > 1 or not task)
    if is_turned and is_pose and (task or control_mode == "absolute"):
        raise ValueError(
            "The actions are in each robot's own frame (robosuite 1.5's input_ref_frame='base'), and the "
            "simulator's are in the world's. Record with input_ref_frame='world', as RoboMimic does."
        )
    if control_mode != "absolute":
        return
    reasons = {
        "LIBERO stores the observation after each action, and not the one before it": header.is_libero,
        "its actions are not those of OSC_POSE with a fixed impedance, 7 numbers an arm": not is_pose,
        f"its robots are {header.robots}, and only the Panda's hand is known": set(header.robots)
        != {"Panda"},
    }
    if reason := next((reason for reason, holds in reasons.items() if holds), None):
        raise ValueError(f"This file gives no absolute targets: {reason}. Leave out --env.control_mode.")


def convert_actions(
    header: Header, control_mode: str, actions: np.ndarray, seen: dict[str, np.ndarray]
) -> np.ndarray:
    holds_targets = header.controls_pose and (header.says_absolute or _follow_the_hand(actions, seen))
    if control_mode == "relative":
        if holds_targets:
            raise ValueError("The actions are absolute pose targets. Pass --env.control_mode=absolute.")
        return actions

    targets = []
    for arm, own in enumerate(np.split(actions.astype(np.float64), len(header.robots), axis=1)):
        if holds_targets:
            position, rotation = own[:, :3], Rotation.from_rotvec(own[:, 3:6])
        else:
            position, rotation = _goals(
                header, own[:, :6], seen[f"robot{arm}_eef_pos"], seen[f"robot{arm}_eef_quat"]
            )
        targets.append(to_targets(position, rotation, own[:, 6]))
    return np.hstack(targets)


def _follow_the_hand(actions: np.ndarray, seen: dict[str, np.ndarray]) -> bool:
    """Diffusion Policy's `_abs` files hold targets, under a header that still says deltas."""
    if "robot0_eef_pos" not in seen or actions.shape[1] < 7:
        return False
    site = Rotation.from_quat(seen["robot0_eef_quat"]) * _HAND_TO_SITE
    distance = np.linalg.norm(actions[:, :3] - seen["robot0_eef_pos"], axis=1)
    angle = (Rotation.from_rotvec(actions[:, 3:6]) * site.inv()).magnitude()
    return bool(np.median(distance) < _NEAR_METRES and np.median(angle) < _NEAR_RADIANS)


def _goals(
    header: Header, deltas: np.ndarray, position: np.ndarray, hand: np.ndarray
) -> tuple[np.ndarray, Rotation]:
    """Where the controller was told to go. From the observations, so that it needs no simulator."""
    low, high, least, most = header.limits
    moves = (np.clip(deltas, low, high) - (low + high) / 2) * (most - least) / (high - low) + (
        least + most
    ) / 2
    rotation = Rotation.from_rotvec(moves[:, 3:]) * Rotation.from_quat(hand) * _HAND_TO_SITE
    if header.version < (1, 5):  # where no turn at all keeps the last goal
        turned = np.arange(len(moves)) * moves[:, 3:].any(axis=1)
        rotation = rotation[np.maximum.accumulate(turned)]
    return position + moves[:, :3], rotation
