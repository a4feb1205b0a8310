"""What release 5f68a52 stored opens whole, and gives the actions that it gave then from the same noise."""

import json
import runpy
import shutil

import numpy as np
import pytest
import torch
from builders import IMAGE, REPO, STATE, load, train_flags, train_here
from lerobot.datasets import LeRobotDataset
from safetensors.torch import load_file

from lerobot_adaflow import AdaFlowConfig, AdaFlowPolicy
from lerobot_adaflow.export.adaflow_onnx import OnnxPolicy

RELEASED = REPO / "tests" / "released" / "5f68a52"
THEN = load_file(RELEASED / "expected.safetensors")


def act(loaded, policy):
    frames = ({key: THEN[key][tick] for key in (STATE, IMAGE)} for tick in range(len(THEN["noise"])))
    actions = [
        loaded.postprocessor(policy.select_action(loaded.preprocessor(frame), noise=noise[None]))
        for frame, noise in zip(frames, THEN["noise"], strict=True)
    ]
    assert policy.last_sample.nfe == THEN["nfe"][-1]
    return torch.cat(actions)


def test_the_checkpoint_acts_as_it_did_and_again_after_saving(tmp_path, said):
    loaded = load(RELEASED / "checkpoint")
    torch.testing.assert_close(act(loaded, loaded.policy), THEN["actions"], atol=1e-3, rtol=0)
    assert loaded.policy.config.action_feature_names == ["agent.x", "agent.y"] and said.warnings == []
    loaded.policy.save_pretrained(tmp_path)
    torch.testing.assert_close(
        act(loaded, AdaFlowPolicy.from_pretrained(tmp_path)), THEN["actions"], atol=1e-3, rtol=0
    )


def test_the_checkpoint_loads_into_a_config_built_by_hand():
    loaded = load(RELEASED / "checkpoint")
    names = [
        "input_features",
        "output_features",
        "device",
        "mlp_dim",
        "mlp_blocks",
        "chunk_size",
        "n_action_steps",
    ]
    names += ["vision_backbone", "resize_shape", "spatial_softmax_num_keypoints", "target_nfe"]
    config = AdaFlowConfig(**{name: getattr(loaded.policy.config, name) for name in names})
    policy = AdaFlowPolicy.from_pretrained(RELEASED / "checkpoint", config=config)
    torch.testing.assert_close(act(loaded, policy), THEN["actions"], atol=1e-3, rtol=0)


def test_the_cache_reads_whole_and_the_checkpoint_fine_tunes_on_it(tmp_path, said):
    cache = shutil.copytree(RELEASED / "cache", tmp_path / "cache")
    dataset = LeRobotDataset("local/test", cache)
    for key in (STATE, IMAGE, "action"):
        assert torch.equal(torch.stack([dataset[row][key] for row in range(len(dataset))]), THEN[key])
    tuned = train_here(f"--policy.path={RELEASED / 'checkpoint'}", *train_flags(cache, tmp_path / "run"))
    stored = json.loads((tuned / "config.json").read_text())
    assert (stored["format_version"], stored["solver"], stored["skip_pauses"]) == (1, "adaptive", False)
    assert said.warnings == []


@pytest.mark.parametrize("runner", ["its own", "today's"])
def test_the_export_acts_as_it_did(runner):
    folder = RELEASED / "export"
    policy = (
        runpy.run_path(folder / "adaflow_onnx.py")["OnnxPolicy"] if runner == "its own" else OnnxPolicy
    )(folder)
    pixels = (THEN[IMAGE] * 255).round().byte().movedim(1, -1)
    actions = [
        policy.select_action({STATE: state.numpy(), IMAGE: frame.numpy()}, noise.numpy())
        for state, frame, noise in zip(THEN[STATE], pixels, THEN["noise"], strict=True)
    ]
    np.testing.assert_allclose(actions, THEN["exported_actions"], atol=1e-3)
