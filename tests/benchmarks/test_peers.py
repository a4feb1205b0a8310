import json

import pytest
import torch
from builders import make_config
from torch.optim.optimizer import register_optimizer_step_post_hook

from benchmarks import peers
from benchmarks.people import reflow, runs
from lerobot_adaflow import AdaFlowPolicy

pytestmark = pytest.mark.slow


def test_a_reflowed_step_reaches_the_branch_that_its_noise_was_paired_with():
    config = make_config(backbone="mlp", mlp_dim=32, chunk_size=2, n_action_steps=1)
    config.scheduler_warmup_steps = 10
    model = AdaFlowPolicy(config).model
    noise, cond = torch.randn(2000, *model.chunk_shape), torch.zeros(2000, model.encoder.output_dim)
    branches = noise[:, :1, :1].sign().expand_as(noise)
    student = reflow.straighten(model, cond, noise, branches, updates=200)
    one_step = noise + student(noise, torch.zeros(len(noise)), cond)[0]
    assert (one_step - branches).abs().median() < 0.1


def test_a_peer_gets_a_row_and_a_point_and_finished_work_is_kept(
    keypoint_dataset, tmp_path, capsys, monkeypatch
):
    monkeypatch.setattr(runs, "_PROBE_UPDATES", 4)
    flags = [f"--pusht={keypoint_dataset}", "--minutes=0.005", "--episodes=1", f"--output_dir={tmp_path}"]
    for _ in range(2):
        peers.main([*flags, "--policies=ACT"])
    result = json.loads((tmp_path / "pusht/ACT_0.005/result.json").read_text())
    assert result["updates"] > 1 and result["n_episodes"] == 1 and (tmp_path / "results.png").is_file()
    assert capsys.readouterr().out.count("RESULT") == 1


def test_a_stopped_run_goes_on_from_its_last_checkpoint(keypoint_dataset, tmp_path, monkeypatch):
    monkeypatch.setattr(runs, "_SAVE_EVERY", 4)
    flags, made = [f"--config_path={runs.BASELINES}/diffusion_tuned.yaml", "--batch_size=2"], []

    def stop_at_the_sixth(*_):
        made.append(1)
        if len(made) == 6:
            raise KeyboardInterrupt

    with register_optimizer_step_post_hook(stop_at_the_sixth):
        with pytest.raises(KeyboardInterrupt):
            runs.train(tmp_path, keypoint_dataset, flags, updates=7)
        budget = runs.train(tmp_path, keypoint_dataset, flags, updates=7)
    assert len(made) == 6 + 3
    assert budget["updates"] == 7
    assert str(runs.load(tmp_path, []).policy.config.pretrained_path).endswith("_ema")
