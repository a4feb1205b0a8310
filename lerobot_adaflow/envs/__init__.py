"""Environment types that LeRobot lacks. The simulators are imported only when one is built."""

from .configs import PushtKeypointsEnvConfig

__all__ = ["PushtKeypointsEnvConfig"]
