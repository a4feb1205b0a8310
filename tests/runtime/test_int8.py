import pytest
import torch
from builders import IMAGE, STATE, load, make_batch, make_config, trained_policy
from torch import nn

from lerobot_adaflow import AdaFlowPolicy, make_adaflow_pre_post_processors
from lerobot_adaflow.runtime.convolutions import ProductConvolution
from lerobot_adaflow.runtime.int8 import Int8Product


@pytest.mark.parametrize(
    ("layer", "shape"),
    [
        (nn.Conv1d(16, 24, 5, padding=2), (2, 16, 7)),
        (nn.Conv1d(16, 24, 3, 2, 1), (2, 16, 8)),
        (nn.ConvTranspose1d(16, 24, 4, 2, 1), (2, 16, 5)),
        (nn.Conv2d(16, 24, 3, 2, 1, bias=False), (2, 16, 7, 4)),
    ],
)
def test_a_layer_is_within_rounding_of_fp32(layer, shape):
    x = torch.randn(shape)
    with torch.no_grad():
        assert 0 < (ProductConvolution(layer, Int8Product)(x) - layer(x)).norm() < 0.03 * layer(x).norm()


def test_a_checkpoint_runs_in_int8_without_its_fp32_weights(tmp_path):
    policy = trained_policy(
        (STATE, IMAGE), backbone="unet", down_dims=(64, 128), vision_backbone="resnet18", eta=1e9
    )
    for part in (policy, *make_adaflow_pre_post_processors(policy.config)):
        part.save_pretrained(tmp_path)
    small = load(tmp_path, "--inference_precision=int8").policy
    batch, noise = make_batch(policy.config), torch.randn(6, 8, 2)
    exact, rounded = (p.predict_action_chunk(batch, noise) for p in (policy, small))
    assert 0 < (rounded - exact).norm() < 0.05 * exact.norm()
    assert sum(p.numel() for p in small.parameters()) < 0.1 * sum(p.numel() for p in policy.parameters())
    with pytest.raises(ValueError, match="fp32 to save"):
        small.save_pretrained(tmp_path)


def test_int8_is_refused_where_it_cannot_help(checkpoint):
    with pytest.raises(ValueError, match="needs a U-Net or a ResNet"):
        load(checkpoint, "--inference_precision=int8")
    with pytest.raises(ValueError, match="Train with fp32"):
        AdaFlowPolicy(make_config(inference_precision="int8"))
