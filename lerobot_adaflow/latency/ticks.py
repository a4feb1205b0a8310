"""Whole ticks, from raw frames through the processors to the action, with each policy's defaults."""

import sys
import time
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from lerobot.configs import FeatureType, PolicyFeature, PreTrainedConfig
from lerobot.policies import ACTConfig, DiffusionConfig, get_policy_class, make_pre_post_processors
from lerobot.policies.utils import prepare_observation_for_inference
from lerobot.utils.constants import ACTION, IMAGENET_STATS, OBS_IMAGES, OBS_STATE
from torchvision.transforms.functional import resize

from ..configuration_adaflow import AdaFlowConfig
from ..networks.cameras import resized_shape
from ..runtime.engine import start_engine
from ..runtime.warm_up import warm_up
from ..settings.facts import Facts
from ..settings.given import adopt, asked_of
from ..settings.rules import derive
from .isolation import run_alone

ACT = "ACT"
# An SO-101 with two cameras, and 50 demonstrations of 15 s.
_FRAME_SHAPE, _CAMERAS, _JOINTS, _FPS, _EPISODES = (480, 640), 2, 6, 30, 50
_LEAST_PLANS = 3


@dataclass(frozen=True)
class Ticks:
    name: str
    image_shape: tuple[int, int]  # as the network sees it
    ticks_a_plan: int
    plans: int
    plan_ms: float  # the median of the ticks that plan
    slowest_ms: float  # the first included
    mean_ms: float  # of all ticks


def time_policies(
    overrides: dict[str, Any], seconds: float, cases: Sequence[str] = ("ddim", "ddpm")
) -> list[Ticks]:
    """Random weights. AdaFlow takes two solver steps at every plan, which is its default's worst case."""
    ours = _adaflow(overrides)
    configs: dict[str, PreTrainedConfig] = {"AdaFlow": ours}
    small = resized_shape(ours, next(iter(ours.image_features)))
    shared = {"device": ours.device, "pretrained_backbone_weights": None}
    ddim = {"noise_scheduler_type": "DDIM", "num_inference_steps": 10}
    configs[ACT] = ACTConfig(**_features(_FRAME_SHAPE), **shared)
    configs["ACT, at our image size"] = ACTConfig(**_features(small), **shared)
    if "ddim" in cases:
        configs["diffusion, DDIM-10"] = DiffusionConfig(**_features(_FRAME_SHAPE), **shared, **ddim)
    if "ddpm" in cases:
        configs["diffusion"] = DiffusionConfig(**_features(_FRAME_SHAPE), **shared)
    rows = []
    for name, config in configs.items():
        print(f"Timing {name}", file=sys.stderr)
        try:
            rows.append(run_alone(_time_ticks, name, config, seconds))
        except ValueError as error:  # such as int8 on a GPU
            print(f"Left out {name}: {error}", file=sys.stderr)
    return rows


def _features(shape: tuple[int, int]) -> dict[str, Any]:
    cameras = {
        f"{OBS_IMAGES}.camera{n}": PolicyFeature(FeatureType.VISUAL, (3, *shape)) for n in range(_CAMERAS)
    }
    return {
        "input_features": {OBS_STATE: PolicyFeature(FeatureType.STATE, (_JOINTS,))} | cameras,
        "output_features": {ACTION: PolicyFeature(FeatureType.ACTION, (_JOINTS,))},
    }


def _adaflow(settings: dict[str, Any]) -> AdaFlowConfig:
    """What `lerobot-train` would derive for such a robot."""
    worst_case: dict[str, Any] = {"solver": "euler", "num_inference_steps": 2}
    config = AdaFlowConfig(**(worst_case | settings), **_features(_FRAME_SHAPE))
    cameras = {key: tuple(feature.shape) for key, feature in config.image_features.items()}
    facts = Facts(
        _FPS,
        _EPISODES * 15 * _FPS,
        _EPISODES,
        _JOINTS,
        _JOINTS,
        cameras,
        has_targets=True,
        has_wrist_camera=True,
    )
    adopt(config, derive(facts, asked_of(config)))
    return config


def _time_ticks(name: str, config: PreTrainedConfig, seconds: float) -> Ticks:
    precision = getattr(config, "inference_precision", None)
    if precision:
        config.inference_precision = "fp32"  # a new policy may be nothing else
    policy = get_policy_class(config.type)(config).to(config.device).eval()
    camera = next(iter(config.image_features))
    given = seen = config.image_features[camera].shape[1:]
    if isinstance(config, AdaFlowConfig):
        config.inference_precision, seen = str(precision), resized_shape(config, camera)
        start_engine(policy.model)
        warm_up(policy.model)  # as loading a checkpoint does
    joints = {
        "min": -np.ones(_JOINTS),
        "max": np.ones(_JOINTS),
        "mean": np.zeros(_JOINTS),
        "std": np.ones(_JOINTS),
    }
    stats = {OBS_STATE: joints, ACTION: joints} | dict.fromkeys(config.image_features, IMAGENET_STATS)
    before, after = make_pre_post_processors(config, dataset_stats=stats)
    random = np.random.default_rng(0)
    raw = {
        key: random.integers(256, size=(*_FRAME_SHAPE, 3), dtype=np.uint8) for key in config.image_features
    }
    raw[OBS_STATE] = np.zeros(_JOINTS, np.float32)

    @torch.inference_mode()
    def tick() -> float:
        start = time.perf_counter()
        observation = prepare_observation_for_inference(dict(raw), torch.device(config.device))
        if given != _FRAME_SHAPE:  # ACT has no resize of its own
            observation |= {key: resize(observation[key], list(given)) for key in config.image_features}
        after(policy.select_action(before(observation))).cpu()
        return 1000 * (time.perf_counter() - start)

    cycles: list[list[float]] = []  # each starts with a plan
    while len(cycles) <= _LEAST_PLANS or np.sum(cycles[1:]) < 1000 * seconds:
        cycles.append([tick() for _ in range(config.n_action_steps)])
    times = np.array(cycles[1:])
    figures = (float(value) for value in (np.median(times[:, 0]), np.max(cycles), times.mean()))
    return Ticks(name, (seen[0], seen[1]), config.n_action_steps, len(times), *figures)
