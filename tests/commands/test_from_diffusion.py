import re
import shlex

import pytest
import torch
from builders import IMAGE, STATE, load, train_flags, train_here
from lerobot.datasets import LeRobotDatasetMetadata
from lerobot.policies import make_policy, make_policy_config

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def diffusion(camera_dataset, tmp_path_factory):
    settings = {"down_dims": (8, 16), "resize_shape": (40, 40), "crop_ratio": 0.9, "use_group_norm": True}
    config = make_policy_config("diffusion", pretrained_backbone_weights=None, device="cpu", **settings)
    policy = make_policy(config, LeRobotDatasetMetadata("local/test", camera_dataset)).eval()
    policy.save_pretrained(folder := tmp_path_factory.mktemp("diffusion"))
    return policy.diffusion, ["--policy.type=adaflow", f"--policy.diffusion_path={folder}"]


def test_the_advised_flags_give_the_diffusion_policys_function(diffusion, camera_dataset, tmp_path):
    source, flags = diffusion
    flags = [*flags, *train_flags(camera_dataset, tmp_path / "run", 1), "--policy.optimizer_lr=0"]
    with pytest.raises(ValueError, match=r"--policy\.down_dims='\[8,16\]'") as error:
        train_here(*flags)
    advice = shlex.split(re.search("--policy.*", str(error.value))[0])
    model = load(train_here(*flags, *advice, "--policy.optimizer_lr_backbone=0")).policy.model

    history = {STATE: torch.randn(3, 2, 2), IMAGE: torch.randn(3, 2, 3, 96, 96)}
    x, t = torch.randn(3, 16, 2), torch.rand(3)
    cond = source._prepare_global_conditioning(history | {"observation.images": history[IMAGE].unsqueeze(2)})
    torch.testing.assert_close(
        model.field(x, t, model.encoder(history))[0], -source.unet(x, 100 * (1 - t), cond)
    )


def test_other_features_or_policy_types_are_refused(diffusion, keypoint_dataset, checkpoint, tmp_path):
    flags = [*diffusion[1], *train_flags(keypoint_dataset, tmp_path / "run")]
    with pytest.raises(ValueError, match=r"was trained on .*observation\.image"):
        train_here(*flags)
    with pytest.raises(ValueError, match="must be a diffusion checkpoint"):
        train_here(*flags, f"--policy.diffusion_path={checkpoint}")
