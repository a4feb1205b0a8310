"""The bare defaults on ALOHA from state, scripted with pauses and a hand that shakes or drifts.

    OMP_NUM_THREADS=1 python -m benchmarks.tremor

Run it again after a stop, and it goes on. `--delay=3` adds real-time chunking with plans 3 ticks late.
"""

import argparse
import itertools
import json
from pathlib import Path
from typing import Any

from lerobot.envs import close_envs, make_env, make_env_config
from lerobot.policies.rtc.configuration_rtc import RTCConfig

from lerobot_adaflow import cli
from lerobot_adaflow.data.writer import write_cache
from lerobot_adaflow.evaluation.checkpoints import load_adaflow, load_config
from lerobot_adaflow.files.atomic import new_directory
from lerobot_adaflow.reports.tables import format_table

from . import chunk_boundaries
from .people import runs
from .people.datasets import REPO_ID

_DEMONSTRATIONS = ["--env.type=aloha_state", "--dataset.num_episodes=60"]
_PAUSES = ["--idle_start_s=[0.5,3]", "--hesitations=3"]


def train(folder: Path, time_s: float, tremor: float, updates: int) -> None:
    if not (folder / "cache").exists():
        if not (folder / "dataset").exists():
            hand = [f"--tremor={tremor}", f"--tremor_time_s={time_s}"]
            cli.main(["collect", *_DEMONSTRATIONS, *_PAUSES, *hand, f"--output_dir={folder / 'dataset'}"])
        write_cache(REPO_ID, folder / "dataset", folder / "cache")
    runs.train(folder / "adaflow", folder / "cache", ["--policy.type=adaflow", "--batch_size=128"], updates)


def measure(run: Path, delay: int, env: Any, seeds: range) -> str:
    config = make_env_config("aloha_state")
    if not delay:
        result = runs.measure(run, [], config, [env], seeds)
        return "{:.0%} ({:.0%} to {:.0%})".format(result["success"], *result["success_ci95"])
    loaded = load_adaflow(load_config(str(run / runs.CHECKPOINT)))
    period = loaded.policy.config.n_action_steps
    planner = chunk_boundaries.LatePlanner(loaded.policy, period, delay, RTCConfig())
    return chunk_boundaries.measure(loaded, planner, env, config, seeds)["success"]


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--tremor_time_s", nargs="+", type=float, default=[0.03, 0.2, 1])
    parser.add_argument("--tremor", nargs="+", type=float, default=[0.001, 0.01])
    parser.add_argument("--delay", type=int, default=0)
    parser.add_argument("--updates", type=int, default=4000)
    parser.add_argument("--episodes", type=int, default=100)
    parser.add_argument("--seed", type=int, default=100000, help="of the first episode")
    parser.add_argument("--output_dir", type=Path, default=Path("outputs/tremor"))
    args = parser.parse_args(argv)

    suites = make_env(make_env_config("aloha_state"), args.episodes)
    (env,) = next(iter(suites.values())).values()
    seeds, rows = range(args.seed, args.seed + args.episodes), []
    for time_s, tremor in itertools.product(args.tremor_time_s, args.tremor):
        folder = args.output_dir / f"{time_s:g}s_{tremor:g}rad"
        train(folder, time_s, tremor, args.updates)
        row = {"correlation time": f"{time_s:g} s", "tremor": f"{tremor:g} rad"}
        for delay in sorted({0, args.delay}):
            result = folder / "results" / f"delay_{delay}_seed_{args.seed}_episodes_{args.episodes}"
            if not result.exists():
                with new_directory(result) as scratch:
                    success = measure(folder / "adaflow", delay, env, seeds)
                    (scratch / "success.json").write_text(json.dumps(success))
            row[f"{delay} ticks late" if delay else "success"] = json.loads(
                (result / "success.json").read_text()
            )
        rows.append(row)
        print("RESULT", row, flush=True)
    close_envs(suites)
    print(format_table(rows))


if __name__ == "__main__":
    main()
