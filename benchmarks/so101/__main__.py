"""The SO-101 table from its two cameras, by `lerobot-adaflow train --minutes=15` on one thread.

    MUJOCO_GL=egl OMP_NUM_THREADS=1 python -m benchmarks.so101

Run it again after a stop, and it goes on. The results are in docs/results/so101.md.
"""

import argparse
import json
from pathlib import Path

import numpy as np

from lerobot_adaflow.envs.so101.config import CHANGES
from lerobot_adaflow.envs.so101.environment import SO101Env
from lerobot_adaflow.evaluation.checkpoints import LoadedPolicy, load_config, load_policy
from lerobot_adaflow.files.atomic import replace_text
from lerobot_adaflow.reports.tables import format_table

from ..commands import command, rate, train
from .episodes import LIMIT_SECONDS, ONE_TRY_SECONDS, Episode, play

AS_RECORDED = "as_recorded"
# The task, the training seed, and the episodes in each room.
RUNS = {
    "cube": ("cube", 1000, {AS_RECORDED: 200} | dict.fromkeys(CHANGES, 100) | {"snatched": 50}),
    "cube_seed_2": ("cube", 2000, {AS_RECORDED: 200}),
    "puck": ("puck", 1000, {AS_RECORDED: 100}),
}


def demonstrations(task: str, folder: Path) -> Path:
    if not folder.exists():
        scripted = ["--env.type=so101", f"--env.task={task}", "--dataset.num_episodes=50", "--seed=1"]
        command("collect", *scripted, f"--output_dir={folder}")
    return folder


def play_all(loaded: LoadedPolicy, env: SO101Env, seeds: list[int], file: Path) -> dict[int, Episode]:
    played = json.loads(file.read_text()) if file.exists() else {}
    for seed in seeds:
        if str(seed) not in played:
            played[str(seed)] = play(loaded, env, seed)
            replace_text(file, json.dumps(played))
    return {seed: Episode(*played[str(seed)]) for seed in seeds}


def summary[Key](episodes: dict[Key, Episode], one_try: dict[Key, Episode]) -> dict[str, str]:
    """`one_try` has the episodes that tried again, replayed with `max_retries=0`. No other would differ."""
    own, every = list(episodes.values()), [*episodes.values(), *one_try.values()]
    unaided = [seed for seed, episode in (episodes | one_try).items() if episode.seconds <= LIMIT_SECONDS]
    failed = [episode for episode in every if episode.seconds > LIMIT_SECONDS]
    return {
        "episodes": str(len(own)),
        **{
            f"within {limit} s": rate(sum(episode.seconds <= limit for episode in own), len(own))
            for limit in (ONE_TRY_SECONDS, LIMIT_SECONDS)
        },
        "with no retries": rate(len(unaided), len(own)),
        "needless retries": f"{len(one_try.keys() & unaided)} of {len(unaided)}",
        "is_done agrees": f"{sum(e.is_done == (e.seconds <= LIMIT_SECONDS) for e in every)} of {len(every)}",
        "done but failed": f"{sum(episode.is_done for episode in failed)} of {len(failed)}",
        "NFE": f"{np.mean([episode.nfe for episode in own]):.2f}",
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--runs", nargs="+", choices=RUNS, default=list(RUNS))
    parser.add_argument("--rooms", nargs="*", choices=(AS_RECORDED, *CHANGES), help="default: each run's own")
    parser.add_argument("--policy", type=Path, help="evaluate this checkpoint, and train nothing")
    parser.add_argument("--seed", type=int, default=100000, help="of the first episode")
    parser.add_argument("--episodes", type=int, help="in each room, in place of each run's own")
    parser.add_argument("--output_dir", type=Path, default=Path("outputs/so101"))
    args = parser.parse_args()
    for name in args.runs:
        all_episodes, all_one_try = {}, {}
        (task, training_seed, rooms), folder = RUNS[name], args.output_dir / name
        policy = args.policy or train(
            "local/so101",
            demonstrations(task, args.output_dir / "data" / task),
            folder / "run",
            *("--minutes=15", f"--seed={training_seed}"),
        )
        folder.mkdir(parents=True, exist_ok=True)
        usual, once = (load_policy(load_config(str(policy), flags)) for flags in ([], ["--max_retries=0"]))
        for room in rooms if args.rooms is None else args.rooms:
            seeds = list(range(args.seed, args.seed + (args.episodes or rooms.get(room, 100))))
            with SO101Env(task, None if room == AS_RECORDED else room) as env:
                episodes = play_all(usual, env, seeds, folder / f"{room}.json")
                retried = [seed for seed, episode in episodes.items() if episode.tries > 1]
                one_try = play_all(once, env, retried, folder / f"{room}_one_try.json")
            print(format_table([{"run": name, "room": room} | summary(episodes, one_try)]), flush=True)
            all_episodes |= {(room, seed): episode for seed, episode in episodes.items()}
            all_one_try |= {(room, seed): episode for seed, episode in one_try.items()}
        if all_episodes:
            print(format_table([{"run": name, "room": "all of these"} | summary(all_episodes, all_one_try)]))


if __name__ == "__main__":
    main()
