"""A scripted expert for ALOHA's transfer-cube: waypoints for each gripper, and closed-form kinematics."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

# The ViperX 300's links, in metres, from gym-aloha's model. The hand reaches to between the fingertips.
_SHOULDER_HEIGHT, _UPPER_ARM, _FOREARM, _HAND = 0.12705, (0.05955, 0.3), 0.3, 0.21
_BASE_X, _BASE_Y = 0.469, 0.5
_REST = (0.0, -0.96, 1.16, 0.0, -0.3, 0.0, 0.1)
_MEETING_POINT = (0.0, 0.5, 0.25)
_JITTER = 0.01
_OPEN, _SHUT = 1.0, 0.0


def demonstrate_transfer(env: Any, random: np.random.Generator) -> Iterator[np.ndarray]:
    """The right arm picks the cube up and holds it out, and the left arm closes on it."""
    cube = env._env.physics.named.data.qpos["red_box_joint"][:3] * [1, 1, 0]
    meet = _MEETING_POINT + random.uniform(-_JITTER, _JITTER, 3)
    hover = cube + random.uniform(-_JITTER, _JITTER, 3)

    def right(point: np.ndarray, height: float, pitch: float, grip: float) -> list[float]:
        return _joints(_BASE_X - point[0], _BASE_Y - point[1], point[2] + height, pitch, 0, grip)

    def left(gap: float, grip: float) -> list[float]:
        return _joints(_BASE_X + meet[0] - gap, meet[1] - _BASE_Y, meet[2], 0, math.pi / 2, grip)

    # Each arm's joints at each tick.
    arms: list[dict[int, Any]] = [
        {0: _REST, 100: left(0.12, _OPEN), 150: left(0.09, _OPEN), 185: left(0, _OPEN), 215: left(0, _SHUT)},
        {
            0: _REST,
            50: right(hover, 0.11, 1.0, _OPEN),
            80: right(cube, 0.02, 1.0, _OPEN),
            105: right(cube, 0.015, 1.0, _SHUT),
            125: right(hover, 0.12, 0.8, _SHUT),
            165: right(meet + np.array([0.02, 0, 0]), 0, 0, _SHUT),
        },
    ]
    for tick in np.arange(1, 225, random.uniform(0.9, 1.1)):
        yield np.array(
            [np.interp(tick, list(arm), joint) for arm in arms for joint in np.transpose(list(arm.values()))]
        )


def _joints(ahead: float, aside: float, height: float, pitch: float, roll: float, grip: float) -> list[float]:
    """The joints that put the fingertips at a point in the base's frame, the hand `pitch` below level."""
    out = math.hypot(ahead, aside) - _HAND * math.cos(pitch)
    up = height + _HAND * math.sin(pitch) - _SHOULDER_HEIGHT
    upper, span = math.hypot(*_UPPER_ARM), math.hypot(out, up)
    elevation = math.atan2(up, out) + math.acos((upper**2 + span**2 - _FOREARM**2) / (2 * upper * span))
    shoulder = math.atan2(*_UPPER_ARM[::-1]) - elevation
    forearm_pitch = math.atan2(upper * math.sin(elevation) - up, out - upper * math.cos(elevation))
    return [
        math.atan2(aside, ahead),
        shoulder,
        forearm_pitch - shoulder,
        0,
        pitch - forearm_pitch,
        roll,
        grip,
    ]
