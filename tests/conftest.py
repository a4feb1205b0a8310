import gc
import os

# Set before LeRobot is imported, and inherited by the commands that tests start.
os.environ["HF_HUB_OFFLINE"] = "1"
os.environ["OMP_NUM_THREADS"] = "1"  # the tests run in parallel
os.environ["SDL_VIDEODRIVER"] = "dummy"

import pytest
import torch
from builders import RECIPES, record_dataset, run_command, train_flags, train_here
from hypothesis import settings

from lerobot_adaflow.cli import main

gc.set_threshold(50_000)  # torch and LeRobot hold so many objects that frequent collections are slow
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def _seed():
    torch.manual_seed(0)


@pytest.fixture(scope="session")
def keypoint_dataset(tmp_path_factory):
    return record_dataset(tmp_path_factory.mktemp("data") / "keypoints", episodes=8)


@pytest.fixture(scope="session")
def camera_dataset(tmp_path_factory):
    return record_dataset(tmp_path_factory.mktemp("data") / "camera", camera="video")


@pytest.fixture(scope="session")
def keypoint_run(keypoint_dataset, tmp_path_factory):
    """The output folder of a real `lerobot-train` run, with EMA, held-out episodes and a rollout."""
    output = tmp_path_factory.mktemp("runs") / "keypoints"
    log = run_command(
        "lerobot-train",
        *train_flags(keypoint_dataset, output, steps=60),
        *("--policy.type=adaflow", "--policy.mlp_dim=32", "--policy.mlp_blocks=1"),
        *("--policy.scheduler_warmup_steps=5", "--ema.type=power", "--save_freq=30", "--log_freq=30"),
        *("--dataset.eval_split=0.25", "--eval_steps=60"),
        *("--env.type=pusht_keypoints", "--env.episode_length=5", "--env_eval_freq=60"),
        *("--eval.n_episodes=1", "--eval.batch_size=1"),
    )
    (output / "log.txt").write_text(log)
    return output


@pytest.fixture(scope="session")
def checkpoint(keypoint_run):
    return keypoint_run / "checkpoints" / "last" / "pretrained_model"


@pytest.fixture(scope="session")
def errands_dataset(tmp_path_factory):
    """Scripted demonstrations in the maze whose goal is told only by the task."""
    folder = tmp_path_factory.mktemp("errands")
    main(
        [
            "collect",
            "--env.type=maze",
            "--env.task=errands",
            "--dataset.num_episodes=24",
            f"--output_dir={folder}/raw",
        ]
    )
    main(
        [
            "cache",
            "--dataset.repo_id=local/test",
            f"--dataset.root={folder}/raw",
            f"--output_dir={folder}/cache",
        ]
    )
    return folder / "cache"


@pytest.fixture(scope="session")
def errands_checkpoint(errands_dataset, tmp_path_factory):
    """A policy that can run those errands, from one frame and with relative actions."""
    flags = train_flags(errands_dataset, tmp_path_factory.mktemp("runs") / "errands", steps=700)
    return train_here(
        f"--config_path={RECIPES / 'maze.yaml'}",
        *flags,
        "--batch_size=64",
        "--policy.n_obs_steps=1",
        "--policy.rtc_training_max_delay=4",
    )
