"""The frozen trunk: where its weights come from, and the other ways to run it."""

import shutil
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from builders import IMAGE, POLICY, STATE, fetch_episode, load, make_batch, make_config, train
from forks import run_forked
from huggingface_hub import hf_hub_download
from hypothesis import given
from hypothesis import strategies as st

from lerobot_adaflow import AdaFlowPolicy
from lerobot_adaflow.cli import main
from lerobot_adaflow.data.recording import Recording
from lerobot_adaflow.export.adaflow_onnx import OnnxPolicy
from lerobot_adaflow.networks.blocks import Resize
from lerobot_adaflow.networks.foresight import PLANS_AHEAD
from lerobot_adaflow.networks.pretrained import _places
from lerobot_adaflow.networks.trunk import REVISIONS
from lerobot_adaflow.networks.variations import vary
from lerobot_adaflow.training.foresight import FutureTable

(TIMM,) = REVISIONS
ONE_STEP = ["--solver=euler", "--num_inference_steps=1"]  # which ignores the noise


def new_policy(backbone="slim", **settings):
    return AdaFlowPolicy(make_config((STATE, IMAGE), vision_backbone=str(backbone), **settings))


def trunk(policy):
    return policy.model.encoder.cameras[0].trunk


def test_a_folder_gives_the_same_trunk_as_the_hub_and_is_not_needed_again(tmp_path):
    fetched = hf_hub_download(TIMM, "config.json", revision=REVISIONS[TIMM])
    shutil.copytree(Path(fetched).parent, tmp_path / "backbone")
    policy = train(new_policy(tmp_path / "backbone"))
    policy.save_pretrained(tmp_path / "policy")
    shutil.rmtree(tmp_path / "backbone")
    opened = AdaFlowPolicy.from_pretrained(tmp_path / "policy")
    assert trunk(opened).fingerprint() == trunk(new_policy(TIMM)).fingerprint()


def test_offline_the_default_and_any_checkpoint_work_and_a_timm_model_is_told_what_to_download(tmp_path):
    new_policy(TIMM).save_pretrained(tmp_path / "policy")
    code = f"""
import dataclasses, huggingface_hub.constants
huggingface_hub.constants.HF_HUB_CACHE = {str(tmp_path)!r}
from lerobot_adaflow import AdaFlowPolicy
config = AdaFlowPolicy.from_pretrained({str(tmp_path / "policy")!r}).config
config.pretrained_path = None
AdaFlowPolicy(dataclasses.replace(config, vision_backbone="slim"))
print("Loaded")
AdaFlowPolicy(config)
"""
    printed = run_forked(code, exit_code=1)
    assert "Loaded" in printed and f"hf download {TIMM}" in printed


@pytest.mark.parametrize("backbone", ["no_such_model", "./no/such/folder"])
def test_a_wrong_backbone_names_the_flag(backbone):
    with pytest.raises(ValueError, match="vision_backbone="):
        new_policy(backbone)


def test_the_task_moves_the_keypoints():
    policy = new_policy(tasks=["a", "b"])
    train(policy, batches=lambda: make_batch(policy.config, 2) | {"task": ["a", "b"]})
    history = policy.model.blank_history(2) | {IMAGE: torch.rand(1, 2, 3, 40, 40).expand(2, -1, -1, -1, -1)}
    maps = policy.model.encoder.attention(IMAGE, history | {"task": torch.tensor([[0, 0], [1, 1]])})
    torch.testing.assert_close(maps.sum(dim=(2, 3)), torch.ones(maps.shape[:2]))
    assert (maps[0] - maps[1]).abs().max() > 1e-3


@pytest.mark.slow
def test_the_engine_and_the_export_agree_with_torch_on_larger_frames(seeing_run, tmp_path):
    raw = {STATE: np.full(2, 256, "f4"), IMAGE: fetch_episode(99)[IMAGE][0].repeat(3, 0).repeat(3, 1)}

    def action(loaded):
        batch = loaded.preprocessor({key: torch.from_numpy(value)[None] for key, value in raw.items()})
        return loaded.postprocessor(loaded.policy.select_action(batch))[0]

    expected = action(load(seeing_run / POLICY, *ONE_STEP))
    tuned = load(seeing_run / POLICY, *ONE_STEP, "--use_onnx_runtime=true")
    trunk(tuned.policy).stages.register_forward_hook(lambda *_: pytest.fail("it ran in torch"))
    np.testing.assert_allclose(action(tuned), expected, atol=0.05)
    flags = [f"--policy.{flag[2:]}" for flag in ONE_STEP]
    main(["export", f"--policy.path={seeing_run / POLICY}", *flags, f"--output_dir={tmp_path}"])
    np.testing.assert_allclose(OnnxPolicy(tmp_path).select_action(raw), expected, atol=0.05)


@given(st.integers(1, 3), st.integers(3, 70), st.integers(3, 70))
def test_a_variation_keeps_the_size_and_the_range_and_leaves_its_input_alone(count, height, width):
    pictures = torch.rand(count, 3, height, width)
    kept = pictures.clone()
    varied = vary(pictures, 0.01)
    assert varied.shape == kept.shape and 0 <= varied.min() <= varied.max() <= 1
    assert torch.equal(pictures, kept) and not torch.equal(varied, kept)


def test_foresight_is_of_later_states_in_the_same_episode():
    frames = np.arange(22)
    states = frames[:, None] * [3.0, 0] + 7
    table = FutureTable(
        Recording({STATE: states, "action": states}, frames, frames // 11, frames % 11, 10, True), 2
    )
    moments = np.minimum(7 + 2 * np.array(PLANS_AHEAD), 10)
    guesses = torch.tensor((moments[None, :, None] - frames.mean()) / frames.std() * [1, 0]).float()
    assert table.loss(torch.tensor([7]), guesses) < 1e-6 < table.loss(torch.tensor([18]), guesses)


def test_bf16_hardly_moves_the_keypoints():
    camera = new_policy().model.encoder.cameras[0]
    pictures = torch.from_numpy(np.array([fetch_episode(seed)[IMAGE][0] for seed in range(32)]))
    views = camera.stored_view(pictures.permute(0, 3, 1, 2))
    camera.whitener.fit(views.flatten(1, 2)[..., : camera.trunk.channels])
    exact = camera.eval()(views)
    with torch.autocast("cpu", torch.bfloat16):
        rounded = camera(views)
    assert 0 < (rounded - exact).std(dim=0).mean() < 0.03 * exact.std(dim=0).mean()


@given(*[st.integers(2, 70)] * 4)
def test_the_quick_resize_is_torchs_own(height, width, new_height, new_width):
    frames, shape = torch.rand(2, 3, height, width), (new_height, new_width)
    expected = torch.nn.functional.interpolate(frames.double(), shape, mode="bilinear", antialias=True)
    torch.testing.assert_close(Resize(shape)(frames), expected.float(), atol=1e-4, rtol=0)


def test_a_view_that_was_shifted_tells_where_its_object_lay_before():
    torch.manual_seed(0)
    camera = new_policy(correction_size=0.3).model.encoder.cameras[0].eval()
    camera._pictures = lambda frames: frames
    camera._levels = lambda pictures: (
        F.avg_pool2d(255 * pictures, 8).movedim(1, 3).repeat(1, 1, 1, 22)[..., :64]
    )

    def attend(levels, task):
        """To the brightest cells, as far as each is covered."""
        light = levels[..., 0].float().flatten(1)[:, None]
        return light / light.sum(dim=2, keepdim=True), _places((15, 20), "cpu")[:2], (15, 20)

    camera._attend = attend
    pictures = torch.zeros(32, 3, 120, 160)
    pictures[..., 40:56, 88:104] = 1
    with mock.patch("lerobot_adaflow.networks.pretrained.vary", lambda pictures, shift: pictures):
        views = camera.stored_view(pictures)
    assert (80 * camera._find(views[..., :64], None).std(dim=0) > 2).all()
    pixels = 80 * camera._find(views, None)[:, 0] + torch.tensor([60, 80])
    torch.testing.assert_close(pixels, torch.tensor([48.0, 96]).expand(32, 2), atol=0.1, rtol=0)
