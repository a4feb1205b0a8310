"""`lerobot-adaflow eval` and `calibrate`."""

import json
from functools import partial

import pytest
import torch
from builders import STATE
from lerobot.datasets import LeRobotDataset, LeRobotDatasetMetadata
from lerobot.policies import make_policy, make_policy_config, make_pre_post_processors
from torch.utils.data import default_collate

from lerobot_adaflow.cli import main
from lerobot_adaflow.evaluation.checkpoints import load_config, load_policy
from lerobot_adaflow.evaluation.rollouts import evaluate

pytestmark = pytest.mark.slow

EVAL = ["eval", "--env.type=pusht_keypoints", "--env.episode_length=8", "--eval.n_episodes=3"]


@pytest.fixture(autouse=True)
def _brief_timing(monkeypatch):
    monkeypatch.setattr("lerobot_adaflow.cli.eval.evaluate", partial(evaluate, timing_seconds=0))


@pytest.fixture(scope="module")
def diffusion_checkpoint(keypoint_dataset, tmp_path_factory):
    folder = tmp_path_factory.mktemp("diffusion")
    meta = LeRobotDatasetMetadata("local/test", keypoint_dataset)
    config = make_policy_config(
        "diffusion", down_dims=(8, 16), horizon=4, n_action_steps=2, num_train_timesteps=6, device="cpu"
    )
    for part in (make_policy(config, meta), *make_pre_post_processors(config, dataset_stats=meta.stats)):
        part.save_pretrained(folder)
    return folder


def test_eval_compares_policy_types_and_settings(checkpoint, diffusion_checkpoint, tmp_path, capsys):
    main(
        [
            *(*EVAL, f"--policy.path={checkpoint}", "--policy.path", str(diffusion_checkpoint)),
            *("--sweep=solver=euler num_inference_steps=1,3", "--sweep=eta=1e9"),
            *("--eval.batch_size=2", "--seed=7", f"--output_dir={tmp_path}"),
        ]
    )
    results = {row["name"]: row for row in json.loads((tmp_path / "report.json").read_text())["results"]}
    assert 1 <= results.pop("adaflow")["mean_nfe"] <= 10
    assert {name: (row["nfe_histogram"], row["evaluations_per_tick"]) for name, row in results.items()} == {
        "adaflow solver=euler num_inference_steps=1": ({"1": 6}, 0.25),
        "adaflow solver=euler num_inference_steps=3": ({"3": 6}, 0.75),
        "adaflow eta=1e9": ({"1": 6}, 0.25),
        "diffusion": ({"6": 12}, 3),
    }
    assert all([episode["seed"] for episode in row["episodes"]] == [7, 8, 9] for row in results.values())
    assert "| diffusion " in capsys.readouterr().out and "diffusion" in (tmp_path / "report.html").read_text()


@pytest.mark.parametrize(
    ("flag", "complaint"),
    [
        ("--sweep=etta=1", "etta"),
        ("--sweep=eta=-1", "eta must be 0 or more"),
        ("--policy.backbone=rnn", "Unknown backbone"),
        ("--policy.path=./nowhere", "no config.json"),
        ("--env.type=pusht", "observation.environment_state"),
    ],
)
def test_eval_names_bad_input_and_writes_nothing(checkpoint, tmp_path, flag, complaint):
    with pytest.raises(SystemExit, match=complaint):
        main([*EVAL, f"--policy.path={checkpoint}", f"--output_dir={tmp_path / 'report'}", flag])
    assert list(tmp_path.iterdir()) == []


def test_eval_keeps_finished_rows_when_one_fails(checkpoint, tmp_path):
    with pytest.raises(SystemExit, match="don't fit the config"):
        main([*EVAL, f"--policy.path={checkpoint}", "--sweep=mlp_dim=5", f"--output_dir={tmp_path}"])
    report = json.loads((tmp_path / "report.json").read_text())
    assert [row["name"] for row in report["results"]] == ["adaflow"] and not report["setup"]["complete"]


def calibrate(checkpoint, dataset, output, *flags):
    dataset_flags = ["--dataset.repo_id=local/test", f"--dataset.root={dataset}"]
    main(["calibrate", f"--policy.path={checkpoint}", *dataset_flags, f"--output_dir={output}", *flags])


@pytest.mark.parametrize("target", [1, 1.3, 2.5])
def test_calibrate_uses_held_out_episodes_and_meets_its_target(
    checkpoint, keypoint_dataset, tmp_path, target
):
    calibrate(checkpoint, keypoint_dataset, tmp_path, f"--target_nfe={target}")
    assert json.loads((tmp_path / "calibration.json").read_text())["episodes"] == [6, 7]
    assert (tmp_path / "model.safetensors").read_bytes() == (checkpoint / "model.safetensors").read_bytes()

    loaded = load_policy(load_config(str(tmp_path)))
    windows = dict.fromkeys((STATE, "observation.environment_state"), (-0.1, 0))
    frames = LeRobotDataset("local/test", keypoint_dataset, [6, 7], delta_timestamps=windows)
    torch.manual_seed(5)
    sample = loaded.policy.sample_actions(loaded.preprocessor(default_collate(frames[:] * 20)))
    assert sample.nfe.float().mean() == pytest.approx(target, rel=0.04)


def test_calibrate_names_bad_input(checkpoint, diffusion_checkpoint, keypoint_dataset, tmp_path):
    for path, flag, complaint in (
        (checkpoint, "--target_nfe=11", "from 1 to num_inference_steps"),
        (checkpoint, "--dataset.episodes=[99]", r"not \[99\]"),
        (checkpoint, f"--output_dir={checkpoint}", "already exists"),
        (diffusion_checkpoint, "--target_nfe=2", "diffusion policy"),
    ):
        with pytest.raises(SystemExit, match=complaint):
            calibrate(path, keypoint_dataset, tmp_path, flag)
    assert list(tmp_path.iterdir()) == []
