"""The fields that only LeRobot's diffusion policy has, so that its commands run with the type changed."""

import logging
from dataclasses import dataclass, fields
from typing import Any

from .given import open_names

logger = logging.getLogger(__name__)

UNET_ONLY = ("down_dims", "kernel_size", "n_groups", "diffusion_step_embed_dim", "use_film_scale_modulation")


@dataclass(kw_only=True)
class DiffusionFlags:
    horizon: int | None = None  # another name for chunk_size

    # A flow has no noise schedule.
    noise_scheduler_type: str | None = None
    num_train_timesteps: int | None = None
    beta_schedule: str | None = None
    beta_start: float | None = None
    beta_end: float | None = None
    prediction_type: str | None = None
    clip_sample: bool | None = None
    clip_sample_range: float | None = None


def adopt_diffusion_flags(config: Any, is_stored: bool) -> None:
    """Translate or dismiss each flag, and clear it so that a checkpoint doesn't bring it up again."""
    given = {f.name: value for f in fields(DiffusionFlags) if (value := getattr(config, f.name)) is not None}
    for name in given:
        setattr(config, name, None)
    left = open_names(config)
    if (horizon := given.pop("horizon", None)) is not None:
        if "chunk_size" not in left and config.chunk_size != horizon:
            raise ValueError(
                f"horizon ({horizon}) is another name for chunk_size ({config.chunk_size}). Set only one."
            )
        config.chunk_size = horizon
    if given:
        logger.warning("Ignored, because a flow has no noise schedule: %s.", ", ".join(given))
    unused = [name for name in UNET_ONLY if name not in left]
    if config.backbone == "mlp" and unused and not is_stored:  # a stored config lists every field
        logger.warning(
            "Ignored by the MLP: %s. For the U-Net, set --policy.backbone=unet.", ", ".join(unused)
        )
