"""Field types that are slow to import. They load when a parser reads the annotations, and not before."""

import sys
from typing import TYPE_CHECKING, Any

from lerobot.configs import PreTrainedConfig

if TYPE_CHECKING:
    from lerobot.policies.rtc.configuration_rtc import RTCConfig as RTCConfig


def __getattr__(name: str) -> Any:
    if name != "RTCConfig":
        raise AttributeError(name)
    if "lerobot.policies" not in sys.modules:
        # The import registers LeRobot's policies, and the parser may be walking the registry right now.
        PreTrainedConfig._choice_registry = dict(PreTrainedConfig.get_known_choices())
    from lerobot.policies.rtc.configuration_rtc import RTCConfig

    return RTCConfig
