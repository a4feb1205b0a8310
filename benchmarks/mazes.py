"""The paper's maze comparison on one of our mazes: record, train every method, and evaluate.

    python benchmarks/mazes.py <maze> [first seed]

It writes outputs/mazes/<maze>/, skips what is already trained there, and plot_mazes.py reads the result.
"""

import json
import sys
import time
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import maze_baselines  # noqa: F401
import torch
from lerobot.envs import make_env
from lerobot.scripts import lerobot_train

from lerobot_adaflow import cli
from lerobot_adaflow.envs.configs import MazeEnvConfig
from lerobot_adaflow.evaluation.checkpoints import load_config, load_policy
from lerobot_adaflow.evaluation.rollouts import evaluate

DEMONSTRATIONS, EPISODES = 120, 100
CONFIGS = Path(__file__).parent.parent / "configs"
RECIPE = f"--config_path={CONFIGS}/policy/maze.yaml"
BASELINE = ["--policy.type=maze_baseline", "--policy.mlp_dim=128", "--policy.optimizer_lr=4e-3"]
BASELINE += ["--policy.solver=euler", "--policy.num_inference_steps=1"]


class PathRecorder:
    """Stands in for a preprocessor, and keeps the positions that pass through it."""

    def __init__(self, preprocessor: Any) -> None:
        self.preprocessor, self.positions = preprocessor, []

    def __getattr__(self, name: str) -> Any:
        return getattr(self.preprocessor, name)

    def __call__(self, observation: dict[str, Any]) -> dict[str, Any]:
        if len(observation["observation.state"]) == EPISODES:
            self.positions.append(observation["observation.state"])
        return self.preprocessor(observation)


def checkpoint(out: Path, name: str) -> str:
    return f"{out}/{name}/checkpoints/last/pretrained_model"


def train_all(out: Path, maze: str) -> None:
    if not (out / "cache").exists():
        env = ["--env.type=maze", f"--env.task={maze}"]
        cli.main(["collect", *env, f"--dataset.num_episodes={DEMONSTRATIONS}", f"--output_dir={out}/dataset"])
        cli.main(
            [
                "cache",
                "--dataset.repo_id=local/maze",
                f"--dataset.root={out}/dataset",
                f"--output_dir={out}/cache",
            ]
        )
    # Step counts are set so that each method, with both of its stages, takes about the same time.
    runs = {
        "joint": [RECIPE],
        "squared": [RECIPE, "--policy.huber_delta=null"],
        "velocity": [RECIPE, "--policy.training_stage=velocity", "--steps=2700"],
        "variance": [
            f"--policy.path={checkpoint(out, 'velocity')}",
            "--policy.training_stage=variance",
            "--steps=800",
        ],
        "cloning": [*BASELINE, "--steps=3500"],
        "reflow": [*BASELINE, f"--policy.teacher={checkpoint(out, 'velocity')}", "--steps=600"],
        "diffusion": [f"--config_path={CONFIGS}/baselines/diffusion_maze.yaml"],
    }
    common = ["--dataset.repo_id=local/maze", f"--dataset.root={out}/cache", "--num_workers=0"]
    common += ["--policy.push_to_hub=false", "--trackio.enable=false"]
    for name, flags in runs.items():
        if not (out / name).exists():
            batch = [] if name == "diffusion" else ["--batch_size=128"]
            sys.argv, start = (
                ["lerobot-train", *flags, *common, *batch, f"--output_dir={out / name}"],
                time.process_time(),
            )
            lerobot_train.main()
            (out / name / "cpu_seconds.txt").write_text(f"{time.process_time() - start:.0f}")


def evaluate_all(out: Path, maze: str, seeds: range) -> None:
    fitted_eta = load_policy(load_config(checkpoint(out, "joint"))).policy.model.budget.eta.item()
    rows = {
        "AdaFlow": ("joint", []),
        "AdaFlow, half the eta": ("joint", [f"--eta={fitted_eta / 2}"]),
        **{f"Euler, {n}": ("joint", ["--solver=euler", f"--num_inference_steps={n}"]) for n in (1, 5)},
        "AdaFlow, squared error": ("squared", []),
        "AdaFlow, two stages": ("variance", []),
        **{f"diffusion, {n}": ("diffusion", [f"--num_inference_steps={n}"]) for n in (1, 5, 20)},
        "behaviour cloning": ("cloning", []),
        "reflow": ("reflow", []),
    }
    config, results = MazeEnvConfig(task=maze), []
    env = make_env(config, EPISODES)[maze][0]
    for name, (run, overrides) in rows.items():
        loaded = load_policy(load_config(checkpoint(out, run), overrides))
        recorder = PathRecorder(loaded.preprocessor)
        result = evaluate(name, replace(loaded, preprocessor=recorder), config, [env], seeds)
        print(f"| {maze} | {name} | {result.success:.2f} | {result.mean_nfe:.2f} |")
        results.append(asdict(result) | {"paths": torch.stack(recorder.positions, dim=1).tolist()})
    (out / "results.json").write_text(json.dumps(results))


if __name__ == "__main__":
    maze, first_seed = sys.argv[1], int(sys.argv[2]) if len(sys.argv) > 2 else 100000
    out = Path("outputs/mazes", maze)
    train_all(out, maze)
    evaluate_all(out, maze, range(first_seed, first_seed + EPISODES))
