"""A new policy meets its training data: checks, settings and statistics."""

import logging
import os
from copy import deepcopy
from typing import Any

import numpy as np
import torch
from lerobot.configs import FeatureType, PolicyFeature
from lerobot.processor.rename_processor import rename_keys
from lerobot.utils.constants import ACTION
from lerobot.utils.feature_utils import dataset_to_policy_features

from ..checks import features as feature_checks
from ..checks.recording import require_no_wraps
from ..configuration_adaflow import AdaFlowConfig, Units
from ..data.recording import Recording
from ..data.roles import Role
from ..host import caller
from ..legacy.formats import RETIRED, renew
from ..processing.angles import Angles, fit_angles, unbroken
from ..processing.habits import measure_habits
from ..processing.statistics import HABITS, LOOKS, Stats, measured_stats, usable_stats
from ..settings.given import adopt, asked_of, open_names
from ..settings.limits import check_limits
from ..settings.rules import derive
from .dataset import TrainingData
from .pauses import PauseTable
from .repairs import repaired
from .selection import say_what_is_learned

logger = logging.getLogger(__name__)


def prepare_new(config: AdaFlowConfig, data: TrainingData) -> Recording | None:
    """Settle a new policy's config, before its networks are built."""
    renew(config)
    _take_features(config, data)
    recording = data.read(config)
    if recording is not None and Role.DEMONSTRATION not in recording.role:
        raise ValueError(
            "This dataset holds only corrections, which begin in mid-task. Give the demonstrations too, "
            "with a second --dataset.repo_id for `lerobot-adaflow train`, or fine-tune with --policy.path."
        )
    config.trained_episodes = ""
    note_episodes(config, recording)

    asked = asked_of(config, caller.policy_flags(config))
    facts = data.facts(config, asked, recording)
    derived = dict(sorted(derive(facts, asked).items()))
    config.derived = {name: was for name, was in config.derived.items() if name == "input_features"}
    adopt(config, {name: value for name, value in derived.items() if name not in RETIRED})
    config.left_out_tasks = [] if asked.is_given("tasks") else data.left_out_tasks(list(facts.tasks))
    config.depth_cameras = data.depth_cameras(config)
    check_limits(config)
    config.validate_features()
    caller.renew_optimizer(config)
    changed = [f"{name}={value}" for name, value in derived.items() if _is_news(name, value, asked.values)]
    logger.info("Derived from the dataset at %g Hz and from the run: %s", facts.fps, " ".join(changed))
    logger.info(
        "Inputs, which the robot must send: %s. To leave one out, use --policy.exclude_inputs.",
        ", ".join(config.input_features),
    )

    if recording is None and config.rotations:
        raise ValueError("rotations need the dataset on this disk. Train without --dataset.streaming.")
    angles = fit_angles(config, recording) if recording else {}
    angles = angles if any(angles.values()) else {}
    recording, stats = measure(config, data, recording, angles)
    config.units = Units(
        usable_stats(config, stats) if recording else None, angles or None, deepcopy(data.stats)
    )
    return recording


def note_episodes(config: AdaFlowConfig, recording: Recording | None) -> None:
    """Record them, so that no verdict rests on one that the weights have seen. None is for not known."""
    if recording is None or config.trained_episodes is None:
        config.trained_episodes = None
    else:
        digests = [*config.trained_episodes.split(), *recording.digests(ACTION).values()]
        config.trained_episodes = " ".join(dict.fromkeys(digests))
    if recording is not None:
        say_what_is_learned(recording)


def _is_news(name: str, value: Any, defaults: Any) -> bool:
    usual = ("fps", "tasks", "rotations", "normalization_mapping")
    return value != defaults[name] and name not in usual


def _take_features(config: AdaFlowConfig, data: TrainingData) -> None:
    features, excluded = data.features, config.exclude_inputs
    offered = dataset_inputs(data)
    if unknown := [key for key in excluded if key not in features]:
        raise ValueError(f"exclude_inputs has {unknown}. The dataset's inputs are {list(offered)}.")
    feature_checks.check_feature_names({key: f for key, f in features.items() if key not in excluded})
    if not config.output_features:
        config.output_features = {ACTION: dataset_to_policy_features(features)[ACTION]}
    left = open_names(config)
    if config.fps and "fps" in left:  # it has met another dataset
        config.action_names, config.input_names = None, {}
    if takes_any_inputs(config, data):
        if "input_features" not in left:  # in the order given, which is the order of the weights
            offered = config.input_features or offered
        adopt(config, {"input_features": {key: f for key, f in offered.items() if key not in excluded}})
    else:
        config.input_features = {key: f for key, f in config.input_features.items() if key not in excluded}
    if "rotations" in left:
        adopt(config, {"rotations": None})
    feature_checks.check_policy_features(config)
    feature_checks.check_input_types(features, list(config.vector_features))
    take_names(config, features)


def dataset_inputs(data: TrainingData) -> dict[str, PolicyFeature]:
    features = rename_keys(dataset_to_policy_features(data.meta.features), data.rename_map)
    return {key: feature for key, feature in features.items() if feature.type is not FeatureType.ACTION}


def takes_any_inputs(config: AdaFlowConfig, data: TrainingData) -> bool:
    """Whether the user has left the inputs open. LeRobot then fills in all that the dataset has."""
    return config.input_features in (None, {}, dataset_inputs(data)) or "input_features" in open_names(config)


def take_names(config: AdaFlowConfig, features: feature_checks.Features) -> None:
    names = feature_checks.joint_names(features, ACTION) or config.action_names
    config.action_names = names
    named = {key: feature_checks.joint_names(features, key) for key in config.vector_features}
    config.input_names = config.input_names | {key: names for key, names in named.items() if names}


def measure(
    config: AdaFlowConfig, data: TrainingData, recording: Recording | None, angles: Angles
) -> tuple[Recording | None, Stats]:
    """The recording as the network learns it, and statistics of its episodes alone."""
    if recording is None:
        return None, data.stats
    recording = as_learned(config, recording, angles)
    is_as_stored = recording.is_whole and not (angles or np.any(recording.is_glitch))
    stats = measured_stats(data.stats, recording, replace=not is_as_stored)
    for key, looks in data.camera_looks(config).items():
        stats[key] = stats.get(key, {}) | {name: np.array(looks[name]) for name in LOOKS if name in looks}
    return recording, stats | {HABITS: measure_habits(config, recording.demonstrations())}


def as_learned(config: AdaFlowConfig, recording: Recording, angles: Angles) -> Recording:
    names = {key: config.joint_names(key) for key in recording.columns}
    require_no_wraps(recording, names, angles)
    return repaired(unbroken(recording, angles), names)


def limit_threads(config: AdaFlowConfig) -> None:
    """A small MLP's operations are too short to share, and on a busy machine its threads wait for long."""
    is_small = config.backbone == "mlp" and config.mlp_dim <= 256 and not config.image_features
    if (
        is_small
        and config.device == "cpu"
        and caller.training(config)
        and "OMP_NUM_THREADS" not in os.environ
    ):
        torch.set_num_threads(1)
        logger.info("This small network trains on one thread. Set OMP_NUM_THREADS to choose otherwise.")


def pause_table(config: AdaFlowConfig, recording: Recording | None) -> PauseTable | None:
    if not config.skip_pauses:
        return None
    if recording is None:
        raise ValueError(
            "The dataset's frames are not on this disk in LeRobot's format, so its pauses cannot be found, "
            "and the arm might never set off. Train without --dataset.streaming. If it has no pauses, "
            "pass --policy.skip_pauses=false."
        )
    table = PauseTable(recording)
    logger.info(
        "Took %.1f%% of the frames for pauses, which weigh less. --policy.skip_pauses=false turns this off.",
        100 * table.share,
    )
    return table
