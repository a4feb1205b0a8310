"""Every way into LeRobot's training gives the same settings and checks. These run LeRobot's own code."""

import json
import runpy
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from builders import ENV, REPO, STATE, arm_episode, load, train_flags, train_here, write_episodes
from lerobot.configs.default import DatasetConfig
from lerobot.configs.train import TrainPipelineConfig
from lerobot.scripts import lerobot_train
from safetensors.numpy import load_file

from lerobot_adaflow import AdaFlowConfig, AdaFlowPolicy
from lerobot_adaflow.host import caller

pytestmark = pytest.mark.slow

NEW = "--policy.type=adaflow"


class Stopped(Exception):
    pass


def stored(checkpoint, name="config.json"):
    return json.loads((checkpoint / name).read_text())


@pytest.fixture(scope="module")
def two_tasks(tmp_path_factory):
    tasks = ["Push it left.", "Push it left.", "Push it right."]
    episodes = [arm_episode(seed, task=task) for seed, task in enumerate(tasks)]
    episodes[2][STATE][:, 0] += 500
    return write_episodes(tmp_path_factory.mktemp("data") / "two_tasks", episodes, fps=50)


def python_config(root, output, **options):
    policy = AdaFlowConfig(device="cpu", push_to_hub=False)
    dataset = DatasetConfig("local/test", root=str(root), **options)
    cfg = TrainPipelineConfig(dataset, policy=policy, output_dir=output, num_workers=0, save_freq=1)
    cfg.trackio.enable = False
    return cfg


@pytest.mark.filterwarnings("ignore:.*found in sys.modules")
def test_four_ways_to_start_a_run_of_the_default_size_give_the_same_settings(
    two_tasks, tmp_path, monkeypatch, said
):
    def stop_once_saved(policy):
        if (tmp_path / way / "checkpoints").exists():
            raise Stopped

    monkeypatch.setattr(AdaFlowPolicy, "update", stop_once_saved)
    script, found = Path(sys.executable).with_name("lerobot-train"), []
    for way in ("script", "module", "call", "file"):
        sized = ("--steps", "--batch_size")
        flags = [
            NEW,
            "--save_freq=1",
            *(f for f in train_flags(two_tasks, tmp_path / way) if not f.startswith(sized)),
        ]
        if way == "file":
            file = {
                "dataset": {"repo_id": "local/test", "root": str(two_tasks)},
                "trackio": {"enable": False},
            }
            file |= {"policy": {"type": "adaflow", "device": "cpu", "push_to_hub": False}, "save_freq": 1}
            (tmp_path / "run.yaml").write_text(
                json.dumps(file | {"num_workers": 0, "output_dir": str(tmp_path / way)})
            )
            flags = [f"--config_path={tmp_path / 'run.yaml'}"]
        monkeypatch.setattr(sys, "argv", ["program.py", *([] if way == "call" else flags)])
        with pytest.raises(Stopped):
            if way == "call":
                lerobot_train.train(python_config(two_tasks, tmp_path / way))
            elif way == "module":
                runpy.run_module(lerobot_train.__name__, run_name="__main__", alter_sys=True)
            else:
                runpy.run_path(str(script), run_name="__main__")
        run = stored(tmp_path / way / "checkpoints/last/pretrained_model", "train_config.json")
        found.append(
            {name: run[name] for name in ("policy", "optimizer", "scheduler", "steps", "batch_size")}
        )
    assert found == [found[0]] * 4
    policy, optimizer = found[0]["policy"], found[0]["optimizer"]
    assert (found[0]["steps"], policy["chunk_size"], policy["n_action_steps"], policy["fps"]) == (
        100_000,
        32,
        16,
        50,
    )
    assert optimizer["lr"] == policy["optimizer_lr"] == policy["derived"]["optimizer_lr"] == 5e-4
    assert optimizer["betas"] == policy["optimizer_betas"] == [0.99375, 0.999375]
    logged = ("chunk_size=32", "n_action_steps=16", "lr=0.0005")
    assert sum(all(setting in note for setting in logged) for note in said.notes) == 4


def test_a_python_call_is_told_of_a_missing_file(two_tasks, tmp_path):
    root = shutil.copytree(two_tasks, tmp_path / "data")
    next(root.glob("data/*/*.parquet")).unlink()
    with pytest.raises(FileNotFoundError, match=r"lacks .*file-000\.parquet"):
        lerobot_train.train(python_config(root, tmp_path / "run"))


def test_a_run_counts_every_process_and_accumulated_batch(tmp_path, monkeypatch):
    monkeypatch.setenv("WORLD_SIZE", "3")
    cfg = python_config(tmp_path, tmp_path)
    cfg.accelerator.gradient_accumulation.steps = 2
    assert caller.run_size(cfg.policy) == {"batch_size": 48, "updates": 50_000}
    assert caller.run_size(AdaFlowConfig(device="cpu")) == {}


def test_a_reused_config_takes_facts_and_derived_values_from_the_new_data(two_tasks, tmp_path):
    slow = write_episodes(tmp_path / "slow", [arm_episode(0, 3) | {ENV: np.eye(100, 2)}], None, fps=10)
    first = train_here(NEW, "--policy.mlp_dim=24", *train_flags(slow, tmp_path / "first"))
    recipe = f"--config_path={first / 'train_config.json'}"
    reused = stored(train_here(recipe, *train_flags(two_tasks, tmp_path / "reused")))
    assert reused == stored(train_here(NEW, "--policy.mlp_dim=24", *train_flags(two_tasks, tmp_path / "new")))
    assert (reused["fps"], reused["chunk_size"], reused["mlp_dim"], len(reused["tasks"])) == (50, 32, 24, 2)

    assert stored(first)["chunk_size"] == 16  # a flag wins even where it repeats the derived value
    flagged = train_here(recipe, "--policy.chunk_size=16", *train_flags(two_tasks, tmp_path / "flagged"))
    assert stored(flagged)["chunk_size"] == 16 and "chunk_size" not in stored(flagged)["derived"]


def test_a_reused_config_of_an_older_release_takes_the_new_facts_and_says_what_it_keeps(tmp_path, said):
    root = write_episodes(tmp_path / "data", [arm_episode(0, 2, task="Wave.")], ["x", "y"])
    recipe = REPO / "tests/released/f52ec79/checkpoint/train_config.json"
    flags = [f"--config_path={recipe}", "--policy.exclude_inputs=[]", *train_flags(root, tmp_path / "run")]
    config = stored(train_here(*flags))
    assert (config["fps"], config["tasks"], config["chunk_size"]) == (30, ["Wave."], 4)
    assert (config["format_version"], config["action_margin"]) == (4, 0.1) and "target_nfe" not in config
    assert ["older release" in warning for warning in said.warnings] == [True]


def test_the_last_releases_config_starts_a_policy_of_today_and_a_recipe_may_name_no_retired_field(
    fetch_dataset, tmp_path
):
    old = REPO / "tests/released/01ba320/camera_checkpoint/train_config.json"
    flags = [
        f"--config_path={old}",
        "--policy.vision_backbone=slim",
        *train_flags(fetch_dataset, tmp_path / "run"),
    ]
    config = load(train_here(*flags)).policy.config
    assert (config.format_version, config.min_image_size, config.vision_architecture) == (4, None, "slim")
    (recipe := tmp_path / "recipe.yaml").write_text("policy: {type: adaflow, mlp_members: 4}")
    with pytest.raises(ValueError, match="mlp_members: no longer a setting"):
        train_here(f"--config_path={recipe}", *train_flags(fetch_dataset, tmp_path / "other"))


def test_only_trained_tasks_are_accepted(two_tasks, tmp_path):
    loaded = load(train_here(NEW, "--dataset.episodes=[0,1]", *train_flags(two_tasks, tmp_path / "run")))
    assert loaded.policy.config.tasks == ["Push it left."]

    def act(task):
        return loaded.policy.select_action(
            loaded.preprocessor({STATE: loaded.policy.model.blank_history()[STATE][:, 0], "task": task})
        )

    assert act("Push it left.").isfinite().all() and act("In other words.").isfinite().all()
    with pytest.raises(ValueError, match=r"'push it right'.*left out"):
        act("push it right")


def test_a_task_that_is_wholly_held_out_is_still_evaluated(tmp_path):
    episodes = [arm_episode(seed, task=task) for seed, task in enumerate("aabbc")]
    flags = train_flags(write_episodes(tmp_path / "data", episodes), tmp_path / "run")
    config = stored(train_here(NEW, "--dataset.eval_split=0.5", "--eval_steps=2", *flags))
    assert (config["tasks"], config["left_out_tasks"]) == (["a", "b"], ["c"])


@pytest.mark.parametrize("choice", ["episodes=[0]", "exclude_episodes=[1,2]"])
def test_streaming_counts_only_the_episodes_in_use(choice, tmp_path):
    episodes = [arm_episode(seed) for seed in range(3)]
    episodes[1][STATE][7, 0], episodes[2]["action"][:, 0] = np.nan, 900
    flags = train_flags(write_episodes(tmp_path / "data", episodes), tmp_path / "run")
    checkpoint = train_here(NEW, "--dataset.streaming=true", f"--dataset.{choice}", *flags)
    stats = load_file(next(checkpoint.glob("policy_preprocessor*normalizer*")))
    np.testing.assert_allclose(stats["action.max"], episodes[0]["action"].max(axis=0), rtol=1e-5)


def test_a_run_is_read_in_a_new_interpreter_that_imports_the_plugin_first():
    code = """
import sys, lerobot_adaflow
from lerobot.configs.train import TrainPipelineConfig
assert "lerobot.policies" not in sys.modules
flags = ["--policy.rtc_config.mode=trained"]
policy = TrainPipelineConfig.from_pretrained(sys.argv[1], cli_args=flags).policy
from lerobot.policies.rtc import RTCConfig
assert policy.rtc_config == RTCConfig(mode="trained")
assert {"act", "adaflow"} <= policy.get_known_choices().keys()
"""
    subprocess.run([sys.executable, "-c", code, REPO / "tests/released/5f68a52/checkpoint"], check=True)
