"""The verdict on a policy that cannot see the cube, as its cameras draw only the arm, the table and the disc.

    MUJOCO_GL=egl OMP_NUM_THREADS=1 python -m benchmarks.so101.undrawn

The results are in docs/results/improving.md.
"""

import argparse
import itertools
import json
from pathlib import Path

from lerobot_adaflow.envs.so101.demonstrator import demonstrate
from lerobot_adaflow.envs.so101.environment import SO101Env

from ..commands import train
from .__main__ import demonstrations
from .recording import recorded, write_episodes

_DEMONSTRATIONS = 50


def demonstration(env: SO101Env, seed: int) -> list[dict] | None:
    env.reset(seed=seed)
    return recorded(env, demonstrate(env.table))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--seeds", nargs="+", type=int, default=[1000, 2000])
    parser.add_argument("--minutes", type=float, default=4)
    parser.add_argument("--output_dir", type=Path, default=Path("outputs/so101"))
    args = parser.parse_args()
    if not (data := args.output_dir / "data" / "undrawn").exists():
        like = demonstrations("cube", data.with_name("cube"))
        with SO101Env() as env:
            env.cameras.hide_object()
            episodes = filter(None, (demonstration(env, seed) for seed in itertools.count(1)))
            write_episodes(itertools.islice(episodes, _DEMONSTRATIONS), like, data)
    for seed in args.seeds:
        folder = args.output_dir / f"undrawn_{args.minutes:g}_minutes_{seed}"
        train("local/so101", data, folder, f"--minutes={args.minutes}", f"--seed={seed}")
        print("RESULT", folder.name, json.loads((folder / "inspect/inspect.json").read_text())["cameras"])


if __name__ == "__main__":
    main()
