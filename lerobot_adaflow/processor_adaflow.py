"""The processors around the policy. LeRobot's factory finds both functions by name."""

import logging
from pathlib import Path
from typing import Any

from lerobot.processor import PolicyProcessorPipeline, make_default_pre_post_processors

from .configuration_adaflow import AdaFlowConfig
from .processing.pipelines import finish, load_processors
from .processing.statistics import usable_stats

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
    stats = config.units.stats or (None if dataset_stats is None else usable_stats(config, dataset_stats))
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
    for step in (step for pipeline in processors for step in pipeline.steps if hasattr(step, "stats")):
        if dataset_stats or config.units.stats:
            step.stats = config.units.stats or {**(dataset_stats or {}), **(step.stats or {})}
            step.to()  # rebuilds its tensors from `stats`
    return finish(config, *processors)
