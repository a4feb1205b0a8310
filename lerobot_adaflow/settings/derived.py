"""Defaults that follow from the dataset. docs/configuration.md gives each rule with its reason."""

import math
from typing import Any

from .limits import check_limits

LONGEST_DERIVED_CHUNK = 32
_SHORTEST_CHUNK = 16


def derive_defaults(config: Any, fps: float, frames: int) -> dict[str, Any]:
    """Set the fields that the user left open, and return them."""
    derived = {}
    if config.has_asked_for_long_window:
        # Half a second shows a motion's shape. A longer plan spends the network on what is never run.
        seconds = 1 if config.image_features else 0.5
        length = min(max(2 ** round(math.log2(seconds * fps)), _SHORTEST_CHUNK), LONGEST_DERIVED_CHUNK)
        derived |= config.fill(chunk_size=max(length, config.chunk_size))
    # Plans from cameras are dear, so more of each one runs.
    share = 2 if config.image_features and config.chunk_size > _SHORTEST_CHUNK else 4
    longest = config.chunk_size - config.action_lookahead
    derived |= config.fill(n_action_steps=max(1, min(config.chunk_size // share, longest)))

    if inputs := sum(math.prod(feature.shape) for feature in config.vector_features.values()):
        # Whitening estimates a number for each pair of inputs. With too few seconds for each, the faint
        # directions that it lifts are accidents of the recording. Noise drowns them, and damps the lift.
        seconds_a_pair = frames / fps / inputs**2
        derived |= config.fill(observation_noise=round(min(max(0.0025 / seconds_a_pair, 0.002), 0.05), 4))
    if config.backbone == "mlp":
        # Weights grow with the square of the width, so they keep pace with the numbers to be learned.
        width = 64 * math.ceil(math.sqrt(frames * config.action_feature.shape[0]) / 256)
        derived |= config.fill(mlp_dim=min(max(width, 192), 512))
    check_limits(config)
    return derived
