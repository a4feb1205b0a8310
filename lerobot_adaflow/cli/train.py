"""Take a dataset to a policy in a given time: prepare it, run lerobot-train, and inspect the result.

It also takes any flag of lerobot-train. After an interruption, the same command resumes.
"""

import argparse
import errno
import math
import os
import sys
import time
from dataclasses import replace
from pathlib import Path
from typing import Any

import psutil
import torch
import yaml
from lerobot.configs.train import TrainPipelineConfig
from lerobot.utils.random_utils import set_seed

from ..files.digests import dataset_digest, file_digest
from ..files.patterns import literal
from ..files.streams import require_disk
from ..runs import stock
from ..runs.advice import run_command
from ..runs.budget import Budget, Costs
from ..runs.clock import AwakeClock
from ..runs.folder import RunFolder
from ..runs.preparation import Preparation
from ..runs.stock import Clock, Flags
from ..settings.rules import usual_runs
from . import main
from .flags import add_dataset_flags, add_output_flag, named_flags, positive_number

_MINUTES, _MINUTES_WITH_CAMERAS = 5, 30
_BATCH_SIZE, _BATCH_SIZE_WITH_CAMERAS = 128, 32
_CHECKPOINTS = 8
_TRIAL_SHARE = 0.005
# A cache is read faster than a worker can hand it over.
_DEFAULTS = {
    "policy.type": "adaflow",
    "policy.push_to_hub": "false",
    "trackio.enable": "false",
    "num_workers": "0",
}
# No rule can derive these: LeRobot asks for the optimiser before it opens the dataset.
_ON_FEATURES = {"policy.optimizer_lr": "3e-3", "policy.optimizer_weight_decay": "0.1"}
# One network gains little from a longer run than this. Four take nearly three times as long an update.
_ENSEMBLE, _MEMBERS, _USUAL_RUNS_FOR_MEMBERS = "policy.mlp_members", 4, 3.5
_OF_THE_SOURCE = ("dataset.revision", "dataset.video_backend")


def run(parser: argparse.ArgumentParser, argv: list[str]) -> None:
    add_dataset_flags(parser)
    add_output_flag(parser)
    parser.add_argument(
        "--minutes",
        type=positive_number,
        help=f"for the whole command; default: {_MINUTES_WITH_CAMERAS} with cameras, {_MINUTES} without",
    )
    args, rest = parser.parse_known_args(argv)
    given = named_flags(parser, rest) | {"dataset.repo_id": args.repo_id}
    given |= {"dataset.root": str(literal(args.root.resolve()))} if args.root else {}
    folder = RunFolder(args.output_dir)
    is_own_process = sys.argv[2:] == argv  # then its imports count too
    try:
        with folder.locked(), AwakeClock() as clock:
            began = clock() - (time.time() - psutil.Process().create_time() if is_own_process else 0)
            _train(folder, given, args.minutes, clock, began)
    except KeyboardInterrupt:
        sys.exit("\nStopped. Run the same command to go on.")
    except Exception as error:  # each library that writes has its own kind
        if os.strerror(errno.ENOSPC) not in str(error):
            raise
        raise OSError(
            f"The disk of {folder.root} is full. Free some space, and run the same command."
        ) from error


def _train(folder: RunFolder, given: Flags, minutes: float | None, clock: Clock, began: float) -> None:
    folder.require_open_to(given)
    flags = _with_defaults(given, _DEFAULTS)
    with stock.command_line(flags | {"output_dir": str(folder.root / "unused")}):
        cfg = _checked(stock.parse())
        preparation = Preparation(cfg)
    recipe = Path(given.get("config_path", ""))
    sources = {"dataset": dataset_digest(preparation.source.root)}
    sources["recipe"] = file_digest(recipe) if recipe.is_file() else ""
    folder.require_same(sources, preparation.source.root)
    folder.clear_leftovers()
    budget = _budget(preparation, minutes, preparation.measure(clock, began), is_new=not folder.data.exists())
    may_be_ensemble = _may_be_ensemble(given, preparation)
    if not folder.data.exists():
        # A checkpoint has the weights, the optimiser's two moments and perhaps an average.
        copies = 4 * _CHECKPOINTS * (_MEMBERS if may_be_ensemble else 1)
        needed = preparation.nbytes(budget.views) + copies * preparation.weight_bytes
        print(require_disk(folder.root, needed, "This run", "or use another --output_dir or fewer --minutes"))
    folder.record(given, sources, finished=False)
    set_seed(cfg.seed or 0)
    preparation.write(folder.data, budget.views)

    batch_size = _BATCH_SIZE_WITH_CAMERAS if preparation.config.image_features else _BATCH_SIZE
    is_tuned_case = preparation.stores_features and preparation.config.backbone == "mlp"
    flags = _with_defaults(flags, {"batch_size": str(batch_size)} | (_ON_FEATURES if is_tuned_case else {}))
    flags["dataset.root"] = str(literal(folder.data.resolve()))
    flags = {name: value for name, value in flags.items() if name not in _OF_THE_SOURCE}
    deadline = None
    if folder.saved_step():
        print(f"Resuming at update {folder.saved_step():,} of {folder.planned_steps():,}.")
    else:
        steps = cfg.steps
        if "steps" not in given and (minutes or not _in_recipe(given, "steps")):
            deadline = began + budget.seconds - budget.closing_seconds
            rate = stock.updates_a_second(flags, _TRIAL_SHARE * budget.seconds, clock)
            samples = rate * (deadline - clock()) * _samples_an_update(flags, cfg)
            if may_be_ensemble and usual_runs(samples, budget.frames) >= _USUAL_RUNS_FOR_MEMBERS:
                print(f"There is time for {_MEMBERS} networks, which act as one: --{_ENSEMBLE}={_MEMBERS}.")
                flags[_ENSEMBLE] = str(_MEMBERS)
                rate = stock.updates_a_second(flags, _TRIAL_SHARE * budget.seconds, clock)
            rate *= cfg.accelerator.gradient_accumulation.steps
            steps = max(1, round(rate * (deadline - clock())))
            print(f"{steps / rate / 60:.1f} minutes are left, for about {steps:,} updates.")
        elif minutes:
            print("--steps sets the length of the training, so --minutes holds for the preparation alone.")
        every = {"save_freq": math.ceil(steps / _CHECKPOINTS), "log_freq": math.ceil(steps / 40)}
        flags = _with_defaults(flags, {name: str(n) for name, n in every.items()}) | {"steps": str(steps)}
    stock.train_to_the_end(folder, flags, deadline, budget.seconds, clock)

    _inspect(folder, preparation, cfg, budget.inspected_frames)
    command = run_command(folder.policy, preparation, cfg)
    folder.record(given, sources, finished=True, updates=folder.saved_step(), threads=torch.get_num_threads())
    print(f"\nDone in {(clock() - began) / 60:.1f} minutes. Only further training needs {folder.data}.")
    print(f"Run the policy with:\n  {command}")


def _may_be_ensemble(given: Flags, preparation: Preparation) -> bool:
    config = preparation.config
    is_open = not (_ENSEMBLE in given or _in_recipe(given, _ENSEMBLE) or config.pretrained_path)
    return is_open and config.backbone == "mlp" and not config.image_features


def _samples_an_update(flags: Flags, cfg: TrainPipelineConfig) -> int:
    return int(flags.get("batch_size", cfg.batch_size)) * cfg.accelerator.gradient_accumulation.steps


def _with_defaults(flags: Flags, defaults: Flags) -> Flags:
    """The user's flags and recipe win."""
    is_fine_tuning = "policy.path" in flags or _in_recipe(flags, "policy.path")
    return {
        name: value
        for name, value in defaults.items()
        if not (_in_recipe(flags, name) or (is_fine_tuning and name == "policy.type"))
    } | flags


def _in_recipe(flags: Flags, name: str) -> bool:
    path = Path(flags.get("config_path", ""))
    try:
        section: Any = yaml.safe_load(path.read_bytes()) if path.is_file() else {}
    except yaml.YAMLError as error:
        raise ValueError(f"{path} is not valid YAML. Correct it, with spaces and no tabs: {error}") from error
    if not isinstance(section, dict):
        raise ValueError(f"{path} holds no settings. Write lines like `steps: 6000`, or drop --config_path.")
    for part in name.split("."):
        section = section.get(part) if isinstance(section, dict) else None
    return section is not None


def _checked(cfg: TrainPipelineConfig) -> TrainPipelineConfig:
    refused = {
        "another --policy.type than adaflow": cfg.policy is None or cfg.policy.type != "adaflow",
        "--dataset.streaming": cfg.dataset.streaming,
        "--save_checkpoint=false": not cfg.save_checkpoint,
        "--job.target": cfg.job.is_remote,
        "--resume, which it does by itself": cfg.resume,
    }
    for flag, is_given in refused.items():
        if is_given:
            raise ValueError(f"This command cannot take {flag}. Leave it out, or use lerobot-train.")
    return cfg


def _budget(preparation: Preparation, minutes: float | None, costs: Costs, is_new: bool) -> Budget:
    usual = _MINUTES_WITH_CAMERAS if preparation.config.image_features else _MINUTES
    budget = Budget(60 * (minutes or usual), costs, len(preparation.rows), preparation.source.fps)
    least = budget.least_seconds / 60
    ample = max(usual, math.ceil(2 * least))
    if minutes is None:
        budget = replace(budget, seconds=60 * ample)
        print(f"The budget is {ample} minutes. Choose another time with --minutes.")
    elif minutes < least and is_new:
        raise ValueError(
            f"Preparing this dataset does not fit in {minutes:g} minutes on this machine. Pass "
            f"--minutes={math.ceil(least)} at the least, and better --minutes={ample}."
        )
    if is_new:
        preparing = costs.caching + budget.views * costs.view
        print(f"Preparing {budget.frames:,} frames, for about {preparing / 60:.1f} minutes.")
    return budget


def _inspect(folder: RunFolder, preparation: Preparation, cfg: TrainPipelineConfig, frames: int) -> None:
    flags = [f"--policy.path={folder.policy}", f"--output_dir={folder.inspection}"]
    flags += [f"--dataset.repo_id={cfg.dataset.repo_id}", f"--max_frames={frames}", "--draws=4"]
    flags += [
        f"--dataset.root={preparation.source.root if preparation.source.meta.camera_keys else folder.data}"
    ]
    flags += [f"--dataset.episodes={preparation.episodes}"] if preparation.episodes else []
    try:
        main(["inspect", *flags])
    except SystemExit as error:
        print(f"The policy is saved, but it could not be inspected. {error}")
