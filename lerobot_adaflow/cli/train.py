"""Take a dataset to a policy in a given time: prepare it, run lerobot-train, and inspect the result.

It also takes any flag of lerobot-train. Repeat --dataset.repo_id, each with its own --dataset.root, to train
on several datasets. After an interruption, the same command resumes.
"""

import argparse
import errno
import math
import os
import sys
import time
from collections import Counter
from copy import deepcopy
from dataclasses import replace
from pathlib import Path
from typing import Any

import psutil
import torch
import yaml
from lerobot.utils.random_utils import set_seed

from ..files.digests import dataset_digest, file_digest
from ..files.patterns import literal
from ..files.streams import require_disk
from ..host import trainer
from ..host.trainer import Flags, Job
from ..runs import legs, sources
from ..runs.advice import NEXT_STEPS, next_step, run_command
from ..runs.budget import Budget, Costs
from ..runs.clock import AwakeClock, Clock
from ..runs.folder import RunFolder
from ..runs.preparation import Preparation
from ..settings.rules import tuned_batch_size
from . import main
from .flags import add_dataset_flags, add_output_flag, dataset_folder, flag_pairs, positive_number

Datasets = list[tuple[str, Path | None]]

_MINUTES, _MINUTES_WITH_CAMERAS = 5, 15
_SLACK_SHARE, _LEAST_SLACK_SECONDS = 0.025, 3
_DEFAULTS = {
    "policy.type": "adaflow",
    "policy.push_to_hub": "false",
    "trackio.enable": "false",
    "num_workers": "0",  # a cache is read faster than a worker can hand it over
}
_REPO_ID, _ROOT = "dataset.repo_id", "dataset.root"


def run(parser: argparse.ArgumentParser, argv: list[str]) -> None:
    add_dataset_flags(parser)
    add_output_flag(parser)
    parser.add_argument(
        "--minutes",
        type=positive_number,
        help=f"the most in all; default: {_MINUTES_WITH_CAMERAS} with cameras, {_MINUTES} without",
    )
    args, rest = parser.parse_known_args(argv)
    datasets = _datasets(parser, flag_pairs(parser, argv))
    given = dict(flag_pairs(parser, rest)) | {_REPO_ID: " ".join(repo_id for repo_id, _ in datasets)}
    if roots := [str(root.resolve()) for _, root in datasets if root]:
        given[_ROOT] = " ".join(roots)
    folder = RunFolder(args.output_dir)
    is_own_process = sys.argv[2:] == argv  # then its imports count too
    try:
        with folder.locked(), AwakeClock() as clock:
            began = clock() - (time.time() - psutil.Process().create_time() if is_own_process else 0)
            _train(folder, datasets, given, args.minutes, clock, began)
    except KeyboardInterrupt:
        sys.exit("\nStopped. Run the same command to go on.")
    except Exception as error:  # each library that writes has its own kind
        if os.strerror(errno.ENOSPC) not in str(error):
            raise
        raise OSError(
            f"The disk of {folder.root} is full. Free some space, and run the same command."
        ) from error


def _datasets(parser: argparse.ArgumentParser, pairs: list[tuple[str, str]]) -> Datasets:
    """Each --dataset.root goes with the --dataset.repo_id before it, or else with the first."""
    repo_ids: list[str] = []
    roots, counts = {}, Counter[tuple[str, int]]()
    for name, value in pairs:
        repo_ids += [value] * (name == _REPO_ID)
        owner = max(0, len(repo_ids) - 1) * (name in (_REPO_ID, _ROOT))
        counts[name, owner] += 1
        if counts[name, owner] > 1:
            parser.error(
                f"--{name} is given twice. Only --{_REPO_ID} may repeat, each followed by its --{_ROOT}."
            )
        if name == _ROOT:
            roots[owner] = dataset_folder(value)
    return [(repo_id, roots.get(number)) for number, repo_id in enumerate(repo_ids)]


def _train(
    folder: RunFolder, datasets: Datasets, given: Flags, minutes: float | None, clock: Clock, began: float
) -> None:
    folder.require_open_to(given)
    flags = {name: value for name, value in given.items() if name != _ROOT} | {_REPO_ID: datasets[0][0]}
    job = _checked(trainer.parse(_with_defaults(flags, _DEFAULTS)))
    job.output_dir = folder.root / "unused"
    digests = _take_datasets(folder, datasets, given, job)
    (trial := deepcopy(job)).validate()
    preparation, is_new = Preparation(trial), not folder.data.exists()
    budget = _budget(preparation, minutes, preparation.measure(clock, began), is_new)
    if is_new:
        # A checkpoint has the weights, the optimiser's two moments and perhaps an average. Legs add some.
        needed = preparation.nbytes(budget.views) + 6 * legs.CHECKPOINTS * preparation.weight_bytes
        print(require_disk(folder.root, needed, "This run", "or use another --output_dir or fewer --minutes"))
    folder.record(given, digests, finished=False)
    set_seed(job.seed or 0)
    if is_new or not folder.saved_step():  # by then it is whole, and may be of an older trunk
        preparation.write(folder.data, budget.views)

    def is_set(name: str) -> bool:
        return name in given or _in_recipe(given, name)

    job.dataset.root, job.dataset.revision = str(literal(folder.data.resolve())), None
    if not is_set("batch_size"):
        job.batch_size = tuned_batch_size(bool(preparation.config.image_features))
    deadline = None
    if folder.saved_step():
        print(f"Resuming at update {folder.saved_step():,} of {folder.planned_steps():,}.")
    elif "steps" not in given and (minutes or not is_set("steps")):
        slack = max(_SLACK_SHARE * budget.seconds, _LEAST_SLACK_SECONDS)
        deadline = legs.Deadline(clock, began + budget.seconds - budget.closing_seconds, slack)
        job.steps = budget.most_updates(job.batch_size)
    elif minutes:
        print("--steps sets the length of the training, so --minutes holds for the preparation alone.")
    keeps = frozenset(filter(is_set, ("save_freq", "log_freq")))
    legs.train_to_the_end(folder, legs.Plan(job, preparation.first_episodes(), deadline, keeps))

    _inspect(folder, preparation, job, budget.inspected_frames)
    command = run_command(folder.policy, preparation, job)
    updates = folder.saved_step()
    advice = next_step(updates, budget.most_updates(job.batch_size))
    facts = {"updates": updates, "threads": torch.get_num_threads(), "advice": advice, "command": command}
    folder.record(given, digests, finished=True, **facts)
    print(NEXT_STEPS[advice])
    print(f"\nDone in {(clock() - began) / 60:.1f} minutes. Only further training needs {folder.data}.")
    print(f"Run the policy with:\n  {command}")


def _take_datasets(folder: RunFolder, datasets: Datasets, given: Flags, job: Job) -> dict[str, str]:
    """Point the job at one dataset that holds them all. Returns the digests of what the run is made from."""
    first_root = datasets[0][1] or (job.dataset.root and Path(job.dataset.root).expanduser()) or None
    fetched = [sources.fetch(datasets[0][0], first_root, job.dataset.revision)]
    fetched += [sources.fetch(repo_id, root, None) for repo_id, root in datasets[1:]]
    recipe = Path(given.get("config_path", ""))
    digests = {"dataset": " ".join(dataset_digest(source.root) for source in fetched)}
    digests["recipe"] = file_digest(recipe) if recipe.is_file() else ""
    folder.require_same(digests, fetched[0].root)
    folder.clear_leftovers()
    is_as_stored = len(fetched) == 1 and not fetched[0].is_old
    if not (is_as_stored or folder.dataset.exists()):
        folder.record(given, digests, finished=False)
        sources.combine(fetched, folder.dataset)
    job.dataset.root = str(literal((fetched[0].root if is_as_stored else folder.dataset).resolve()))
    return digests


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


def _checked(cfg: Job) -> Job:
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


def _inspect(folder: RunFolder, preparation: Preparation, cfg: Job, frames: int) -> None:
    flags = [f"--policy.path={folder.judged_policy()}", f"--output_dir={folder.inspection}"]
    flags += [f"--dataset.repo_id={cfg.dataset.repo_id}", f"--max_frames={frames}", "--draws=4"]
    flags += [
        f"--dataset.root={preparation.source.root if preparation.source.meta.camera_keys else folder.data}"
    ]
    flags += [f"--dataset.episodes={preparation.episodes}"] if preparation.episodes else []
    try:
        main(["inspect", *flags])
    except SystemExit as error:
        print(f"The policy is saved, but it could not be inspected. {error}")
