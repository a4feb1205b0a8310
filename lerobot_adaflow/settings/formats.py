"""Checkpoint formats. An old checkpoint acts, and goes on training, as it did.

Format 2 adds the fork size to the variance head, and its MLP always predicts the clean chunk.
"""

import json
from pathlib import Path
from typing import Any

from huggingface_hub import hf_hub_download
from huggingface_hub.constants import CONFIG_NAME

from .derived import KEYPOINT_DEFAULTS, without_image_statistics

CHECKPOINT_FORMAT_VERSION = 2

# The values that reproduce format 1, where today's default differs or is derived.
_FORMAT_1 = {"solver": "adaptive", "skip_pauses": False}


def apply_format(config: Any) -> None:
    if config.format_version > CHECKPOINT_FORMAT_VERSION:
        raise ValueError(
            f"This checkpoint has format_version {config.format_version} and this release reads up to "
            f"{CHECKPOINT_FORMAT_VERSION}. Upgrade lerobot_policy_adaflow."
        )
    if config.format_version == 1:
        config.fill(**_FORMAT_1)


def match_stored(config: Any, checkpoint: str | Path, revision: str | None) -> None:
    """Give a config that was built by hand what it takes to load this checkpoint's weights."""
    folder = Path(checkpoint)
    file = (
        folder / CONFIG_NAME
        if folder.is_dir()
        else Path(hf_hub_download(str(checkpoint), CONFIG_NAME, revision=revision))
    )
    if not file.is_file():
        return
    stored = json.loads(file.read_text(encoding="utf-8"))
    config.format_version = stored["format_version"]
    derived = (
        "chunk_size",
        "n_action_steps",
        "action_lookahead",
        "mlp_dim",
        "fork_threshold",
        "whiten_observations",
        "fps",
    )
    config.fill(**{name: stored[name] for name in derived if name in stored})
    if stored.get("use_keypoint_encoder"):
        config.fill(
            **{name: stored[name] for name in ("use_keypoint_encoder", "resize_shape", *KEYPOINT_DEFAULTS)}
        )
        config.fill(normalization_mapping=without_image_statistics(config.normalization_mapping))
    apply_format(config)
