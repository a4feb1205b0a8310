import json
import sys

import pytest
from builders import train_flags, train_here

from lerobot_adaflow import AdaFlowConfig
from lerobot_adaflow.settings import optimizer
from lerobot_adaflow.settings.command_line import TrainingRun, training_run

AS_TUNED = (2e-3, 0.05, 0.9, 0.99)
SIXTEEN_AS_ONE = (5e-4, 0.0125, 0.99375, 0.999375)


@pytest.mark.parametrize(
    ("flags", "settings", "expected"),
    [
        ([], {}, SIXTEEN_AS_ONE),
        (["--steps=1000000"], {}, SIXTEEN_AS_ONE),
        (["--batch_size", "32"], {}, (1e-3, 0.025, 0.975, 0.9975)),
        (["--steps=24000"], {}, (1e-3, 0.025, 0.975, 0.9975)),
        (["--steps=7000"], {}, AS_TUNED),
        (["--batch_size=256"], {}, AS_TUNED),
        ([], {"optimizer_lr": 2e-3}, AS_TUNED),
        ([], {"optimizer_weight_decay": 0.05}, (5e-4, 0.05, 0.99375, 0.999375)),
        ([], {"format_version": 1}, AS_TUNED),
        ([], {"pretrained_path": "earlier"}, AS_TUNED),
        ([], {"backbone": "unet"}, (1e-4, *AS_TUNED[1:])),
    ],
    ids=str,
)
def test_a_long_run_of_small_batches_takes_smaller_steps(flags, settings, expected, monkeypatch):
    monkeypatch.setattr(sys, "argv", ["lerobot-train", *flags])
    config = AdaFlowConfig(device="cpu", **settings)
    config.get_optimizer_preset()
    again = config.get_optimizer_preset()
    assert (again.lr, again.weight_decay, *again.betas) == pytest.approx(expected)


def test_the_run_is_read_from_flags_then_the_file_and_counts_every_process(tmp_path, monkeypatch):
    recipe = tmp_path / "recipe.yaml"
    recipe.write_text("steps: 5\nbatch_size: 16\naccelerator: {gradient_accumulation: {steps: 2}}")
    monkeypatch.setenv("WORLD_SIZE", "3")
    monkeypatch.setattr(sys, "argv", ["lerobot-train", f"--config_path={recipe}", "--steps=1000"])
    assert training_run() == TrainingRun(batch_size=96, updates=500)
    monkeypatch.setattr(sys, "argv", ["lerobot-train", "--config_path=someone/on-the-hub"])
    assert training_run() is None
    monkeypatch.setattr(sys, "argv", ["a_users_program.py"])
    assert training_run() is None


def test_lerobot_train_uses_logs_and_stores_them(keypoint_dataset, tmp_path, monkeypatch, said):
    monkeypatch.setattr(optimizer, "_TUNED", TrainingRun(batch_size=128, updates=1))
    checkpoint = train_here(
        "--policy.type=adaflow", *train_flags(keypoint_dataset, tmp_path / "run", steps=4)
    )
    stored = json.loads((checkpoint / "train_config.json").read_text())
    assert stored["optimizer"]["lr"] == stored["policy"]["optimizer_lr"] == 1e-3
    assert any("small batches: optimizer_lr=0.001 " in note for note in said.notes)
