"""Stock `lerobot-train` and `lerobot-eval`, run as a user runs them."""

import json
import re
from dataclasses import fields

import pytest
import torch
from builders import RECIPES, REPO, record_dataset, run_command, train_flags, train_here
from forks import run_forked
from lerobot.configs.train import TrainPipelineConfig
from lerobot.datasets import LeRobotDataset
from safetensors.torch import load_file

from lerobot_adaflow import AdaFlowConfig, AdaFlowPolicy
from lerobot_adaflow.cli import main
from lerobot_adaflow.evaluation.checkpoints import load_config, load_policy

pytestmark = pytest.mark.slow

NORMALIZER = "policy_preprocessor_step_3_normalizer_processor.safetensors"


def lerobot_eval(checkpoint, env, output, *flags, run=run_command):
    run(
        "lerobot-eval",
        *(f"--policy.path={checkpoint}", f"--env.type={env}", f"--output_dir={output}"),
        *("--policy.device=cpu", "--eval.n_episodes=2", "--eval.batch_size=2", "--eval.use_async_envs=false"),
        *flags,
    )
    overall = json.loads((output / "eval_info.json").read_text())["overall"]
    videos = list(output.rglob("*.mp4"))
    assert len(videos) == overall["n_episodes"] and all(video.stat().st_size for video in videos)
    return overall


def test_training_logs_both_losses_and_evaluates(keypoint_run):
    log = (keypoint_run / "log.txt").read_text()
    assert re.search(r"velocity_loss:[\d.]+ variance_loss:[-\d.]+ sigma:[\d.]+", log)
    assert "eval_loss=" in log and list(keypoint_run.glob("eval/**/*.mp4"))


def test_the_ema_checkpoint_evaluates_from_keypoints(checkpoint, tmp_path):
    averaged = checkpoint.with_name("pretrained_model_ema")
    assert lerobot_eval(averaged, "pusht_keypoints", tmp_path, "--env.episode_length=9")["n_episodes"] == 2


def test_the_image_recipe_trains_from_a_cache_and_evaluates(camera_dataset, tmp_path):
    cache, run = tmp_path / "cache", tmp_path / "run"
    main(["cache", "--dataset.repo_id=a/b", f"--dataset.root={camera_dataset}", f"--output_dir={cache}"])
    run_forked("lerobot-train", f"--config_path={RECIPES / 'pusht.yaml'}", *train_flags(cache, run))
    checkpoint = run / "checkpoints" / "last" / "pretrained_model"
    overall = lerobot_eval(checkpoint, "pusht", tmp_path / "eval", "--env.episode_length=9", run=run_forked)
    assert overall["n_episodes"] == 2


def test_from_pretrained_gives_the_same_actions(checkpoint, keypoint_dataset, tmp_path):
    loaded = load_policy(load_config(str(checkpoint), ["--eta=0.5"]))
    batch = loaded.preprocessor(LeRobotDataset("local/test", keypoint_dataset)[5])
    noise = torch.randn(1, loaded.policy.config.chunk_size, 2)
    expected = loaded.policy.sample_actions(batch, noise)
    loaded.policy.save_pretrained(tmp_path)
    sample = AdaFlowPolicy.from_pretrained(tmp_path).sample_actions(batch, noise)
    assert expected.nfe.item() > 1
    torch.testing.assert_close(vars(sample), vars(expected), atol=0, rtol=0)


def test_the_variance_stage_on_other_data_keeps_every_statistic(checkpoint, tmp_path):
    other = record_dataset(tmp_path / "other", episodes=1)
    run = tmp_path / "run"
    train_here(
        f"--policy.path={checkpoint}",
        "--policy.training_stage=variance",
        *train_flags(other, run),
    )
    tuned = run / "checkpoints" / "last" / "pretrained_model"
    kept, original = load_file(tuned / NORMALIZER), load_file(checkpoint / NORMALIZER)
    assert all(torch.equal(kept[key].flatten(), value.flatten()) for key, value in original.items())
    before, after = (load_file(folder / "model.safetensors") for folder in (checkpoint, tuned))
    changed = {key.split(".")[1] for key in before if not torch.equal(before[key], after[key])}
    assert changed - {"budget"} == {"variance_head", "variance_updates"}


@pytest.mark.parametrize("recipe", sorted(RECIPES.glob("*.yaml")), ids=lambda path: path.name)
def test_recipes_parse_and_publish_nothing(recipe):
    config = TrainPipelineConfig.from_pretrained(recipe)
    assert config.policy.type == "adaflow" and not config.policy.push_to_hub


def test_every_config_field_is_documented():
    page = (REPO / "docs" / "configuration.md").read_text()
    own = {field.name for field in fields(AdaFlowConfig)} & AdaFlowConfig.__annotations__.keys()
    assert [name for name in own if f"`{name}`" not in page] == []
