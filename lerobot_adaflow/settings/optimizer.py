"""AdamW's settings, for a run of many small batches such as `lerobot-train` makes unless told otherwise."""

import math
from typing import Any

from .command_line import TrainingRun

DEFAULT_LR = {"mlp": 2e-3, "unet": 1e-4}
# The run on which the MLP's settings were tuned.
_TUNED = TrainingRun(batch_size=128, updates=6000)


def derive_optimizer(config: Any, run: TrainingRun) -> dict[str, Any]:
    """Make several small updates act as one of the tuned size, and return the fields that this set.

    It is the square-root rule of Malladi et al. (2022). A short run has no updates to spare for it.
    """
    is_open = config.pretrained_path is None and config.format_version > 1 and config.optimizer_lr is None
    as_one = min(_TUNED.batch_size // run.batch_size, run.updates // _TUNED.updates)
    if not is_open or config.backbone != "mlp" or as_one < 2:
        return {}
    config.optimizer_lr = DEFAULT_LR["mlp"] / math.sqrt(as_one)
    return {"optimizer_lr": config.optimizer_lr} | config.fill(
        optimizer_weight_decay=config.optimizer_weight_decay / math.sqrt(as_one),
        optimizer_betas=tuple(round(1 - (1 - beta) / as_one, 8) for beta in config.optimizer_betas),
    )
