"""Starting from a trained LeRobot diffusion policy's encoder and U-Net."""

import json
from typing import Any

import torch.nn.functional as F
from lerobot.configs import PreTrainedConfig
from lerobot.policies import DiffusionConfig
from lerobot.policies.diffusion.modeling_diffusion import DiffusionPolicy

from ..configuration_adaflow import AdaFlowConfig
from ..networks import FlowModel
from ..networks.cameras import resized_shape
from ..settings.diffusion import UNET_ONLY

UNET_FIELDS = ("n_obs_steps", *UNET_ONLY)
CAMERA_FIELDS = ("vision_backbone", "use_group_norm", "spatial_softmax_num_keypoints", "crop_shape")


def load_diffusion_weights(model: FlowModel, path: str) -> None:
    """Copy every weight of the checkpoint at `path`, or raise and copy none."""
    theirs = PreTrainedConfig.from_pretrained(path, cli_overrides=["--device=cpu"])
    if not isinstance(theirs, DiffusionConfig):
        raise ValueError(f"diffusion_path must be a diffusion checkpoint; {path} is a {theirs.type} policy.")
    _require_same_network(model.config, theirs, path)
    theirs.pretrained_backbone_weights, theirs.compile_model = None, False
    source = DiffusionPolicy.from_pretrained(path, config=theirs, strict=True).diffusion

    weights = source.unet.state_dict()
    for key, ours in model.backbone.state_dict().items():
        if key.endswith("cond_encoder.1.weight"):  # the whitened history and the task start with no effect
            weights[key] = F.pad(weights[key], (0, ours.shape[1] - weights[key].shape[1]))
        elif key.startswith("final_conv.1.") and theirs.prediction_type == "epsilon":
            weights[key] = -weights[key]  # it predicted the noise, and the velocity is actions minus noise
    model.backbone.load_state_dict(weights)
    for number, camera in enumerate(model.encoder.cameras):
        encoder = (
            source.rgb_encoder[number] if theirs.use_separate_rgb_encoder_per_camera else source.rgb_encoder
        )
        camera.load_state_dict(encoder.state_dict())


def _require_same_network(ours: AdaFlowConfig, theirs: DiffusionConfig, path: str) -> None:
    features, their_features = (
        {key: tuple(f.shape) for key, f in (config.input_features | config.output_features).items()}
        for config in (ours, theirs)
    )
    if features != their_features or list(ours.image_features) != list(theirs.image_features):
        raise ValueError(f"{path} was trained on {their_features}, and this dataset has {features}.")
    if unseen := [key for key in ours.vector_features if not key.endswith((".state", ".environment_state"))]:
        raise ValueError(f"{path} never saw {unseen}: the diffusion policy ignores them. Train from scratch.")

    names = UNET_FIELDS + (CAMERA_FIELDS if ours.image_features else ())
    wanted = {"backbone": "unet"} | {name: getattr(theirs, name) for name in names}
    flags = {name: value for name, value in wanted.items() if _flag(getattr(ours, name)) != _flag(value)}
    for key, feature in ours.image_features.items():
        if resized_shape(ours, key) != tuple(size := theirs.resize_shape or feature.shape[1:]):
            flags["resize_shape"] = size
    if (
        len(ours.image_features) > 1
        and theirs.use_separate_rgb_encoder_per_camera > ours.use_separate_rgb_encoder_per_camera
    ):
        flags["use_separate_rgb_encoder_per_camera"] = True
    kinds = {feature.type for feature in ours.input_features.values()}
    if any(_mode(ours, kind) != _mode(theirs, kind) for kind in kinds):
        modes = json.dumps(theirs.normalization_mapping)
        flags["normalization_mapping"] = f"'{modes}'"
    if flags:
        listed = " ".join(f"--policy.{name}={_flag(value)}" for name, value in flags.items())
        raise ValueError(f"The network of {path} differs from this policy's. Pass {listed}")


def _mode(config: PreTrainedConfig, kind: str) -> str:
    return config.normalization_mapping.get(kind, "IDENTITY")


def _flag(value: Any) -> str:
    if isinstance(value, tuple | list):
        return f"'[{','.join(map(str, value))}]'"
    return (
        {None: "null", True: "true", False: "false"}[value] if isinstance(value, bool | None) else str(value)
    )
