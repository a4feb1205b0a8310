"""Meta-World from its camera, by `lerobot-adaflow train` on one thread.

    MUJOCO_GL=egl OMP_NUM_THREADS=1 python -m benchmarks.metaworld

Run it again after a stop, and it goes on. The results are in docs/results/cameras.md.
"""

import argparse
import json
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from lerobot.sim.integrations.metaworld import DIFFICULTY_TO_TASKS

from lerobot_adaflow.envs.metaworld import task_names
from lerobot_adaflow.evaluation.checkpoints import load_config, load_policy
from lerobot_adaflow.files.atomic import replace_text
from lerobot_adaflow.reports.tables import format_table

from ..commands import command, rate, train
from .episodes import play
from .mt50 import REPO_ID, write_demonstrations
from .rooms import ROOMS, Room

TASKS = {
    "six": "pick-place-v3,assembly-v3,shelf-place-v3,hammer-v3,bin-picking-v3,peg-insert-side-v3",
    "single": "basketball-v3",
    "mt50": ",".join(DIFFICULTY_TO_TASKS),
}
_RECIPE = f"--config_path={Path(__file__).parents[2]}/configs/policy/metaworld.yaml"


@dataclass(frozen=True)
class Run:
    tasks: str
    flags: tuple[str, ...]
    episodes: int  # of each task
    rooms: tuple[str, ...] = ROOMS[:1]
    picture: str = "plain"


RUNS = {
    "six": Run("six", ("--minutes=15",), 20, ROOMS),
    "six_seed_2": Run("six", ("--minutes=15", "--seed=2000"), 20, ROOMS),
    "single": Run("single", ("--minutes=10",), 100),
    "mt50": Run("mt50", ("--minutes=60", _RECIPE), 10, picture="stock"),
}


def demonstrations(tasks: str, folder: Path) -> Path:
    if not folder.exists() and tasks == "mt50":
        write_demonstrations(task_names(TASKS[tasks]), folder)
    elif not folder.exists():
        scripted = ["--env.type=metaworld", f"--env.task={TASKS[tasks]}", "--dataset.num_episodes=50"]
        command("collect", *scripted, "--picture=plain", f"--output_dir={folder}")
    return folder


def evaluate(policy: Path, run: Run, room: str, first_seed: int, folder: Path) -> dict[str, dict]:
    """For each task, which episodes succeeded and the plans' NFE."""
    loaded, results = load_policy(load_config(str(policy))), {}
    seeds = [str(first_seed + number) for number in range(run.episodes)]
    folder.mkdir(parents=True, exist_ok=True)
    for task in task_names(TASKS[run.tasks]):
        file = folder / f"{task}.json"
        played = json.loads(file.read_text()) if file.exists() else {}
        with Room(task, run.picture, loaded.policy.config.n_action_steps, room) as env:
            for seed in (seed for seed in seeds if seed not in played):
                episode = play(loaded, env, int(seed))
                played[seed] = {"success": episode.success, "nfe": episode.nfe}
                replace_text(file, json.dumps(played))
        results[task] = {
            "successes": [played[seed]["success"] for seed in seeds],
            "nfe": [nfe for seed in seeds for nfe in played[seed]["nfe"]],
        }
        print(f"{room}, {task}: {sum(results[task]['successes'])} of {run.episodes}", flush=True)
    return results


def summary(results: dict[str, dict]) -> dict[str, str]:
    successes = [success for own in results.values() for success in own["successes"]]
    row = {"success": rate(sum(successes), len(successes)), "episodes": str(len(successes))}
    row["NFE"] = f"{np.mean([nfe for own in results.values() for nfe in own['nfe']]):.2f}"
    if len(results) == len(task_names(TASKS["mt50"])):
        groups = {
            group: np.array([results[task]["successes"] for task in tasks])
            for group, tasks in DIFFICULTY_TO_TASKS.items()
        }
        mean = np.mean([own.mean() for own in groups.values()])
        error = np.sqrt(sum(own.var() / own.size for own in groups.values())) / len(groups)
        row |= {group: f"{own.mean():.1%}" for group, own in groups.items()}
        row["mean of the groups"] = f"{mean:.1%} ± {1.96 * error:.1%}"
    return row


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--runs", nargs="+", choices=RUNS, default=list(RUNS))
    parser.add_argument("--rooms", nargs="*", choices=ROOMS, help="default: each run's own")
    parser.add_argument("--policy", type=Path, help="evaluate this checkpoint, and train nothing")
    parser.add_argument("--seed", type=int, default=100000, help="of the first episode")
    parser.add_argument("--episodes", type=int, help="of each task, in place of each run's own")
    parser.add_argument("--output_dir", type=Path, default=Path("outputs/metaworld"))
    args = parser.parse_args()
    for name in args.runs:
        run, folder, rows = RUNS[name], args.output_dir / name, []
        run = replace(run, episodes=args.episodes or run.episodes)
        policy = args.policy or train(
            REPO_ID,
            demonstrations(run.tasks, args.output_dir / "data" / run.tasks),
            folder / "run",
            *run.flags,
        )
        for room in run.rooms if args.rooms is None else args.rooms:
            results = evaluate(policy, run, room, args.seed, folder / room)
            rows.append({"run": name, "room": room} | summary(results))
        if rows:
            print(format_table(rows), flush=True)


if __name__ == "__main__":
    main()
