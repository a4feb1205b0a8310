"""AdaFlow for LeRobot. Importing the package registers its policy, simulators and dataset format."""

from . import data, envs  # noqa: F401
from .configuration_adaflow import AdaFlowConfig
from .modeling_adaflow import AdaFlowPolicy
from .processor_adaflow import make_adaflow_pre_post_processors

__all__ = ["AdaFlowConfig", "AdaFlowPolicy", "make_adaflow_pre_post_processors"]
