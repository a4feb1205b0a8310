"""The five tasks, and the columns in which the simulator and imported datasets give them."""

from dataclasses import dataclass

FPS = 20
INSTALL = "In the project's folder, run: pip install '.[robomimic]'"

STATE_ONLY = "environment_state_agent_pos"
CAMERAS_ONLY = "pixels_agent_pos"
STATE_AND_CAMERAS = "pixels_environment_state_agent_pos"
OBS_TYPES = (STATE_ONLY, CAMERAS_ONLY, STATE_AND_CAMERAS)

_ARM_STATE = {"eef_pos": "x y z", "eef_quat": "qx qy qz qw", "gripper_qpos": "finger1 finger2"}
_ARM_ACTION = {
    "relative": "dx dy dz drx dry drz gripper",
    "absolute": "x y z r11 r12 r13 r21 r22 r23 gripper",
}
CONTROL_MODES = tuple(_ARM_ACTION)


@dataclass(frozen=True)
class Task:
    name: str
    env_name: str  # robosuite's
    sentence: str
    object_width: int
    # The rest is as RoboMimic publishes and evaluates it.
    episode_length: int = 400
    cameras: tuple[str, ...] = ("agentview", "robot0_eye_in_hand")
    picture_side: int = 84
    arms: int = 1
    varied_body: str | None = None  # its size is drawn anew for each episode


TASKS = {
    task.name: task
    for task in (
        Task("lift", "Lift", "Lift the cube.", 10, varied_body="cube_main"),
        Task("can", "PickPlaceCan", "Put the can in its bin.", 14),
        Task("square", "NutAssemblySquare", "Put the square nut on the square peg.", 14),
        Task(
            "transport",
            "TwoArmTransport",
            "Clear the trash away, and hand the hammer over to the target bin.",
            41,
            episode_length=700,
            cameras=("shouldercamera0", "shouldercamera1", "robot0_eye_in_hand", "robot1_eye_in_hand"),
            arms=2,
            varied_body="payload_root",
        ),
        Task(
            "tool_hang",
            "ToolHang",
            "Put the frame in its stand, and hang the wrench on it.",
            44,
            episode_length=700,
            cameras=("sideview", "robot0_eye_in_hand"),
            picture_side=240,
        ),
    )
}


def state_keys(arms: int) -> list[str]:
    """RoboMimic's observations that make up the robot's state, in order."""
    return [f"robot{arm}_{key}" for arm in range(arms) for key in _ARM_STATE]


def state_names(arms: int) -> list[str]:
    return _for_each_arm(" ".join(_ARM_STATE.values()), arms)


def action_names(arms: int, control_mode: str) -> list[str]:
    return _for_each_arm(_ARM_ACTION[control_mode], arms)


def _for_each_arm(parts: str, arms: int) -> list[str]:
    return [f"robot{arm}.{part}" for arm in range(arms) for part in parts.split()]
