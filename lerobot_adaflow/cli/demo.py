"""The whole job, offline: record scripted demonstrations that fork, train on them, and evaluate."""

import argparse
import itertools
import shlex
import subprocess
import sys
from pathlib import Path

from ..files.atomic import require_new
from . import main
from .flags import positive_integer

_MARKER = ".adaflow-demo"
_ENV = ["--env.type=posts"]
_REPO_ID = "--dataset.repo_id=local/posts"
_TRAINING = ["--policy.type=adaflow", "--policy.push_to_hub=false", "--trackio.enable=false"]
_TRAINING += ["--batch_size=128", "--num_workers=0", "--log_freq=1000"]


def run(parser: argparse.ArgumentParser, argv: list[str]) -> None:
    parser.add_argument("--output_dir", type=Path, default=Path("outputs/demo"), help="default: %(default)s")
    parser.add_argument("--steps", type=positive_integer, default=4000, help="default: %(default)s")
    parser.add_argument("--dataset.num_episodes", dest="demonstrations", type=positive_integer, default=120)
    parser.add_argument("--eval.n_episodes", dest="episodes", type=positive_integer, default=100)
    args = parser.parse_args(argv)
    out = _claim(args.output_dir.expanduser())
    checkpoint = f"--policy.path={out}/train/checkpoints/last/pretrained_model"
    cache = [_REPO_ID, f"--dataset.root={out}/cache"]

    episodes = f"--dataset.num_episodes={args.demonstrations}"
    _ours("1/6 Record scripted demonstrations", "collect", *_ENV, episodes, f"--output_dir={out}/dataset")
    _ours("2/6 Cache them", "cache", _REPO_ID, f"--dataset.root={out}/dataset", f"--output_dir={out}/cache")
    _lerobot("3/6 Train", "train", *_TRAINING, *cache, f"--steps={args.steps}", f"--output_dir={out}/train")
    _ours(
        "4/6 Find where the demonstrations disagree",
        "inspect",
        checkpoint,
        *cache,
        f"--output_dir={out}/inspect",
    )
    videos = ["--eval.n_episodes=4", "--eval.batch_size=4", "--eval.use_async_envs=false"]
    _lerobot("5/6 Film the policy", "eval", checkpoint, *_ENV, *videos, f"--output_dir={out}/film")
    _ours(
        "6/6 Compare AdaFlow with one step and with ten",
        *("eval", checkpoint, *_ENV, "--sweep=solver=euler num_inference_steps=1,10"),
        *(f"--eval.n_episodes={args.episodes}", "--seed=100000", f"--output_dir={out}/report"),
    )
    for file in (out / "report").iterdir():
        file.rename(out / file.name)
    (out / "report").rmdir()

    print(f"\nOpen {out}/report.html and {out}/inspect/inspect.html. Videos are in {out}/film/videos.")
    print("Next, on your own data:")
    print("  lerobot-adaflow train --dataset.repo_id=<your dataset> --output_dir=outputs/mine")


def _claim(folder: Path) -> Path:
    """An empty `folder`. An earlier demo in it is moved aside, and anything else is left alone."""
    if (folder / _MARKER).exists():
        names = (Path(f"{folder.resolve()}.{number}") for number in itertools.count(1))
        aside = next(name for name in names if not name.exists())
        print(f"Moved the earlier demo to {folder.resolve().rename(aside)}")
    require_new(folder)
    folder.mkdir(parents=True, exist_ok=True)
    (folder / _MARKER).touch()
    return folder


def _ours(title: str, *arguments: str) -> None:
    print(f"\n== {title}\n$ lerobot-adaflow {shlex.join(arguments)}", flush=True)
    main(list(arguments))


def _lerobot(title: str, command: str, *flags: str) -> None:
    print(f"\n== {title}\n$ lerobot-{command} {shlex.join(flags)}", flush=True)
    if subprocess.run([sys.executable, "-m", f"lerobot.scripts.lerobot_{command}", *flags]).returncode:
        raise ChildProcessError(f"lerobot-{command} failed; its message is above.")
