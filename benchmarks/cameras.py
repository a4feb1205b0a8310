"""ALOHA's transfer-cube from a camera: the default, laptop.yaml and its parts, ACT and diffusion.

    MUJOCO_GL=egl OMP_NUM_THREADS=1 python -m benchmarks.cameras

Run it again after a stop, and it goes on. The results are in docs/results/cameras.md.
"""

import argparse
import json
from contextlib import nullcontext
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np
import torch
from gymnasium.wrappers import TimeLimit
from lerobot.envs import close_envs, make_env

from lerobot_adaflow.data.writer import write_cache
from lerobot_adaflow.envs.aloha_camera import AlohaCameraEnv
from lerobot_adaflow.evaluation.checkpoints import load_config
from lerobot_adaflow.files.atomic import new_directory
from lerobot_adaflow.networks import keypoints

from . import commands
from .people import runs
from .people.datasets import REPO_ID
from .people.simulators import SimulatorConfig

_CONFIGS = Path(__file__).parents[1] / "configs"
_COLLECT = [
    "--env.type=aloha_camera",
    "--dataset.num_episodes=50",
    "--idle_start_s=[0.5,2]",
    "--hesitations=2",
]
_MINUTES = {"default": 5}  # of the runs that `lerobot-adaflow train` makes
_LAPTOP = f"--config_path={_CONFIGS}/policy/laptop.yaml"
_EXACT_JOINTS = [  # what 200 episodes or more get
    "--policy.state_shift=0.016",
    "--policy.observation_noise=0.002",
    "--policy.whiten_observations=true",
]
# Each run's flags and updates. With none, it trains for as long as `laptop` did.
_RUNS = {
    "laptop": ([_LAPTOP, "--seed=1000"], 6000),
    "laptop_2": ([_LAPTOP, "--seed=2000"], 6000),
    "act": ([f"--config_path={_CONFIGS}/baselines/act_camera.yaml"], 0),
    "diffusion": ([f"--config_path={_CONFIGS}/baselines/diffusion_camera.yaml"], 0),
    "exact_joints": ([_LAPTOP, "--seed=1000", *_EXACT_JOINTS], 6000),
    "no_whitening": ([_LAPTOP, "--seed=1000"], 6000),
    "no_jitter": ([_LAPTOP, "--seed=1000"], 6000),
}


def _scale_each_channel(whitener: keypoints.ColourWhitener, pixels: torch.Tensor) -> None:
    whitener.moments.update(pixels[:, :: pixels.shape[1] // 16].flatten(0, 1))
    whitener.transform.copy_(whitener.moments.covariance.diag().rsqrt().diag())


# These parts have no flag. Both act in training alone, so the checkpoints load as any other.
WITHOUT = {
    "no_whitening": patch.object(keypoints.ColourWhitener, "_fit", _scale_each_channel),
    "no_jitter": patch.object(keypoints, "_COLOUR_JITTER", 0),
}


@dataclass(frozen=True)
class Row:
    run: str
    episodes: int = 100
    gains: tuple[float, ...] = (1, 1, 1)
    overrides: tuple[str, ...] = ()


_WARMER_LIGHT = (1.1, 1.0, 0.9)
_ROWS = {name: Row(name) for name in (*_MINUTES, *_RUNS)} | {
    "laptop": Row("laptop", 300),
    "laptop_cast": Row("laptop", gains=_WARMER_LIGHT),
    "no_jitter_cast": Row("no_jitter", gains=_WARMER_LIGHT),
    "low_threshold": Row("laptop", overrides=("--fork_threshold=0.2",)),
}


class SparinglyDrawn(AlohaCameraEnv):
    """Draws only the frames that a policy's plans read, which gives the same episodes ten times as fast."""

    def __init__(self, ticks_a_plan: int, frames_a_plan: int, gains: tuple[float, ...] = (1, 1, 1)) -> None:
        super().__init__()
        self._ticks_a_plan, self._frames_a_plan, self._gains = ticks_a_plan, frames_a_plan, gains

    def _format_raw_obs(self, raw_obs: dict[str, np.ndarray]) -> dict[str, Any]:
        tick = round(self._env.physics.time() / self._env.control_timestep())
        if -tick % self._ticks_a_plan < self._frames_a_plan:
            self._picture = (self.render() * np.array(self._gains)).clip(max=255).astype(np.uint8)
        return {"agent_pos": raw_obs["agent_pos"], "pixels": {"top": self._picture}}


def demonstrations(folder: Path) -> Path:
    if not folder.exists():
        commands.command("collect", *_COLLECT, f"--output_dir={folder}")
    return folder


def measure(run: Path, row: Row, first_seed: int) -> dict[str, Any]:
    policy = load_config(str(run / runs.CHECKPOINT), row.overrides)
    frames = policy.n_obs_steps if getattr(policy, "sees_earlier_pictures", True) else 1
    make = partial(SparinglyDrawn, policy.n_action_steps, frames, row.gains)
    config = SimulatorConfig(fps=50, make=lambda: TimeLimit(make(), 400))
    suites = make_env(config, 10)
    envs = [env for suite in suites.values() for env in suite.values()]
    seeds = range(first_seed, first_seed + row.episodes)
    result = runs.measure(run, list(row.overrides), config, envs, seeds)
    close_envs(suites)
    return result


def train(run: str, folder: Path) -> dict[str, Any]:
    """Returns the budget used."""
    if minutes := _MINUTES.get(run):
        commands.train(REPO_ID, folder / "dataset", folder / run / "run", f"--minutes={minutes}")
        return {"updates": commands.run_record(folder / run / "run")["updates"], "seconds": 60 * minutes}
    if not (cache := folder / "cache").exists():
        write_cache(REPO_ID, folder / "dataset", cache)
    flags, updates = _RUNS[run]
    seconds = 0 if updates else runs.train(folder / "laptop", cache, *_RUNS["laptop"])["seconds"]
    with WITHOUT.get(run, nullcontext()):
        return runs.train(folder / run, cache, flags, updates, seconds)


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--rows", nargs="+", choices=_ROWS, default=list(_ROWS))
    parser.add_argument("--seed", type=int, default=100000, help="of the first episode")
    parser.add_argument("--output_dir", type=Path, default=Path("outputs/cameras"))
    args = parser.parse_args(argv)
    folder = args.output_dir
    demonstrations(folder / "dataset")

    for name in args.rows:
        run = _ROWS[name].run
        if not (folder / "results" / name).exists():
            budget = train(run, folder)
            result = measure(folder / run, _ROWS[name], args.seed)
            with new_directory(folder / "results" / name) as scratch:
                (scratch / "result.json").write_text(json.dumps(result | budget))
        print("RESULT", name, (folder / "results" / name / "result.json").read_text(), flush=True)


if __name__ == "__main__":
    main()
