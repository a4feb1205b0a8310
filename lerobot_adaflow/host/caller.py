"""What LeRobot knows and does not pass on to a policy, found among the variables of the calls that led here.

A policy is given a dataset's metadata, which covers excluded episodes too. It is not told the run's size,
the episodes in use, the rename map, or a rollout's rate. Flags would tell only for a console script; the
objects that LeRobot parses them into are there however it was started. Each function copes where
there is no such object. tests/host/test_caller.py runs LeRobot's own code, and fails if one has moved.
"""

import os
import sys
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from types import FrameType
from typing import Any

from lerobot.configs import parser

# While `lerobot-adaflow train` is at work, it is told of each update through this.
UPDATE_WATCHER: ContextVar[Callable[[], None]] = ContextVar("update_watcher", default=lambda: None)


def training(policy_config: Any = None) -> Any:
    """LeRobot's `TrainPipelineConfig`; with `policy_config`, only the one that trains it."""
    found = _instances("lerobot.configs.train", "TrainPipelineConfig")
    return next((cfg for cfg in found if policy_config is None or cfg.policy is policy_config), None)


def run_size(policy_config: Any) -> dict[str, Any]:
    if (cfg := training(policy_config)) is None:
        return {}
    accumulated, processes = cfg.accelerator.gradient_accumulation.steps, int(os.environ.get("WORLD_SIZE", 1))
    return {
        "batch_size": max(1, cfg.batch_size * accumulated * processes),
        "updates": cfg.steps // accumulated,
    }


def renew_optimizer(policy_config: Any) -> None:
    """LeRobot asks for the optimiser before it opens the dataset, and builds it after the policy."""
    if (cfg := training(policy_config)) is not None and cfg.use_policy_training_preset:
        cfg.optimizer = policy_config.get_optimizer_preset()


def note_update() -> None:
    UPDATE_WATCHER.get()()


def policy_flags(policy_config: Any) -> frozenset[str]:
    """The fields that a training command set on top of a stored config, as LeRobot's parser read them."""
    if (cfg := training(policy_config)) is None:
        return frozenset()
    flags = parser.get_cli_overrides("policy", getattr(cfg, "arguments", None)) or []
    flags += parser.get_yaml_overrides("policy")
    return frozenset(flag[2:].partition("=")[0] for flag in flags if flag.startswith("--"))


def is_from_policy_path(policy_config: Any) -> bool:
    cfg = training(policy_config)
    return cfg is not None and parser.get_path_arg("policy", getattr(cfg, "arguments", None)) is not None


def datasets(meta: Any) -> list[Any]:
    """The open datasets in the same folder as `meta`."""
    found = [
        *_instances("lerobot.datasets.lerobot_dataset", "LeRobotDataset"),
        *_instances("lerobot.datasets.streaming_dataset", "StreamingLeRobotDataset"),
    ]
    return [dataset for dataset in found if hasattr(dataset, "meta") and dataset.meta.root == meta.root]


def episodes(dataset: Any) -> list[int] | None:
    """Those that a dataset serves; None for all."""
    return getattr(dataset, "_selected_episodes", None) or dataset.episodes


def rename_map() -> dict[str, str] | None:
    """The one that LeRobot's `make_policy` was given."""
    for frame in _frames():
        if (frame.f_globals.get("__name__"), frame.f_code.co_name) == (
            "lerobot.policies.factory",
            "make_policy",
        ):
            return frame.f_locals["rename_map"]
    return None


def rollout() -> Any:
    """The config of `lerobot-rollout`."""
    return next(_instances("lerobot.rollout.configs", "RolloutConfig"), None)


def server() -> Any:
    """The config of `lerobot-policy-server`."""
    return next(_instances("lerobot.remote_inference.configs", "ServerConfig"), None)


def may_train() -> bool:
    """A robot's command has not imported LeRobot's optimisers, which are slow to import."""
    return "lerobot.optim" in sys.modules


def _instances(module: str, name: str) -> Iterator[Any]:
    if module not in sys.modules:  # then there are none, and importing it would be slow
        return
    kind = getattr(sys.modules[module], name)
    for frame in _frames():
        variables = dict(frame.f_locals)
        attributes = getattr(variables.get("self"), "__dict__", {})  # where a trainer class keeps them
        yield from (
            value for value in (*variables.values(), *attributes.values()) if kind in type(value).__mro__
        )


def _frames() -> Iterator[FrameType]:
    frame: FrameType | None = sys._getframe()
    while frame is not None:
        if frame.f_globals.get("__name__") != __name__:
            yield frame
        frame = frame.f_back
