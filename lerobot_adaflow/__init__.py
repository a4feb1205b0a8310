"""AdaFlow for LeRobot. Importing the package registers its policy, simulators and dataset format.

LeRobot imports it at the start of every command, so what is slow to import waits until it is used.
"""

import importlib
import os
from typing import TYPE_CHECKING, Any

os.environ.setdefault("ORT_DISABLE_TELEMETRY", "1")  # ONNX Runtime reads it when it starts

from . import data, envs  # noqa: F401
from .configuration_adaflow import AdaFlowConfig

if TYPE_CHECKING:
    from .modeling_adaflow import AdaFlowPolicy
    from .processor_adaflow import make_adaflow_pre_post_processors

__all__ = ["AdaFlowConfig", "AdaFlowPolicy", "make_adaflow_pre_post_processors"]

_MODULES = {"AdaFlowPolicy": ".modeling_adaflow", "make_adaflow_pre_post_processors": ".processor_adaflow"}


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(_MODULES[name], __name__), name)
