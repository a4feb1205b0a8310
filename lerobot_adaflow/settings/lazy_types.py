"""Field types that are slow to import. They load when a parser reads the annotations, and not before."""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from lerobot.policies.rtc.configuration_rtc import RTCConfig as RTCConfig


def __getattr__(name: str) -> Any:
    if name != "RTCConfig":
        raise AttributeError(name)
    from lerobot.policies.rtc.configuration_rtc import RTCConfig

    return RTCConfig
