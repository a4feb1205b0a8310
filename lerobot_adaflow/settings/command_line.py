"""What the running LeRobot command was told, where LeRobot does not pass it on to a policy."""

import os
import sys
from pathlib import Path
from typing import Any, NamedTuple

import yaml
from lerobot.configs import parser

_DEFAULT_ROLLOUT_FPS = 30


class TrainingRun(NamedTuple):
    batch_size: int  # of one update, over all processes
    updates: int


def is_running(command: str) -> bool:
    """Whether this process is `lerobot-<command>`, as a script or as a module."""
    return Path(sys.argv[0] if sys.argv else "").stem.replace("_", "-") == f"lerobot-{command}"


def fine_tuning_flags() -> set[str] | None:
    """The policy fields that the user set beside `--policy.path`, or None if there is no such path."""
    if parser.get_path_arg("policy") is None:
        return None
    flags = parser.get_yaml_overrides("policy") + (parser.get_cli_overrides("policy") or [])
    return {flag.removeprefix("--").partition("=")[0] for flag in flags}


def rollout_fps() -> float | None:
    """The control rate, if this process is `lerobot-rollout` and its flags tell."""
    if not is_running("rollout"):
        return None
    if (fps := parser.parse_arg("fps")) is not None:
        return float(fps)
    return None if parser.parse_arg("config_path") else _DEFAULT_ROLLOUT_FPS


def training_dataset() -> tuple[str, str | None, bool] | None:
    """`lerobot-train`'s repo id and folder, and whether it certainly reads every episode."""
    if not is_running("train") or (repo_id := parser.parse_arg("dataset.repo_id")) is None:
        return None
    selectors = ("dataset.episodes", "dataset.exclude_episodes", "dataset.streaming", "config_path")
    return repo_id, parser.parse_arg("dataset.root"), not any(map(parser.parse_arg, selectors))


def training_run() -> TrainingRun | None:
    """The size of `lerobot-train`'s run, if its flags and a local config file tell."""
    if not is_running("train"):
        return None
    from lerobot.configs.train import TrainPipelineConfig

    path = parser.parse_arg("config_path")
    if path and not Path(path).is_file():
        return None
    in_file = yaml.safe_load(Path(path).read_bytes()) if path else {}

    def setting(name: str, default: int) -> int:
        value: Any = in_file
        for part in name.split("."):
            value = (value or {}).get(part)
        return max(1, int(parser.parse_arg(name) or value or default))

    accumulated = setting("accelerator.gradient_accumulation.steps", 1)
    processes = int(os.environ.get("WORLD_SIZE", 1))
    return TrainingRun(
        batch_size=setting("batch_size", TrainPipelineConfig.batch_size) * accumulated * processes,
        updates=setting("steps", TrainPipelineConfig.steps) // accumulated,
    )


def rename_map() -> dict[str, str]:
    return dict(yaml.safe_load(parser.parse_arg("rename_map") or "{}"))
