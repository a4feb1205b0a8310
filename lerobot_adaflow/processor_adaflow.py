"""The processors around the policy. LeRobot's factory finds both functions by name."""

import logging
from pathlib import Path
from typing import Any

import numpy as np
import torch
from lerobot.processor import PolicyProcessorPipeline, make_default_pre_post_processors

from .configuration_adaflow import AdaFlowConfig
from .processing.pipelines import finish, load_processors
from .processing.statistics import Stats, usable_stats

logger = logging.getLogger(__name__)

Processors = tuple[PolicyProcessorPipeline, PolicyProcessorPipeline]


def make_adaflow_pre_post_processors(
    config: AdaFlowConfig, dataset_stats: dict[str, dict[str, Any]] | None = None
) -> Processors:
    """LeRobot's standard steps. Relative actions and whitening happen inside the policy.

    With no statistics, a checkpoint's config gives that checkpoint's processors.
    """
    if not dataset_stats and config.pretrained_path is not None:
        device = {"device_processor": {"device": config.device}}
        return make_adaflow_pre_post_processors_from_pretrained(
            config, config.pretrained_path, preprocessor_overrides=device, revision=config.pretrained_revision
        )
    stats = _measured(config, dataset_stats)
    if stats is None and dataset_stats is not None:
        stats = usable_stats(config, dataset_stats)
    if stats is None:
        logger.warning("These processors have no statistics and normalise nothing. Pass dataset_stats.")
    return finish(config, *make_default_pre_post_processors(config, stats))


def make_adaflow_pre_post_processors_from_pretrained(
    config: AdaFlowConfig,
    pretrained_path: str | Path,
    *,
    dataset_stats: dict[str, dict[str, Any]] | None = None,
    dataset_meta: Any = None,
    **load_options: Any,
) -> Processors:
    """Load saved processors. Fine-tuning keeps their statistics, but for joints that outgrew them."""
    processors = load_processors(config, pretrained_path, **load_options)
    measured = _measured(config, dataset_stats)
    for step in (step for pipeline in processors for step in pipeline.steps if hasattr(step, "stats")):
        if dataset_stats or measured:
            step.stats = measured or {**(dataset_stats or {}), **(step.stats or {})}
            step.to()  # rebuilds its tensors from `stats`
    return finish(config, *processors)


def _measured(config: AdaFlowConfig, given: Stats | None) -> Stats | None:
    """Statistics of the episodes in use, but the caller's where those are not the dataset's own."""
    measured, own = config.units.stats, config.units.dataset_stats or {}
    if measured is None:
        return None
    changed = {
        key: measured[key] | {name: _array(value) for name, value in stats.items()}
        for key, stats in (given or {}).items()
        if key in measured and not _are_same(stats, own.get(key, {}))
    }
    if turned := sorted(changed.keys() & (config.rotations or {}).keys()):
        logger.warning("%s hold rotations, which have statistics of their own. Yours are not used.", turned)
    changed = {key: stats for key, stats in changed.items() if key not in turned}
    usable = usable_stats(config, measured | changed) if changed else {}
    return measured | {key: usable[key] for key in changed}


def _are_same(given: dict[str, Any], own: dict[str, Any]) -> bool:
    pairs = ((_array(value).ravel(), _array(own.get(name, [])).ravel()) for name, value in given.items())
    return all(a.shape == b.shape and np.allclose(a, b, rtol=1e-6, atol=0, equal_nan=True) for a, b in pairs)


def _array(value: Any) -> np.ndarray:
    return np.asarray(value.cpu() if isinstance(value, torch.Tensor) else value, dtype=np.float64)
