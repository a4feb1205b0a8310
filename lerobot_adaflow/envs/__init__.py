"""Environment types that LeRobot lacks. The simulators are imported only when one is built."""

from . import configs  # noqa: F401
from .robomimic import config as _robomimic  # noqa: F401
from .so101 import config as _so101  # noqa: F401
