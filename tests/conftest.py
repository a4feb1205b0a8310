import gc
import logging
import os
import subprocess
import sys

# Set before LeRobot is imported, and inherited by the commands that tests start.
os.environ["HF_HUB_OFFLINE"] = "1"
os.environ["OMP_NUM_THREADS"] = "1"  # the tests run in parallel
os.environ["SDL_VIDEODRIVER"] = "dummy"

import pytest
import torch
from builders import (
    RECIPES,
    fetch_episode,
    record_dataset,
    run_command,
    train_flags,
    train_here,
    write_episodes,
)
from filelock import FileLock
from forks import GC_THRESHOLD, run_forked
from huggingface_hub import try_to_load_from_cache
from hypothesis import settings

from lerobot_adaflow.cli import main
from lerobot_adaflow.files.atomic import new_directory
from lerobot_adaflow.networks.trunk import REVISIONS

gc.set_threshold(GC_THRESHOLD)
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


def pytest_configure(config):
    """Fetch a timm model's weights once, so that the tests themselves run offline."""
    ((repo, revision),) = REVISIONS.items()
    is_there = isinstance(try_to_load_from_cache(repo, "model.safetensors", revision=revision), str)
    if hasattr(config, "workerinput") or is_there:
        return
    fetch = f"hub.hf_hub_download({repo!r}, name, revision={revision!r})"
    code = f"import huggingface_hub as hub\nfor name in ('config.json', 'model.safetensors'): {fetch}"
    subprocess.run([sys.executable, "-c", code], env=os.environ | {"HF_HUB_OFFLINE": "0"}, check=True)


@pytest.fixture(autouse=True)
def _seed():
    torch.manual_seed(0)


@pytest.fixture(autouse=True)
def _ordinary_priority():
    """Under root, the AV1 encoder leaves its caller at real-time priority, which starves other processes."""
    if sys.platform == "linux" and os.sched_getscheduler(0) == os.SCHED_FIFO:
        os.sched_setscheduler(0, os.SCHED_OTHER, os.sched_param(0))


class _Said(logging.Handler):
    def __init__(self):
        super().__init__()
        self.warnings, self.notes = [], []

    def emit(self, record):
        (self.warnings if record.levelno >= logging.WARNING else self.notes).append(record.getMessage())


@pytest.fixture
def said():
    """What the package logs. `caplog` would miss it: `lerobot-train` replaces the root logger's handlers."""
    logger, handler = logging.getLogger("lerobot_adaflow"), _Said()
    logger.setLevel(logging.INFO)
    logger.addHandler(handler)
    yield handler
    logger.removeHandler(handler)
    logger.setLevel(logging.NOTSET)


@pytest.fixture(scope="session")
def keypoint_dataset(tmp_path_factory):
    return record_dataset(tmp_path_factory.mktemp("data") / "keypoints", episodes=8)


@pytest.fixture(scope="session")
def camera_dataset(tmp_path_factory):
    return record_dataset(tmp_path_factory.mktemp("data") / "camera", camera="video")


@pytest.fixture(scope="session")
def build_once(tmp_path_factory, worker_id):
    """Lets the parallel workers share a folder that is slow to make."""
    own = tmp_path_factory.getbasetemp()
    shared = own if worker_id == "master" else own.parent

    def folder(name, build):
        with FileLock(shared / f"{name}.lock"):
            if not (shared / name).exists():
                with new_directory(shared / name) as scratch:
                    build(scratch / "output")  # lerobot-train refuses a folder that exists
        return shared / name / "output"

    return folder


@pytest.fixture(scope="session")
def keypoint_run(keypoint_dataset, build_once):
    """The output folder of a real `lerobot-train` run, with EMA, held-out episodes and a rollout."""

    def train(output):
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

    return build_once("keypoint_run", train)


@pytest.fixture(scope="session")
def checkpoint(keypoint_run):
    return keypoint_run / "checkpoints" / "last" / "pretrained_model"


@pytest.fixture(scope="session")
def errands_dataset(build_once):
    """Scripted demonstrations in the maze whose goal is told only by the task."""

    def collect(folder):
        errands = ["--env.type=maze", "--env.task=errands", "--dataset.num_episodes=24"]
        main(["collect", *errands, f"--output_dir={folder}/raw"])
        raw = ["--dataset.repo_id=local/test", f"--dataset.root={folder}/raw"]
        main(["cache", *raw, f"--output_dir={folder}/cache"])

    return build_once("errands", collect) / "cache"


@pytest.fixture(scope="session")
def errands_checkpoint(errands_dataset, build_once):
    """A policy that can run those errands, from one frame and with relative actions."""

    def train(output):
        train_here(
            f"--config_path={RECIPES / 'maze.yaml'}",
            *train_flags(errands_dataset, output, steps=700),
            *("--batch_size=64", "--policy.n_obs_steps=1", "--policy.rtc_training_max_delay=4"),
        )

    return build_once("errands_run", train) / "checkpoints" / "last" / "pretrained_model"


@pytest.fixture(scope="session")
def fetch_dataset(build_once):
    episodes = [fetch_episode(seed) for seed in range(40)]
    return build_once("fetch", lambda root: write_episodes(root, episodes, ["agent.x", "agent.y"], fps=10))


@pytest.fixture(scope="session")
def seeing_run(fetch_dataset, build_once):
    """The output folder of `lerobot-adaflow train`, with no policy flag."""

    def train(output):
        dataset = ["--dataset.repo_id=local/test", f"--dataset.root={fetch_dataset}"]
        printed = run_forked("lerobot-adaflow", "train", *dataset, f"--output_dir={output}", "--steps=300")
        (output / "printed.txt").write_text(printed)

    return build_once("seeing_run", train)


@pytest.fixture(scope="session")
def laptop_checkpoint(camera_dataset, build_once):
    """The averaged weights of laptop.yaml, from a cache of frames at half of their size."""

    def train(output):
        source = ["--dataset.repo_id=local/test", f"--dataset.root={camera_dataset}"]
        main(["cache", *source, "--resize_shape=[48,48]", f"--output_dir={output}/cache"])
        flags = train_flags(output / "cache", output / "run", steps=20)
        train_here(
            f"--config_path={RECIPES / 'laptop.yaml'}", *flags, "--policy.n_obs_steps=1", "--ema.type=power"
        )

    return build_once("laptop_run", train) / "run" / "checkpoints" / "last" / "pretrained_model_ema"
