"""Running `lerobot-adaflow` as a user does, on one thread."""

import json
import os
import subprocess
import sys
from pathlib import Path

from lerobot.utils.eval_stats import wilson_interval


def started(*arguments: str | Path) -> subprocess.Popen:
    """In a process of its own, so that its imports count toward its minutes as they do for a user."""
    program = Path(sys.executable).with_name("lerobot-adaflow")
    return subprocess.Popen([program, *arguments], env=os.environ | {"OMP_NUM_THREADS": "1"})


def command(*arguments: str | Path) -> None:
    if started(*arguments).wait():
        sys.exit(f"lerobot-adaflow {arguments[0]} failed.")


def run_record(output: Path) -> dict:
    return json.loads((output / "run.json").read_text()) if (output / "run.json").exists() else {}


def train(repo_id: str, root: Path, output: Path, *flags: str) -> Path:
    """The policy. A run that has finished is kept."""
    if not run_record(output).get("finished"):
        command(
            "train",
            f"--dataset.repo_id={repo_id}",
            f"--dataset.root={root}",
            f"--output_dir={output}",
            *flags,
        )
    return output / "checkpoints" / "last" / "pretrained_model"


def rate(successes: int, episodes: int) -> str:
    return "{:.1%} ({:.0%} to {:.0%})".format(successes / episodes, *wilson_interval(successes, episodes))
