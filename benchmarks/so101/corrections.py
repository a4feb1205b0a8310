"""From 25 demonstrations: 15 scripted corrections of the policy's failures, against 15 more demonstrations.

    MUJOCO_GL=egl OMP_NUM_THREADS=1 python -m benchmarks.so101.corrections

Run it again after a stop, and it goes on. The results are in docs/results/improving.md.
"""

import argparse
import itertools
import json
from pathlib import Path

import numpy as np
from lerobot.datasets import LeRobotDatasetMetadata

from lerobot_adaflow.data.roles import INTERVENTION
from lerobot_adaflow.envs.so101.config import FPS
from lerobot_adaflow.envs.so101.demonstrator import take_over
from lerobot_adaflow.envs.so101.environment import SO101Env
from lerobot_adaflow.evaluation.checkpoints import LoadedPolicy, load_config, load_policy
from lerobot_adaflow.files.atomic import replace_text

from ..commands import rate, train
from .__main__ import demonstrations
from .episodes import first_tries, first_try, play
from .recording import recorded, write_episodes

_DEMONSTRATIONS, _MORE = 25, 15
_FIRST_SEED = 2000  # neither a demonstration's nor an evaluation's
_LOW_METRES, _PATIENCE_SECONDS = 0.035, 5


def correction(loaded: LoadedPolicy, env: SO101Env, seed: int) -> list[dict] | None:
    """The demonstrator takes over a failing try as the hand comes down. None if there is none."""
    table = env.table
    if first_try(loaded, env, seed):
        return None
    play(
        loaded,
        env,
        seed,
        lambda tick: (table.hand[2] < _LOW_METRES and tick > FPS) or tick > _PATIENCE_SECONDS * FPS,
    )
    return recorded(env, take_over(table), **{INTERVENTION: np.array([True])})


def record_corrections(policy: Path, like: Path, folder: Path) -> None:
    """Each as an episode of its own, as LeRobot's DAgger strategy does by default."""
    loaded, column = load_policy(load_config(str(policy))), {"dtype": "bool", "shape": (1,), "names": None}
    with SO101Env() as env:
        episodes = filter(None, (correction(loaded, env, seed) for seed in itertools.count(_FIRST_SEED)))
        write_episodes(itertools.islice(episodes, _MORE), like, folder, **{INTERVENTION: column})


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--minutes", type=float, default=3, help="of each training")
    parser.add_argument("--seed", type=int, default=100000, help="of the first episode")
    parser.add_argument("--episodes", type=int, default=100)
    parser.add_argument("--output_dir", type=Path, default=Path("outputs/so101"))
    args = parser.parse_args()
    root, shown = args.output_dir, list(range(_DEMONSTRATIONS))
    data, fixes = demonstrations("cube", root / "data" / "cube"), root / "data" / "fixes"

    def measure(name: str, episodes: list[int], *flags: str) -> Path:
        folder = root / f"{name}_{args.minutes:g}_minutes"
        policy = train(
            "local/so101",
            data,
            folder / "run",
            f"--minutes={args.minutes}",
            f"--dataset.episodes={episodes}",
            *flags,
        )
        if not (result := folder / f"{args.episodes}_episodes.json").exists():
            replace_text(result, json.dumps(first_tries(policy, range(args.seed, args.seed + args.episodes))))
        print("RESULT", name, rate(json.loads(result.read_text()), args.episodes), flush=True)
        return policy

    first = measure(f"{_DEMONSTRATIONS}_demonstrations", shown)
    if not fixes.exists():
        record_corrections(first, data, fixes)
    metas = [LeRobotDatasetMetadata("local/so101", own) for own in (data, fixes)]
    corrected = list(range(metas[0].total_episodes, metas[0].total_episodes + _MORE))
    measure("corrected", shown + corrected, "--dataset.repo_id=local/fixes", f"--dataset.root={fixes}")
    measure(f"{_DEMONSTRATIONS + _MORE}_demonstrations", list(range(_DEMONSTRATIONS + _MORE)))
    frames = sum(metas[0].episodes["length"][_DEMONSTRATIONS : _DEMONSTRATIONS + _MORE])
    print(f"Corrections: {metas[1].total_frames / FPS:.0f} s. Further demonstrations: {frames / FPS:.0f} s.")


if __name__ == "__main__":
    main()
