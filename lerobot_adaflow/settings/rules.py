"""The rules for every policy. docs/configuration.md gives each with its reason."""

import math
import re
from typing import Any

from lerobot.configs import NormalizationMode

from .facts import Facts, Run
from .given import Settings

LONGEST_DERIVED_CHUNK = 32
SHORTEST_CHUNK = 16
DEFAULT_LR = {"mlp": 2e-3, "unet": 1e-4}
_TRAINED_WHOLE = re.compile(r"compact|(wide_)?resnet\d+(_2)?|resnext\d+_\d+x\d+d")
_FAST_FPS = 45
_MOST_LOOKAHEAD_SECONDS = 0.03
_ENOUGH_SECONDS, _SCARCE_SECONDS = 0.25, 0.05
# The augmentation for the scarcest data. The spread that it adds is no fork, and no reason to learn less.
_STRONGEST = {"observation_noise": 0.05, "state_shift": 0.15, "scene_shift": 1.0}
_STRONGEST |= {"fork_threshold": 0.4, "huber_power": 1.0}
_TUNED = Run(batch_size=128, updates=6000)  # the run on which the MLP's optimiser was tuned
TUNED_PASSES, _MOST_DROPOUT = 30, 0.4


def has_frozen_trunk(settings: Any) -> bool:
    """Whether `vision_backbone` names a timm model, and not `compact` or one of torchvision's ResNets."""
    return not _TRAINED_WHOLE.fullmatch(settings.vision_backbone)


def without_data(asked: Settings) -> Settings:
    """Defaults that make room for what the user set."""
    asked = asked.fill(chunk_size=max(asked.chunk_size, asked.n_action_steps + asked.action_lookahead))
    asked = asked.fill(n_action_steps=min(asked.n_action_steps, part_of_plan(asked, 1)))
    if has_frozen_trunk(asked):  # it takes pictures from 0 to 1
        as_they_are = asked.normalization_mapping | {"VISUAL": NormalizationMode.IDENTITY}
        asked = asked.fill(use_keypoint_encoder=True, normalization_mapping=as_they_are)
    is_papers_rule = asked.is_given("target_nfe") or asked.eta is not None
    return asked.fill(solver="adaptive") if is_papers_rule else asked


def for_data(facts: Facts, asked: Settings) -> Settings:
    # Half a second shows a motion's shape. A longer plan spends the network on what is never run.
    so_far = asked.fill(chunk_size=plan_length(facts, asked, seconds=0.5), huber_power=0.5)
    # Each new plan is a chance to linger, so half of one is run. A slow robot's short plan is renewed sooner.
    runs_half = so_far.chunk_size > SHORTEST_CHUNK or facts.fps >= _FAST_FPS
    so_far = so_far.fill(n_action_steps=part_of_plan(so_far, 2 if runs_half else 4))
    if facts.inputs:
        so_far = so_far.fill(**_for_scarce_data(facts, so_far))
    if asked.backbone == "mlp":
        # Weights grow with the square of the width, so they keep pace with the numbers to be learned.
        width = 64 * math.ceil(math.sqrt(facts.frames * facts.joints) / 256)
        so_far = so_far.fill(mlp_dim=min(max(width, 192), 512))
        if facts.run and not facts.cameras:
            so_far = so_far.fill(**_for_long_run(facts.run, facts.frames, so_far))
    return so_far.fill(action_margin=0.1, history_dropout=0.2 if asked.n_obs_steps > 1 else 0.0)


def for_run(run: Run | None, asked: Settings) -> Settings:
    """Make several small updates act as one of the tuned size, by the square-root rule of Malladi et al.
    (2022). It may not depend on the data: LeRobot asks for the optimiser before it opens the dataset."""
    as_one = min(_TUNED.batch_size // run.batch_size, run.updates // _TUNED.updates) if run else 1
    if as_one < 2 or asked.backbone != "mlp" or asked.is_given("optimizer_lr"):
        return asked
    return asked.fill(
        optimizer_lr=DEFAULT_LR["mlp"] / math.sqrt(as_one),
        optimizer_weight_decay=asked.optimizer_weight_decay / math.sqrt(as_one),
        optimizer_betas=tuple(round(1 - (1 - beta) / as_one, 8) for beta in asked.optimizer_betas),
    )


def plan_length(facts: Facts, asked: Settings, seconds: float) -> int:
    length = min(max(2 ** round(math.log2(seconds * facts.fps)), SHORTEST_CHUNK), LONGEST_DERIVED_CHUNK)
    return max(min(length, facts.action_window or length), asked.chunk_size)


def part_of_plan(settings: Settings, parts: int) -> int:
    return max(1, min(settings.chunk_size // parts, settings.chunk_size - settings.action_lookahead))


def toward(settings: Settings, limits: dict[str, float], share: float) -> dict[str, float]:
    return {
        name: round(settings.values[name] + share * (most - settings.values[name]), 4)
        for name, most in limits.items()
    }


def _for_scarce_data(facts: Facts, so_far: Settings) -> dict[str, Any]:
    """Whitening estimates a number for each pair of inputs. With too few seconds for each, the faint
    directions that it lifts are accidents of the recording, and the network learns episodes by heart."""
    seconds_a_pair = facts.frames / facts.fps / facts.inputs**2
    scarcity = min(max(math.log(_ENOUGH_SECONDS / seconds_a_pair, _ENOUGH_SECONDS / _SCARCE_SECONDS), 0), 1)
    # Strong noise blurs how far along its motion the robot is, so it lags and lingers.
    lookahead = int(scarcity * _MOST_LOOKAHEAD_SECONDS * facts.fps)
    return toward(so_far, _STRONGEST, scarcity) | {
        "whiten_observations": scarcity < 1,
        "action_lookahead": min(lookahead, so_far.chunk_size - so_far.n_action_steps),
    }


def usual_runs(samples: float, frames: int) -> float:
    """A run's length, where 1 has both the tuned run's samples and its passes over the data."""
    return samples / max(_TUNED.batch_size * _TUNED.updates, TUNED_PASSES * frames)


def _for_long_run(run: Run, frames: int, so_far: Settings) -> dict[str, float]:
    """From twice to eight times a usual run, more and more is learned by heart."""
    times = min(max(usual_runs(run.batch_size * run.updates, frames), 2), 8)
    return toward(so_far, {"dropout": _MOST_DROPOUT}, math.log(times / 2, 4))
