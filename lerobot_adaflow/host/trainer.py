"""`lerobot-train`'s own function in this process, with a config in place of a command line."""

import json
import logging
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import draccus
from lerobot.configs import PreTrainedConfig, parser
from lerobot.configs.train import TRAIN_CONFIG_NAME, TrainPipelineConfig
from lerobot.scripts import lerobot_train

from .caller import UPDATE_WATCHER

Flags = dict[str, str]


@dataclass
class Job(TrainPipelineConfig):
    def __post_init__(self) -> None:
        self.arguments: list[str] = []

    def _resolve_pretrained_from_cli(self) -> None:
        """LeRobot's would read `sys.argv`. `parse` and `resumed` have done its work."""


class _Stop(Exception):
    pass


def parse(flags: Flags) -> Job:
    arguments = [f"--{name}={value}" for name, value in flags.items() if name != "config_path"]
    parser._config_path_args.clear()  # what an earlier recipe left there
    parser._config_yaml_overrides.clear()
    recipe = flags.get("config_path") and parser.extract_path_fields_from_config(
        flags["config_path"], ["policy"]
    )
    own = parser.filter_path_args("policy", arguments)
    job = Job.from_pretrained(recipe, cli_args=own) if recipe else draccus.parse(Job, args=own)
    if path := parser.get_path_arg("policy", arguments):
        overrides = parser.get_yaml_overrides("policy") + parser.get_cli_overrides("policy", arguments)
        revision = parser.parse_arg("pretrained_revision", overrides)
        job.policy = PreTrainedConfig.from_pretrained(path, revision=revision, cli_overrides=overrides)
    job.arguments = arguments
    return job


def resumed(policy: Path) -> Job:
    job = draccus.decode(Job, json.loads((policy / TRAIN_CONFIG_NAME).read_bytes()))
    job.resume, job.checkpoint_path = True, policy.parent
    return job


def run(job: Job, step: int, should_stop: Callable[[int], bool]) -> None:
    """Train on from `step`. Once `should_stop` says so of an update, that one is saved, and is the last."""
    is_saved = False

    def after_update() -> None:
        nonlocal step, is_saved
        if is_saved:
            raise _Stop
        step += job.accelerator.gradient_accumulation.steps
        if is_saved := should_stop(step) and step < job.steps:
            job.save_freq = step  # the loop reads it after each update

    def is_wanted(record: logging.LogRecord) -> bool:
        return not str(record.msg).startswith("{")  # every field of the config, which the checkpoint has too

    logging.getLogger().addFilter(is_wanted)
    token = UPDATE_WATCHER.set(after_update)
    try:
        with suppress(_Stop):
            lerobot_train.train.__wrapped__(job)
    finally:
        UPDATE_WATCHER.reset(token)
        logging.getLogger().removeFilter(is_wanted)
