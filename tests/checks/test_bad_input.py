import math
from urllib.error import URLError

import pytest
import torch
import torchvision
from builders import ENV, IMAGE, STATE, make_batch, make_config, make_frame, trained_policy
from safetensors.torch import load_file, save_file

from lerobot_adaflow import AdaFlowPolicy


@pytest.mark.parametrize(
    "settings",
    [
        {"eta": -0.1},
        {"eta": math.nan},
        {"n_action_steps": 9},
        {"action_lookahead": 5, "n_action_steps": 4},
        {"action_lookahead": 8},
        {"rtc_training_max_delay": 8},
        {"diffusion_step_embed_dim": 7, "backbone": "unet"},
        {"backbone": "transformer"},
        {"solver": "heun"},
        {"training_stage": "both"},
        {"num_inference_steps": 0},
        {"solver": "adaptive"},
        {"temporal_ensemble_coeff": 0.01},
        {"down_dims": (7,), "backbone": "unet"},
        {"kernel_size": 4, "backbone": "unet"},
        {"resize_shape": (0, 4)},
        {"crop_shape": (64, 64), "inputs": (IMAGE,)},
        {"vision_backbone": "resnet18", "resize_shape": (32, 32), "inputs": (IMAGE,)},
        {"tasks": ["a", "a"]},
        {"format_version": 99},
    ],
    ids=str,
)
def test_a_wrong_setting_is_named(settings):
    with pytest.raises(ValueError, match=next(iter(settings))):
        AdaFlowPolicy(make_config(**settings))


def test_a_policy_needs_inputs_and_an_action():
    with pytest.raises(ValueError, match="input feature"):
        AdaFlowPolicy(make_config(()))
    with pytest.raises(ValueError, match="'action'"):
        AdaFlowPolicy(make_config(output_features={}))


@pytest.mark.parametrize("key", [STATE, ENV, IMAGE])
@pytest.mark.parametrize(
    ("damage", "complaint"),
    [
        (lambda value: None, "lacks"),
        (lambda value: value[..., :-1], "shape"),
        (lambda value: value * math.nan, "NaN"),
        (lambda value: value * math.inf, "infinite"),
    ],
)
def test_a_bad_observation_is_named_even_between_plans(key, damage, complaint):
    policy = trained_policy(
        (STATE, ENV, IMAGE), vision_backbone="resnet18", n_action_steps=2
    )  # it reads both frames
    frame, batch = make_frame(policy.config), make_batch(policy.config)
    policy.select_action(frame)
    for call, good in ((policy.select_action, frame), (policy.sample_actions, batch), (policy, batch)):
        with pytest.raises(ValueError, match=complaint) as error:
            call(good | {key: damage(good[key])})
        assert key in str(error.value)
    assert policy.count_queued_actions() == 1


def test_a_nan_action_is_withheld():
    policy = trained_policy()
    policy.model.backbone.output.bias.data[-1] = math.nan
    with pytest.raises(FloatingPointError, match="NaN"):
        policy.select_action(make_frame(policy.config))
    assert policy.count_queued_actions() == 0


def test_damaged_checkpoints(tmp_path):
    trained_policy().save_pretrained(tmp_path)
    file = tmp_path / "model.safetensors"
    weights = {key: value.clone() for key, value in load_file(file).items()}

    file.write_bytes(file.read_bytes()[:-100])
    with pytest.raises(ValueError, match=r"model\.safetensors are truncated"):
        AdaFlowPolicy.from_pretrained(tmp_path)
    del weights["model.backbone.embed.weight"]
    save_file(weights, file)
    with pytest.raises(ValueError, match=r"model\.backbone\.embed\.weight"):
        AdaFlowPolicy.from_pretrained(tmp_path)
    file.unlink()
    with pytest.raises(FileNotFoundError, match=r"model\.safetensors"):
        AdaFlowPolicy.from_pretrained(tmp_path)


def test_resnet_weights_are_downloaded_only_for_a_new_policy(tmp_path, monkeypatch):
    def offline(*args, **kwargs):
        raise URLError("no route")

    monkeypatch.setattr(torchvision.models.WeightsEnum, "get_state_dict", offline)
    policy = AdaFlowPolicy(make_config((IMAGE,), vision_backbone="resnet18"))
    policy.config.pretrained_backbone_weights = "ResNet18_Weights.IMAGENET1K_V1"
    with pytest.raises(ConnectionError, match="pretrained_backbone_weights=null"):
        AdaFlowPolicy(policy.config)
    policy.save_pretrained(tmp_path)
    loaded = AdaFlowPolicy.from_pretrained(tmp_path)
    torch.testing.assert_close(loaded.state_dict(), policy.state_dict())
