"""A normaliser's arithmetic alone. LeRobot offers it only for whole transitions."""

from typing import Any

from torch import Tensor


def normalised(step: Any, key: str, values: Tensor) -> Tensor:
    return step._apply_transform(values, key, step.features[key].type)


def unnormalised(step: Any, key: str, values: Tensor) -> Tensor:
    return step._apply_transform(values, key, step.features[key].type, inverse=True)


def normalised_observation(step: Any, observation: dict[str, Tensor]) -> dict[str, Tensor]:
    return step._normalize_observation(observation, inverse=False)
