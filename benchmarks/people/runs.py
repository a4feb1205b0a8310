"""Training with `lerobot-train` for a measured time, and evaluating. Finished work is kept and skipped."""

import json
import shutil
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
from lerobot_adaflow.files.atomic import replace_text

from .datasets import REPO_ID

BASELINES = Path(__file__).parents[2] / "configs" / "baselines"
_PROBE_UPDATES, _SAVE_EVERY = 100, 5000
CHECKPOINT = "run/checkpoints/last/pretrained_model"


def train(
    folder: Path, cache: Path, flags: list[str], updates: int = 0, seconds: float = 0
) -> dict[str, Any]:
    """Train for `updates`, or for as many as a short trial says fit in `seconds`. Returns the budget used.

    A stopped run goes on from its last checkpoint, and all of it is charged at the speed of the rest.
    """
    budget, stopped = folder / "budget.json", folder / CHECKPOINT / "train_config.json"
    if not budget.exists():
        if stopped.exists():
            updates = json.loads(stopped.read_text())["steps"]
            each = _seconds_an_update(["--resume=true", f"--config_path={stopped}"]) or _trial(cache, flags)
        else:
            shutil.rmtree(folder / "run", ignore_errors=True)  # stopped before its first checkpoint
            updates = updates or round(seconds / _trial(cache, flags))
            each = _seconds_an_update(_new_run(folder / "run", cache, flags, updates))
        replace_text(budget, json.dumps({"updates": updates, "seconds": round(updates * each, 1)}))
    return json.loads(budget.read_text())


def _trial(cache: Path, flags: list[str]) -> float:
    with tempfile.TemporaryDirectory() as scratch:
        return _seconds_an_update(_new_run(Path(scratch, "run"), cache, flags, _PROBE_UPDATES))


def _new_run(output: Path, cache: Path, flags: list[str], updates: int) -> list[str]:
    return [
        *(*flags, f"--dataset.repo_id={REPO_ID}", f"--dataset.root={cache}", f"--output_dir={output}"),
        *(f"--steps={updates}", f"--save_freq={_SAVE_EVERY}", "--num_workers=0", "--log_freq=1000"),
        *("--policy.device=cpu", "--policy.push_to_hub=false", "--trackio.enable=false"),
    ]


def _seconds_an_update(arguments: list[str]) -> float:
    """Of this process's own CPU time, which leaves out other jobs. 0 if there were too few to time."""
    times: list[float] = []
    sys.argv = ["lerobot-train", *arguments]
    with register_optimizer_step_post_hook(lambda *_: times.append(time.process_time())):
        lerobot_train.main()
    if len(times) < 2:
        return 0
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
