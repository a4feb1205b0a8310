"""What LeRobot's plugin discovery imports."""

import lerobot_adaflow  # noqa: F401
