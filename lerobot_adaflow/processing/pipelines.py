"""Putting our steps into LeRobot's pipelines."""

from pathlib import Path
from typing import Any

from lerobot.processor import NormalizerProcessorStep, PolicyProcessorPipeline, UnnormalizerProcessorStep
from lerobot.processor.factory import load_pretrained_policy_processors

from ..configuration_adaflow import AdaFlowConfig
from ..files.sources import source_name
from .angles import UnwrapAngles, WrapAngles
from .bounds import BoundActions, action_limits
from .normalizer import WatchfulNormalizer


def load_processors(
    config: AdaFlowConfig,
    path: str | Path,
    preprocessor_overrides: dict[str, Any] | None = None,
    postprocessor_overrides: dict[str, Any] | None = None,
    **load_options: Any,
) -> tuple[PolicyProcessorPipeline, PolicyProcessorPipeline]:
    """A checkpoint's processors, with the statistics that it was saved with."""
    return load_pretrained_policy_processors(
        source_name(path),
        preprocessor_overrides=_applicable(preprocessor_overrides),
        postprocessor_overrides=_applicable(postprocessor_overrides),
        trust_remote_code=config.trust_remote_code,
        **load_options,
    )


def finish(
    config: AdaFlowConfig, before: PolicyProcessorPipeline, after: PolicyProcessorPipeline
) -> tuple[PolicyProcessorPipeline, PolicyProcessorPipeline]:
    """Make the normaliser watchful, unwrap angles and rotations around it, and bound the commands."""
    unwrap = find_step(before, UnwrapAngles)
    angles = None if unwrap else config.units.angles
    if config.rotations and not (unwrap or angles):
        raise ValueError(
            "rotations are fitted to a dataset. Build the policy with its metadata, as make_policy(config, "
            "ds_meta=dataset.meta) does, and then its processors."
        )
    bound = None
    if stock := find_step(after, UnnormalizerProcessorStep):
        # The saved one is made anew, since a flag may change the margin and fine-tuning the range.
        _replace(after, find_step(after, BoundActions), [])
        limits = action_limits(config, stock.stats or {}, unwrap.angles if unwrap else angles or {})
        bound = BoundActions(limits) if limits else None
        _replace(after, stock, [stock, *filter(None, (bound, angles and WrapAngles(angles)))])
    if stock := find_step(before, NormalizerProcessorStep):
        ours = [UnwrapAngles(angles)] if angles else []
        _replace(before, stock, [*ours, WatchfulNormalizer.replacing(stock, config, bound)])
    return before, after


def find_step(pipeline: PolicyProcessorPipeline, kind: type) -> Any:
    return next((step for step in pipeline.steps if isinstance(step, kind)), None)


def _replace(pipeline: PolicyProcessorPipeline, old: Any, new: list[Any]) -> None:
    pipeline.steps = [part for step in pipeline.steps for part in (new if step is old else [step])]


def _applicable(overrides: dict[str, Any] | None) -> dict[str, Any]:
    """Drop new statistics, and the settings for LeRobot's relative-action steps, which we don't have."""
    return {
        step: {name: value for name, value in settings.items() if name != "stats"}
        for step, settings in (overrides or {}).items()
        if step not in ("relative_actions_processor", "absolute_actions_processor")
    }
