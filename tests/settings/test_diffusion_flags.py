import json
from dataclasses import fields

import draccus
import pytest
import torch
from builders import FEATURES, IMAGE, load, make_batch, make_config, train_flags, train_here
from lerobot.policies import DiffusionConfig

from lerobot_adaflow import AdaFlowPolicy


def test_a_command_with_every_diffusion_field_trains(camera_dataset, tmp_path, said):
    theirs = DiffusionConfig(
        device="cpu", push_to_hub=False, down_dims=(8, 16), pretrained_backbone_weights=None
    )
    values = {field.name: draccus.encode(theirs)[field.name] for field in fields(theirs)}
    flags = [f"--policy.{name}={json.dumps(value).strip('"')}" for name, value in values.items()]
    checkpoint = train_here("--policy.type=adaflow", *flags, *train_flags(camera_dataset, tmp_path / "run"))
    unused, unet = said.warnings
    assert "beta_schedule" in unused and "down_dims" in unet and "backbone=unet" in unet
    config = load(checkpoint).policy.config
    assert (config.chunk_size, config.n_action_steps) == (theirs.horizon, theirs.n_action_steps)
    assert len(said.warnings) == 2  # the checkpoint doesn't repeat them


def test_horizon_and_chunk_size_must_agree():
    with pytest.raises(ValueError, match=r"horizon \(32\) is another name for chunk_size \(8\)"):
        make_config(horizon=32)


@pytest.mark.parametrize("backbone", ["mlp", "unet"])
def test_checkpointing_keeps_less_and_gives_the_same_gradients(backbone):
    gradients, kept = [], []
    for checkpointing in (False, True):
        torch.manual_seed(0)
        policy, sizes = (
            AdaFlowPolicy(make_config(backbone=backbone, gradient_checkpointing=checkpointing)),
            [],
        )
        with torch.autograd.graph.saved_tensors_hooks(
            lambda x, sizes=sizes: sizes.append(x.numel()) or x, lambda x: x
        ):
            loss, _ = policy(make_batch(policy.config))
        loss.backward()
        gradients.append([parameter.grad for parameter in policy.parameters()])
        kept.append(sum(sizes))
    torch.testing.assert_close(*gradients)
    assert kept[1] < kept[0]


def test_cameras_can_share_an_encoder():
    cameras = dict.fromkeys(("observation.images.a", "observation.images.b"), FEATURES[IMAGE])
    policy = AdaFlowPolicy(make_config(input_features=cameras, use_separate_rgb_encoder_per_camera=False))
    assert len(policy.model.encoder.cameras) == 1 and policy(make_batch(policy.config))[0].isfinite()


def test_compile_model_compiles_the_backbone_and_keeps_the_weights_names(monkeypatch):
    modes = []
    monkeypatch.setattr(torch, "compile", lambda call, mode: modes.append(mode) or call)
    compiled = AdaFlowPolicy(make_config(compile_model=True))
    assert (
        modes == ["reduce-overhead"]
        and compiled.state_dict().keys() == AdaFlowPolicy(make_config()).state_dict().keys()
    )
