"""What each release stored opens whole, and gives the actions that it gave then from the same noise."""

import json
import runpy
import shutil
from contextlib import nullcontext

import numpy as np
import pytest
import torch
from builders import IMAGE, REPO, STATE, load, train_flags, train_here
from lerobot.datasets import LeRobotDataset
from safetensors.torch import load_file

from lerobot_adaflow import AdaFlowConfig, AdaFlowPolicy
from lerobot_adaflow.export.adaflow_onnx import OnnxPolicy
from lerobot_adaflow.runs.folder import RunFolder

RELEASED = REPO / "tests" / "released"
RELEASES = ["5f68a52", "f52ec79", "01ba320"]
# A prefix names a checkpoint's folder, and what it gave.
CHECKPOINTS = pytest.mark.parametrize(
    ("release", "prefix"),
    [*((r, "") for r in RELEASES), ("f52ec79", "camera_"), ("01ba320", "camera_"), ("01ba320", "ensemble_")],
)


def expected(release):
    return load_file(RELEASED / release / "expected.safetensors")


def assert_acts_as_then(loaded, policy, release, prefix):
    then = expected(release)
    frames = ({key: then[key][tick] for key in (STATE, IMAGE)} for tick in range(len(then["noise"])))
    actions = [
        loaded.postprocessor(policy.select_action(loaded.preprocessor(frame), noise=noise[None]))
        for frame, noise in zip(frames, then["noise"], strict=True)
    ]
    assert policy.last_sample.nfe == then[f"{prefix}nfe"][-1]
    torch.testing.assert_close(torch.cat(actions), then[f"{prefix}actions"], atol=1e-3, rtol=0)


@CHECKPOINTS
def test_a_checkpoint_acts_as_it_did_and_again_after_saving(release, prefix, tmp_path, said):
    loaded = load(RELEASED / release / f"{prefix}checkpoint")
    assert_acts_as_then(loaded, loaded.policy, release, prefix)
    assert loaded.policy.config.action_feature_names == ["agent.x", "agent.y"] and said.warnings == []
    loaded.policy.save_pretrained(tmp_path)
    assert_acts_as_then(loaded, AdaFlowPolicy.from_pretrained(tmp_path), release, prefix)


@CHECKPOINTS
def test_a_checkpoint_loads_into_a_config_built_by_hand(release, prefix):
    loaded = load(folder := RELEASED / release / f"{prefix}checkpoint")
    names = ["input_features", "output_features", "device"]
    config = AdaFlowConfig(**{name: getattr(loaded.policy.config, name) for name in names})
    assert_acts_as_then(loaded, AdaFlowPolicy.from_pretrained(folder, config=config), release, prefix)


@pytest.mark.parametrize(
    ("release", "prefix", "kept"),
    [("5f68a52", "", [1, "adaptive"]), ("f52ec79", "camera_", [2, "fork"])],
)
def test_a_cache_reads_whole_and_its_checkpoint_fine_tunes_on_it(release, prefix, kept, tmp_path, said):
    cache = shutil.copytree(RELEASED / release / "cache", tmp_path / "cache")
    dataset, then = LeRobotDataset("local/test", cache), expected(release)
    for key in (STATE, IMAGE, "action"):
        assert torch.equal(torch.stack([dataset[row][key] for row in range(len(dataset))]), then[key])
    checkpoint = RELEASED / release / f"{prefix}checkpoint"
    tuned = train_here(f"--policy.path={checkpoint}", *train_flags(cache, tmp_path / "run"))
    stored = json.loads((tuned / "config.json").read_text())
    assert [stored[name] for name in ("format_version", "solver")] == kept
    assert (stored["action_margin"], stored["rotations"], stored["history_dropout"]) == (None, {}, 0)
    assert said.warnings == []


@pytest.mark.parametrize("release", RELEASES)
@pytest.mark.parametrize("runner", ["its own", "today's"])
def test_an_export_acts_as_it_did(release, runner):
    folder, then = RELEASED / release / "export", expected(release)
    policy = (
        runpy.run_path(folder / "adaflow_onnx.py")["OnnxPolicy"] if runner == "its own" else OnnxPolicy
    )(folder)
    pixels = (then[IMAGE] * 255).round().byte().movedim(1, -1)
    actions = [
        policy.select_action({STATE: state.numpy(), IMAGE: frame.numpy()}, noise.numpy())
        for noise, state, frame in zip(then["noise"], then[STATE], pixels, strict=False)
    ]
    np.testing.assert_allclose(actions, then["exported_actions"], atol=1e-3)


def test_stored_features_still_train_and_their_run_is_still_known(tmp_path):
    run = shutil.copytree(RELEASED / "01ba320" / "run", tmp_path / "run")
    checkpoint = RELEASED / "01ba320" / "camera_checkpoint"
    tuned = load(train_here(f"--policy.path={checkpoint}", *train_flags(run / "data", tmp_path / "tuned")))
    assert (tuned.policy.config.format_version, tuned.policy.model.velocity_updates) == (3, 42)
    with pytest.raises(FileExistsError, match="holds a finished run"):
        RunFolder(run).require_open_to({})


@pytest.mark.parametrize(("dataset", "is_same"), [("01ba320", True), ("f52ec79", False)])
def test_a_run_that_kept_no_digests_resumes_only_on_its_own_data(dataset, is_same):
    with nullcontext() if is_same else pytest.raises(FileExistsError, match="its dataset changed"):
        RunFolder(RELEASED / "01ba320" / "run").require_same({"dataset": "any"}, RELEASED / dataset / "cache")


def test_an_old_checkpoint_eases_in_a_joint_that_was_left_elsewhere():
    loaded, state = load(RELEASED / "01ba320" / "checkpoint"), torch.tensor([[256.0, 900]])
    command = loaded.postprocessor(loaded.policy.select_action(loaded.preprocessor({STATE: state})))
    assert 0 < (state - command)[0, 1] < 10 and not loaded.policy.is_done
