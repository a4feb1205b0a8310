"""Environment types that LeRobot lacks. The simulators are imported only when one is built."""

from . import configs  # noqa: F401
from .robomimic import config  # noqa: F401
