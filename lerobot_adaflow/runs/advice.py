"""What to do with a new policy: how to run it, and how to better it."""

import json
from pathlib import Path

import torch
from lerobot.configs.train import TrainPipelineConfig

from ..checks.robot import rtc_flags
from ..envs.demonstrations import scripted_task
from ..evaluation.checkpoints import load_config, load_policy
from ..evaluation.timing import time_calls
from ..files.shell import pasteable
from .preparation import Preparation

# The rest of a tick is for the cameras and the servos.
_PLANNING_SHARE = 0.75
_NEARLY_ALL_UPDATES = 0.75
NEXT_STEPS = {
    "minutes": "It was still learning. If the arm fails, train for more --minutes first.",
    "demonstrations": "It has learned what these episodes teach, and more passes would not help. If the arm "
    "fails, record more demonstrations or corrections.",
}


def next_step(updates: int, most_updates: int) -> str:
    """The error on held-out episodes is no guide: it is twice the trained ones' while success still rises."""
    return "minutes" if updates < _NEARLY_ALL_UPDATES * most_updates else "demonstrations"


def run_command(policy: Path, preparation: Preparation, cfg: TrainPipelineConfig) -> str:
    config, robot = preparation.config, preparation.source.meta.robot_type or ""
    flags = [f"--policy.path={policy}"]
    # LeRobot's commands overwrite the checkpoint's own map with their flag.
    flags += [f"--rename_map={json.dumps(cfg.rename_map)}"] if cfg.rename_map else []
    simulator = robot.removeprefix("scripted_") if robot.startswith("scripted_") else None
    env = cfg.env.type if cfg.env else simulator
    env_task = cfg.env.task if cfg.env else scripted_task(preparation.source.root)
    if env not in (None, "so101"):
        command = pasteable("lerobot-eval", *flags, f"--env.type={env}")
        return f"{command} {pasteable(f'--env.task={env_task}') if env_task else '--env.task=<its task>'}"

    flags += [f"--task={preparation.usual_task}", f"--fps={config.fps:g}"]
    can_chunk = config.temporal_ensemble_coeff is None and (config.n_obs_steps == 1 or config.history_dropout)
    if can_chunk and _plan_seconds(policy) > _PLANNING_SHARE / config.fps:
        flags += rtc_flags(config.fps, config.chunk_size, config.n_action_steps)
    if env:
        flags += ["--robot.type=sim", f"--robot.env.type={env}", f"--robot.env.task={env_task or 'cube'}"]
    return pasteable("lerobot-rollout", *flags) + (
        "" if env else " <the --robot.* flags that you recorded with>"
    )


@torch.inference_mode()
def _plan_seconds(checkpoint: Path) -> float:
    """On this machine, from frames of the recorded size."""
    policy = load_policy(load_config(str(checkpoint))).policy
    frame = {key: frames[:, 0] for key, frames in policy.model.blank_history().items()}
    frame["task"] = (policy.config.tasks or [""])[0]
    return time_calls(lambda: policy.sample_actions(frame).actions.cpu(), seconds=0.3).median_ms / 1000
