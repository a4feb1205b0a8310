import pytest
import torch
from builders import IMAGE, STATE, make_config, train
from lerobot.configs import FeatureType, PolicyFeature
from torch import nn

from lerobot_adaflow import AdaFlowPolicy
from lerobot_adaflow.networks.keypoints import ColourWhitener, KeypointScale


def test_colours_come_out_white_in_any_units():
    mixing = torch.tensor([[1.0, 0.3, 0.0], [1.0, -0.3, 0.2], [1.0, 0.0, -0.3]])
    frames = 500 + 40 * torch.einsum("ij,njhw->nihw", mixing, torch.randn(600, 3, 8, 8))
    whitener = ColourWhitener(3)
    whitener(frames)
    pixels = whitener.eval()(frames).transpose(0, 1).flatten(1)
    torch.testing.assert_close(pixels.cov(), torch.eye(3), atol=0.08, rtol=0)
    assert whitener.moments.is_frozen and pixels.mean(dim=1).abs().max() < 0.05


def test_a_covered_lens_is_not_amplified_without_bound():
    whitener = ColourWhitener(3)
    assert whitener(torch.zeros(4, 3, 8, 8)).isfinite().all() and whitener.transform.max() <= 2001


def test_a_keypoint_in_training_hardly_depends_on_the_rest_of_its_batch():
    scale = KeypointScale(1)
    for _ in range(300):
        scale(0.3 + 0.1 * torch.randn(32, 1))
    assert scale(torch.full((8, 1), 0.4)).mean().item() == pytest.approx(1, abs=0.15)


class Brightest(nn.Module):
    """Cells of 8 pixels whose softmax is their share of the light."""

    def forward(self, frames):
        return (nn.functional.avg_pool2d(frames[:, :1].clamp(min=0), 8) + 1e-12).log().expand(-1, 32, -1, -1)


def test_a_random_crop_does_not_move_a_keypoint():
    config = make_config((IMAGE,), vision_backbone="compact", crop_shape=(32, 32))
    camera = AdaFlowPolicy(config).model.encoder.cameras[0]
    camera.colours, camera.backbone, camera.scale = nn.Identity(), Brightest(), nn.Identity()
    nn.init.constant_(camera.logits.weight, 1 / 32)
    frames = torch.zeros(50, 3, 40, 40)
    frames[..., 11:19, 21:29] = 1  # its centre is 5 pixels above the frame's and 5 to the right
    for is_training in (True, False):
        found = camera.train(is_training)(frames)[:, :2] * 16
        torch.testing.assert_close(found, torch.tensor([-5.0, 5.0]).expand(50, 2), atol=1e-3, rtol=0)


def test_it_finds_a_small_faint_object_among_bright_clutter_under_a_colour_cast():
    def scenes(size=32):
        frames = (
            torch.rand(size, 1, 10, 10).repeat_interleave(4, 2).repeat_interleave(4, 3).repeat(1, 3, 1, 1)
        )
        places = torch.randint(6, 31, (size, 2))
        for frame, (y, x) in zip(frames, places, strict=True):
            frame[:, y : y + 4, x : x + 4] = torch.tensor([0.7, 0.4, 0.4]).view(3, 1, 1)
        return {IMAGE: frames, "action": (places / 12 - 1.5).unsqueeze(1).expand(-1, 8, -1)}

    settings = {
        "vision_backbone": "compact",
        "n_obs_steps": 1,
        "num_inference_steps": 1,
        "optimizer_lr": 5e-3,
    }
    policy, test = train(AdaFlowPolicy(make_config((IMAGE,), **settings)), 300, scenes), scenes(100)
    test[IMAGE] *= torch.tensor([1.05, 1, 0.95]).view(3, 1, 1)
    assert (
        12 * (policy.predict_action_chunk(test) - test["action"]).abs().mean() < 2
    )  # pixels; guessing has 6


@pytest.mark.parametrize("backbone", ["slim", "compact", "resnet18"])
def test_grey_frames_of_odd_size_train_with_a_lone_row(backbone):
    config = make_config((STATE,), vision_backbone=backbone, crop_ratio=0.9)
    config.input_features[IMAGE] = PolicyFeature(FeatureType.VISUAL, (1, 51, 37))
    policy = train(AdaFlowPolicy(config), size=1)
    assert all(value.isfinite().all() for value in policy.state_dict().values())
