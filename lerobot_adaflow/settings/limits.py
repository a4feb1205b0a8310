"""The values that each field may take."""

import math
from typing import Any

_CHOICES = {
    "backbone": ("mlp", "unet"),
    "inference_precision": ("fp32", "int8"),
    "solver": ("fork", "adaptive", "euler"),
    "training_stage": ("joint", "velocity", "variance"),
}
# Least and greatest value, both allowed. A field that is None is not checked.
_RANGES = {
    "n_obs_steps": (1, math.inf),
    "chunk_size": (1, math.inf),
    "n_action_steps": (1, math.inf),
    "action_lookahead": (0, math.inf),
    "temporal_ensemble_coeff": (-10, 10),
    "drop_n_last_frames": (0, math.inf),
    "max_retries": (0, math.inf),
    "eta": (0, math.inf),
    "fork_threshold": (0, math.inf),
    "fps": (1e-6, math.inf),
    "num_inference_steps": (1, math.inf),
    "rtc_training_max_delay": (0, math.inf),
    "mlp_dim": (1, math.inf),
    "mlp_blocks": (1, math.inf),
    "dropout": (0, 0.99),
    "kernel_size": (1, math.inf),
    "n_groups": (1, math.inf),
    "diffusion_step_embed_dim": (4, math.inf),
    "max_image_size": (32, math.inf),
    "crop_ratio": (0.01, 1),
    "spatial_softmax_num_keypoints": (1, math.inf),
    "huber_delta": (1e-6, 1e6),
    "last_step_weight": (1e-6, 1),
    "observation_noise": (0, 1e6),
    "state_shift": (0, 1e6),
    "extrapolation": (0, 10),
    "one_step_share": (0, 0.99),
    "action_margin": (0, math.inf),
    "history_dropout": (0, 0.99),
    "correction_size": (0, 1),
    "noise_draws": (1, math.inf),
    "optimizer_lr": (0, math.inf),
    "optimizer_lr_backbone": (0, math.inf),
    "optimizer_weight_decay": (0, math.inf),
    "scheduler_warmup_steps": (0, math.inf),
}


def check_limits(config: Any) -> None:
    for name, choices in _CHOICES.items():
        if (value := getattr(config, name)) not in choices:
            raise ValueError(f"Unknown {name} {value!r}. Choose one of: {', '.join(choices)}.")
    for name, (least, greatest) in _RANGES.items():
        if (value := getattr(config, name)) is not None and not least <= value <= greatest:
            allowed = f"{least} or more" if greatest == math.inf else f"from {least} to {greatest}"
            raise ValueError(f"{name} must be {allowed}, got {value}.")
    for name in ("resize_shape", "crop_shape"):
        if (value := getattr(config, name)) is not None and (len(value) != 2 or min(value) < 1):
            raise ValueError(f"{name} must be a positive [height, width], got {value}.")
    if config.tasks and len(set(config.tasks)) < len(config.tasks):
        raise ValueError(f"tasks must not repeat a task, got {config.tasks}.")
    if config.solver == "adaptive" and config.eta is None and config.format_version > 3:
        raise ValueError("solver=adaptive needs --policy.eta. `lerobot-adaflow calibrate` finds one.")
    _validate_execution(config)
    if config.backbone == "unet":
        _validate_unet(config)


def _validate_execution(config: Any) -> None:
    if config.n_action_steps + config.action_lookahead > config.chunk_size:
        raise ValueError(
            f"n_action_steps ({config.n_action_steps}) plus action_lookahead ({config.action_lookahead}) is "
            f"more than chunk_size ({config.chunk_size}). Lower them or raise chunk_size."
        )
    if config.rtc_training_max_delay >= config.chunk_size:
        raise ValueError(f"rtc_training_max_delay must be less than chunk_size ({config.chunk_size}).")
    if config.temporal_ensemble_coeff is not None and config.n_action_steps != 1:
        raise ValueError(
            "temporal_ensemble_coeff plans on every tick: set n_action_steps=1, or set it to null."
        )


def _validate_unet(config: Any) -> None:
    if not config.down_dims or any(dim < 1 or dim % config.n_groups for dim in config.down_dims):
        raise ValueError(
            f"down_dims must be positive multiples of n_groups ({config.n_groups}), got {config.down_dims}."
        )
    if config.kernel_size % 2 == 0:
        raise ValueError(f"kernel_size must be odd, got {config.kernel_size}.")
    if config.diffusion_step_embed_dim % 2:
        raise ValueError(f"diffusion_step_embed_dim must be even, got {config.diffusion_step_embed_dim}.")
