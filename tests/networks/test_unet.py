import torch
from builders import make_config
from lerobot.policies import DiffusionConfig
from lerobot.policies.diffusion.modeling_diffusion import DiffusionConditionalUnet1d

from lerobot_adaflow.networks.unet import Backbone

NOISE = torch.randn(6, 8, 2, generator=torch.Generator().manual_seed(0))


def test_weights_and_output_are_those_of_lerobots_unet():
    config = make_config(backbone="unet", down_dims=(8, 16, 32))
    shared = {name: getattr(config, name) for name in ("output_features", "down_dims", "device")}
    ours = Backbone(config, 5)
    theirs = DiffusionConditionalUnet1d(DiffusionConfig(diffusion_step_embed_dim=8, **shared), 5)
    ours.load_state_dict(theirs.state_dict())
    t, cond = torch.rand(6), torch.randn(6, 5)
    velocity, features = ours(NOISE, t, cond)
    torch.testing.assert_close(velocity, theirs(NOISE, 100 * (1 - t), cond))
    assert features.shape == (6, 32)
