"""Training with `lerobot-train` for a measured time, and evaluating. Finished work is kept and skipped."""

import json
import sys
import tempfile
import time
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

from lerobot.envs import EnvConfig
from lerobot.scripts import lerobot_train
from lerobot.utils.constants import OBS_ENV_STATE, OBS_STATE
from torch.optim.optimizer import register_optimizer_step_post_hook

from lerobot_adaflow.evaluation.checkpoints import LoadedPolicy, load_config, load_policy
from lerobot_adaflow.evaluation.rollouts import evaluate
from lerobot_adaflow.files.atomic import new_directory

from .datasets import REPO_ID

BASELINES = Path(__file__).parents[2] / "configs" / "baselines"
_PROBE_UPDATES = 100
CHECKPOINT = "run/checkpoints/last/pretrained_model"


def train(
    folder: Path, cache: Path, flags: list[str], updates: int = 0, seconds: float = 0
) -> dict[str, Any]:
    """Train for `updates`, or for as many as a short trial says fit in `seconds`. Returns the budget used."""
    if not folder.exists():
        if not updates:
            with tempfile.TemporaryDirectory() as trial:
                updates = round(
                    seconds / _seconds_an_update(Path(trial, "run"), cache, flags, _PROBE_UPDATES)
                )
        with new_directory(folder) as scratch:
            spent = updates * _seconds_an_update(scratch / "run", cache, flags, updates)
            (scratch / "budget.json").write_text(json.dumps({"updates": updates, "seconds": round(spent, 1)}))
    return json.loads((folder / "budget.json").read_text())


def _seconds_an_update(output: Path, cache: Path, flags: list[str], updates: int) -> float:
    """Of this process's own CPU time, which leaves out other jobs."""
    times: list[float] = []
    sys.argv = ["lerobot-train", *flags, f"--dataset.repo_id={REPO_ID}", f"--dataset.root={cache}"]
    sys.argv += [f"--steps={updates}", f"--output_dir={output}", "--num_workers=0", "--log_freq=1000"]
    sys.argv += ["--policy.device=cpu", "--policy.push_to_hub=false", "--trackio.enable=false"]
    with register_optimizer_step_post_hook(lambda *_: times.append(time.process_time())):
        lerobot_train.main()
    warm = times[min(10, len(times) - 2) :]
    return (warm[-1] - warm[0]) / (len(warm) - 1)


def peer_flags(peer: str, ours: Path) -> list[str]:
    """A peer plans as far ahead as the AdaFlow run `ours` does, and runs half of it."""
    config = json.loads((ours / CHECKPOINT / "config.json").read_text())
    length, joints = config["chunk_size"], config["output_features"]["action"]["shape"][0]
    if peer == "act_long":  # ACT's own lengths, with which it runs through a pause
        return [
            f"--config_path={BASELINES}/act.yaml",
            "--policy.chunk_size=100",
            "--policy.n_action_steps=100",
        ]
    flags = [f"--config_path={BASELINES / peer}.yaml", f"--policy.n_action_steps={length // 2}"]
    if peer == "act":
        return [*flags, f"--policy.chunk_size={length}"]
    # The U-Net's first width must carry every joint.
    return [*flags, f"--policy.horizon={length}", *["--policy.down_dims=[64,128]"] * (joints > 8)]


class _StateAsScene:
    """A preprocessor for a peer that was given the robot's state as the environment's too."""

    def __init__(self, preprocessor: Any) -> None:
        self._preprocessor, self.reset = preprocessor, preprocessor.reset
        self.steps = preprocessor.steps

    def __call__(self, observation: dict[str, Any]) -> dict[str, Any]:
        return self._preprocessor({OBS_ENV_STATE: observation[OBS_STATE]} | observation)


def euler(steps: int) -> list[str]:
    return ["--solver=euler", f"--num_inference_steps={steps}"]


def load(run: Path, overrides: list[str]) -> LoadedPolicy:
    """With its averaged weights, if it kept any."""
    averaged = run / f"{CHECKPOINT}_ema"
    return load_policy(load_config(str(averaged if averaged.exists() else run / CHECKPOINT), overrides))


def measure(
    run: Path, overrides: list[str], config: EnvConfig, envs: list[Any], seeds: range
) -> dict[str, Any]:
    return measure_loaded(load(run, overrides), config, envs, seeds)


def measure_loaded(loaded: LoadedPolicy, config: EnvConfig, envs: list[Any], seeds: range) -> dict[str, Any]:
    loaded = replace(loaded, preprocessor=_StateAsScene(loaded.preprocessor))
    result = asdict(evaluate("", loaded, config, envs, seeds, timing_seconds=0))
    kept = ("success", "success_ci95", "score", "mean_nfe", "n_episodes", "routes", "route_entropy")
    return {key: result[key] for key in kept} | {"first_seed": seeds[0]}
