"""The processors around the policy. LeRobot's factory finds both functions by name."""

from pathlib import Path
from typing import Any

from lerobot.processor import (
    NormalizerProcessorStep,
    PolicyProcessorPipeline,
    UnnormalizerProcessorStep,
    make_default_pre_post_processors,
)
from lerobot.processor.factory import load_pretrained_policy_processors

from .configuration_adaflow import AdaFlowConfig
from .training.normalization import usable_stats

Processors = tuple[PolicyProcessorPipeline, PolicyProcessorPipeline]


def make_adaflow_pre_post_processors(
    config: AdaFlowConfig, dataset_stats: dict[str, dict[str, Any]] | None = None
) -> Processors:
    """LeRobot's standard steps. Relative actions and whitening happen inside the policy."""
    stats = None if dataset_stats is None else usable_stats(config, dataset_stats)
    return make_default_pre_post_processors(config, stats)


def make_adaflow_pre_post_processors_from_pretrained(
    config: AdaFlowConfig,
    pretrained_path: str | Path,
    *,
    dataset_stats: dict[str, dict[str, Any]] | None = None,
    dataset_meta: Any = None,
    preprocessor_overrides: dict[str, Any] | None = None,
    postprocessor_overrides: dict[str, Any] | None = None,
    **load_options: Any,
) -> Processors:
    """Load saved processors, keeping their statistics when fine-tuning.

    The weights, the whitening and the action anchor were all fitted in the checkpoint's normalised
    units, so a new dataset's statistics serve only for features that the checkpoint has none for.
    """
    processors = load_pretrained_policy_processors(
        pretrained_path,
        preprocessor_overrides=_applicable(preprocessor_overrides),
        postprocessor_overrides=_applicable(postprocessor_overrides),
        trust_remote_code=config.trust_remote_code,
        **load_options,
    )
    for pipeline in processors:
        for step in pipeline.steps:
            if dataset_stats and isinstance(step, NormalizerProcessorStep | UnnormalizerProcessorStep):
                step.stats = {**dataset_stats, **(step.stats or {})}
                step.to()  # rebuilds its tensors from `stats`
    return processors


def _applicable(overrides: dict[str, Any] | None) -> dict[str, Any]:
    """Drop new statistics, and the settings for LeRobot's relative-action steps, which we don't have."""
    return {
        step: {name: value for name, value in settings.items() if name != "stats"}
        for step, settings in (overrides or {}).items()
        if step not in ("relative_actions_processor", "absolute_actions_processor")
    }
