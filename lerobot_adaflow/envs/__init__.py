"""Environment types that LeRobot lacks. The simulators are imported only when one is built."""

from . import configs  # noqa: F401
