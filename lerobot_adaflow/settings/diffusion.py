"""The fields of LeRobot's diffusion policy that the default has no use for, so that its commands run."""

import logging
from dataclasses import dataclass, fields
from typing import Any

from lerobot.configs import NormalizationMode

from .rules import encoder_kind

logger = logging.getLogger(__name__)


@dataclass(kw_only=True)
class UnetFields:
    """For `backbone=unet`."""

    down_dims: tuple[int, ...] = (512, 1024, 2048)
    kernel_size: int = 5
    n_groups: int = 8
    diffusion_step_embed_dim: int = 128
    use_film_scale_modulation: bool = True


@dataclass(kw_only=True)
class ResnetFields:
    """For a torchvision ResNet in `vision_backbone`."""

    pretrained_backbone_weights: str | None = "ResNet18_Weights.IMAGENET1K_V1"
    use_group_norm: bool = False
    optimizer_lr_backbone: float = 1e-4


@dataclass(kw_only=True)
class _IgnoredFields:
    # A flow has no noise schedule.
    noise_scheduler_type: str | None = None
    num_train_timesteps: int | None = None
    beta_schedule: str | None = None
    beta_start: float | None = None
    beta_end: float | None = None
    prediction_type: str | None = None
    clip_sample: bool | None = None
    clip_sample_range: float | None = None
    # These are constants here.
    crop_is_random: bool | None = None
    do_mask_loss_for_padding: bool | None = None
    optimizer_eps: float | None = None
    compile_mode: str | None = None


@dataclass(kw_only=True)
class DiffusionFields(UnetFields, ResnetFields, _IgnoredFields):
    horizon: int | None = None  # another name for chunk_size
    use_separate_rgb_encoder_per_camera: bool = True
    gradient_checkpointing: bool = False
    compile_model: bool = False


UNET_ONLY = tuple(field.name for field in fields(UnetFields))
UNSTORED = ("horizon", *(field.name for field in fields(_IgnoredFields)))


def adopt_diffusion_fields(config: Any, left: frozenset[str]) -> None:
    """Translate or dismiss each one. `left` has the open fields that the config was not given."""
    if config.horizon is not None:
        if "chunk_size" not in left and config.chunk_size != config.horizon:
            raise ValueError(
                f"horizon ({config.horizon}) is another name for chunk_size ({config.chunk_size}). Set one."
            )
        config.chunk_size = config.horizon
    kind, resnet_only = encoder_kind(config.vision_backbone), _changed(config, ResnetFields)
    if kind == "frozen" and config.normalization_mapping.get("VISUAL", "IDENTITY") != "IDENTITY":
        resnet_only.append("the normalisation of pictures")
        config.normalization_mapping = config.normalization_mapping | {"VISUAL": NormalizationMode.IDENTITY}
    ignored = {
        "AdaFlow has no use for them": _changed(config, _IgnoredFields),
        "they need --policy.backbone=unet": _changed(config, UnetFields) * (config.backbone != "unet"),
        "they need --policy.vision_backbone=resnet18": resnet_only * (kind != "resnet"),
    }
    for reason, names in ignored.items():
        if names and "format_version" in left:  # a stored config has said so once
            logger.warning("Ignored, as %s: %s.", reason, ", ".join(names))
    vars(config).update(dict.fromkeys(UNSTORED))


def _changed(config: Any, group: type) -> list[str]:
    return [field.name for field in fields(group) if getattr(config, field.name) != field.default]
