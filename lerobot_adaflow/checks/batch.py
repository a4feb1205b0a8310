"""Checks on what enters and leaves the policy, with errors that name the feature."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

import torch
from lerobot.utils.constants import ACTION
from torch import Tensor

from ..networks.encoder import TASK
from ..networks.stored import features_key
from .robot import missing_input, task_number

if TYPE_CHECKING:
    from ..configuration_adaflow import AdaFlowConfig

# lerobot-policy-server runs this task once at start-up, and discards the result.
_SERVER_WARM_UP_TASK = "warmup"


def observation_history(batch: dict[str, Any], config: AdaFlowConfig, n_steps: int) -> dict[str, Tensor]:
    """Each input feature as fp32 (B, n_steps, ...). A lone frame is repeated, as at an episode's start.

    Values are left to `read_if_finite`, so that a call reads the device once.
    """
    history = {}
    for key, feature in (config.vector_features | config.image_features).items():
        if key not in batch and features_key(key) in batch:
            history[key] = batch[features_key(key)].unsqueeze(1).expand(-1, n_steps, -1, -1, -1)
            continue
        value = _required(batch, key)
        shape = tuple(feature.shape)
        if key in config.image_features and (value.dtype == torch.uint8 or _is_channels_last(value, shape)):
            raise ValueError(
                f"'{key}' is {value.dtype} {tuple(value.shape)}, and the policy takes normalised floats with "
                "the channels first. Pass the observation through the preprocessor, which converts it."
            )
        if key in config.image_features and config.resize_shape is not None and value.ndim >= 4:
            shape = (shape[0], *value.shape[-2:])
        if key in config.image_features and shape[0] == 1 and value.shape[-3:-2] == (3,):
            value = value[..., :1, :, :]  # a grey video decodes as RGB
        if value.shape == shape or value.ndim == 0:
            value = value.unsqueeze(0)  # LeRobot adds the batch axis only to the keys that it knows
        if shape == (1,) and value.shape[1:] in ((), (n_steps,)):
            value = value.unsqueeze(-1)  # LeRobot's datasets store one-wide columns as scalars
        if (
            key in config.image_features
            and not config.sees_earlier_pictures
            and value.shape[1:] == (1, *shape)
        ):
            value = value.squeeze(1)
        if value.shape[1:] == shape:
            value = value.unsqueeze(1).expand(-1, n_steps, *shape)
        if value.shape[1:] != (n_steps, *shape):
            hint = " For other image sizes set --policy.resize_shape." if key in config.image_features else ""
            raise ValueError(
                f"'{key}' has shape {tuple(value.shape)}. The policy takes (batch, {_listed(shape)}) or "
                f"(batch, {n_steps}, {_listed(shape)}).{hint}"
            )
        history[key] = value.float()
    if config.is_multi_task:
        first = next(iter(history.values()))
        numbers = _task_numbers(batch.get(TASK), config.tasks or [], len(first))
        history[TASK] = torch.tensor(numbers, device=first.device).unsqueeze(1).expand(-1, n_steps)
    if len(sizes := {len(value) for value in history.values()}) > 1:
        raise ValueError(f"The features {list(history)} must share one batch size, got {sorted(sizes)}.")
    return history


def action_targets(batch: dict[str, Any], shape: tuple[int, int]) -> tuple[Tensor, Tensor]:
    """The (B, T, A) demonstrated chunk, and a (B, T) mask of its real steps. A longer window is trimmed."""
    actions = _required(batch, ACTION).float()
    if shape[1] == 1 and actions.ndim == 2:
        actions = actions.unsqueeze(-1)
    if actions.ndim != 3 or actions.shape[1] < shape[0] or actions.shape[2] != shape[1]:
        raise ValueError(
            f"'{ACTION}' has shape {tuple(actions.shape)}. Training takes (batch, {_listed(shape)}): load "
            "the dataset with the config's action_delta_indices."
        )
    is_pad = batch.get(f"{ACTION}_is_pad")
    actions = actions[:, : shape[0]]
    valid = torch.ones_like(actions[..., 0], dtype=torch.bool) if is_pad is None else ~is_pad[:, : shape[0]]
    # The network sees the padded steps too, so they hold the last real action whatever the loader put there.
    last_real = (valid * torch.arange(shape[0], device=valid.device)).cummax(dim=1).values
    actions = actions.gather(1, last_real.unsqueeze(-1).expand_as(actions))
    return actions, valid


def read_if_finite(inputs: dict[str, Tensor], *numbers: Tensor) -> list[float]:
    """Read scalars back, and in the same host synchronisation make sure that every input is finite."""
    inputs = {key: value for key, value in inputs.items() if value.is_floating_point()}
    if not (inputs or numbers):
        return []
    totals = [value.sum() for value in inputs.values()]  # no mask the size of an image batch
    read = torch.stack([value.detach().float() for value in (*totals, *numbers)]).tolist()
    for key, total in zip(inputs, read, strict=False):
        if not math.isfinite(total):
            raise ValueError(
                f"'{key}' holds NaN or infinite values. Check the sensor or dataset, and its statistics."
            )
    return read[len(inputs) :]


def require_finite_plan(history: dict[str, Tensor], actions: Tensor) -> None:
    if not math.isfinite(*read_if_finite(history, actions.sum())):
        raise FloatingPointError(
            "The policy computed a NaN or infinite action and withheld it. Its weights may have diverged: "
            "check the training loss, and use an earlier checkpoint or a lower optimizer_lr."
        )


def _required(batch: dict[str, Any], key: str) -> Tensor:
    if batch.get(key) is None:
        present = sorted(name for name, value in batch.items() if isinstance(value, Tensor))
        if key == ACTION:
            raise ValueError(f"The batch lacks '{ACTION}', which training needs; it has {present}.")
        raise missing_input(key, present)
    return batch[key]


def _is_channels_last(frames: Tensor, shape: tuple[int, ...]) -> bool:
    return frames.ndim >= 3 and frames.shape[-1] == shape[0] and frames.shape[-3] > 3


def _task_numbers(given: str | list[str] | None, known: list[str], rows: int) -> list[int]:
    tasks = [given or ""] * rows if isinstance(given, str | None) else given
    numbers = {
        task: 0 if task == _SERVER_WARM_UP_TASK and task not in known else task_number(task, known)
        for task in set(tasks)
    }
    return [numbers[task] for task in tasks]


def _listed(shape: tuple[int, ...]) -> str:
    return ", ".join(map(str, shape))
