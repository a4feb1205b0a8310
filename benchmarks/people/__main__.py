"""Train and evaluate AdaFlow's bare defaults, ACT and diffusion for the same time on each task.

    OMP_NUM_THREADS=1 python -m benchmarks.people --door=door-v0_demos.pickle --avoiding=<folder> ...

Run it again after a stop, and it goes on. docs/results/state.md says where the recordings come from.
"""

import argparse
import json
from pathlib import Path

from lerobot.configs.train import TrainPipelineConfig

from lerobot_adaflow.data.writer import write_cache
from lerobot_adaflow.files.atomic import new_directory

from . import reflow, runs
from .datasets import REPO_ID
from .summary import write_summary
from .tasks import MAZES, TASKS, add_source_flags

_TRAINING_SEEDS = (1000, 2000)
# With LeRobot's own batch size and steps. Each is slow, so it runs only if --columns names it.
_UNSIZED = ("unsized", "unsized_2")
# At t = 0 the MLP sees no noise, so with squared error it is a plain regression. 0.99 is the field's limit.
_REGRESSION = ["--policy.one_step_share=0.99", "--policy.huber_delta=null"]


def settings(task: str) -> dict[str, tuple[str, list[str]]]:
    """Each column's training run, and its flags for evaluation."""
    columns = {"adaflow": ("adaflow", []), "one_step": ("adaflow", runs.euler(1))}
    if task in (*MAZES, "avoiding", "square"):
        columns |= {run: (run, runs.euler(1)) for run in ("bc", "reflow")}
    if task in (*MAZES, "square"):  # they only compare the solver with one step
        return columns
    columns["adaflow_2"] = ("adaflow_2", [])
    columns["act"] = ("act", [])
    columns |= {f"diffusion_{n}": ("diffusion", [f"--num_inference_steps={n}"]) for n in (2, 10)}
    if task in ("aloha_paused", "so101"):
        columns["act_long"] = ("act_long", [])
    if task == "avoiding":
        columns |= {f"euler_{n}": ("adaflow", runs.euler(n)) for n in (2, 10)}
    return columns


def run_task(name: str, args: argparse.Namespace) -> None:
    task, folder = TASKS[name], args.output_dir / name
    source = getattr(args, task.source) if task.source else None
    columns = {
        column: (run, overrides)
        for column, (run, overrides) in (settings(name) | {run: (run, []) for run in _UNSIZED}).items()
        if column in (args.columns or settings(name)) and not (folder / "results" / column).exists()
    }
    if not columns:
        return
    if task.source and source is None:
        print(f"Left out {name}: it needs --{task.source}.")
        return
    dataset, cache = folder / "dataset" if task.write else source, folder / "cache"
    if not cache.exists():
        if not dataset.exists():
            task.write(source, dataset)
        write_cache(REPO_ID, dataset, cache)

    bare = ["--policy.type=adaflow", *task.flags]
    updates = args.updates or task.updates
    ours = {}
    for seed, sized, unsized in zip(_TRAINING_SEEDS, ("adaflow", "adaflow_2"), _UNSIZED, strict=True):
        ours[sized] = [*bare, f"--seed={seed}", "--batch_size=128"], updates
        ours[unsized] = [*bare, f"--seed={seed}"], args.updates or TrainPipelineConfig.steps
    ours["bc"] = [*ours["adaflow"][0], *_REGRESSION], updates
    seconds = runs.train(folder / "adaflow", cache, *ours["adaflow"])["seconds"]

    config, episodes = task.env(source), args.episodes or task.episodes
    with task.simulators(config, episodes) as envs:
        for column, (run, overrides) in columns.items():
            loaded = runs.load(folder / "adaflow", overrides) if run == "reflow" else None
            if loaded:
                budget = reflow.train(folder / run, loaded, cache, updates)
                reflow.put_into(loaded, folder / run)
            elif run in ours:
                budget = runs.train(folder / run, cache, *ours[run])
            else:
                budget = runs.train(
                    folder / run, cache, runs.peer_flags(run, folder / "adaflow"), seconds=seconds
                )
            seeds = range(args.seed, args.seed + episodes)
            result = runs.measure_loaded(loaded or runs.load(folder / run, overrides), config, envs, seeds)
            with new_directory(folder / "results" / column) as scratch:
                (scratch / "result.json").write_text(json.dumps(result | budget))
            print(f"RESULT {name} {column} {result | budget}", flush=True)


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    add_source_flags(parser)
    parser.add_argument("--tasks", nargs="+", choices=TASKS, default=list(TASKS))
    parser.add_argument(
        "--columns", nargs="+", choices=[*settings("avoiding") | settings("so101"), *_UNSIZED]
    )
    parser.add_argument("--seed", type=int, default=200000, help="of the first episode")
    parser.add_argument("--updates", type=int, help="in place of each task's own, for a quick trial")
    parser.add_argument("--episodes", type=int, help="likewise")
    parser.add_argument("--output_dir", type=Path, default=Path("outputs/people"))
    args = parser.parse_args(argv)
    for flag in ("door", "avoiding", "so101", "pusht", "square"):
        if (path := getattr(args, flag)) and not path.exists():
            parser.error(f"--{flag}: {path} does not exist")
    for name in args.tasks:
        run_task(name, args)
    print(write_summary(args.output_dir))


if __name__ == "__main__":
    main()
