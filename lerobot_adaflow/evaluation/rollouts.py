"""Success, score and compute of a policy, from LeRobot's own rollouts."""

import itertools
from collections import Counter
from collections.abc import Iterable
from contextlib import nullcontext
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from gymnasium.vector import VectorEnv
from lerobot.configs import PreTrainedConfig
from lerobot.envs import EnvConfig, make_env_pre_post_processors
from lerobot.policies import PreTrainedPolicy
from lerobot.scripts.lerobot_eval import rollout
from lerobot.utils.constants import OBS_STATE
from lerobot.utils.eval_stats import wilson_interval
from lerobot.utils.random_utils import set_seed
from torch import Tensor

from ..checks.robot import check_rate
from ..modeling_adaflow import AdaFlowPolicy
from .checkpoints import LoadedPolicy
from .timing import Latency, time_plans

_LATENCY_OBSERVATIONS = 300


@dataclass(frozen=True)
class Episode:
    seed: int
    success: bool
    score: float  # the best reward
    ticks: int
    nfe: list[int]  # one for each chunk planned
    trail: list[list[float]] | None = None  # on a course: x, y and the running plan's NFE, for each tick


@dataclass(frozen=True)
class Result:
    name: str
    success: float
    success_ci95: tuple[float, float]
    score: float
    score_ci95: tuple[float, float]
    mean_nfe: float
    nfe_histogram: dict[int, int]
    evaluations_per_tick: float
    latency: Latency
    n_episodes: int
    episodes: list[dict[str, Any]]
    routes: int | None = None  # on a course, that successful episodes took
    route_entropy: float | None = None


def evaluate(
    name: str,
    loaded: LoadedPolicy,
    env_config: EnvConfig,
    envs: list[VectorEnv],
    seeds: range,
    max_episode_steps: int | None = None,
    timing_seconds: float = 3.0,
) -> Result:
    """Run an episode for each seed in each of `envs`, then time planning on observations from them."""
    config = loaded.policy.config
    check_rate(getattr(config, "fps", None), env_config.fps, "this simulator", "Train on data at its rate.")
    env_preprocessor, env_postprocessor = make_env_pre_post_processors(env_config, config)
    observations: list[dict[str, Any]] = []
    course = getattr(env_config, "course", None)

    def preprocess_and_keep(observation: dict[str, Any]) -> dict[str, Any]:
        observation = env_preprocessor(observation)
        if course:
            nfe_log.positions.append(observation[OBS_STATE])
        if len(observations) < _LATENCY_OBSERVATIONS and not nfe_log.finished_first_row:
            observations.append(_first_row(observation))
        return observation

    set_seed(seeds.start)
    episodes = []
    with torch.autocast(torch.device(config.device).type) if config.use_amp else nullcontext():
        for env in envs:
            for start in range(0, len(seeds), env.num_envs):
                nfe_log = _NfeLog(env)
                data = rollout(
                    env,
                    loaded.policy,
                    preprocess_and_keep,
                    env_postprocessor,
                    loaded.preprocessor,
                    loaded.postprocessor,
                    seeds=list(range(seeds[start], seeds[start] + env.num_envs)),
                    predicted_latents_callback=nfe_log,  # the one hook that runs after each select_action
                    max_episode_steps=max_episode_steps,
                )
                positions = torch.stack(nfe_log.positions, dim=1) if course else None
                episodes += read_episodes(data, torch.stack(nfe_log.ticks, dim=1), seeds[start:], positions)
        latency = time_plans(loaded, observations, timing_seconds)
    result = summarise(name, episodes, latency)
    if course:
        routes = [course.route(np.array(episode.trail)) for episode in episodes if episode.success]
        result = replace(result, routes=len(set(routes)), route_entropy=course.entropy(routes))
    return result


def read_episodes(
    data: dict[str, Tensor], nfe: Tensor, seeds: range, positions: Tensor | None = None
) -> list[Episode]:
    """Cut each row of a rollout at its end. `nfe` is (B, ticks), 0 on ticks that didn't plan."""
    episodes = []
    for row, seed in enumerate(seeds[: len(nfe)]):
        ticks = int(data["done"][row].int().argmax()) + 1
        success, score = data["success"][row, :ticks].any(), data["reward"][row, :ticks].max()
        plans = [count for count in nfe[row, :ticks].tolist() if count]
        trail = None
        if positions is not None:
            running: Iterable[int] = itertools.accumulate(
                nfe[row, :ticks].tolist(), lambda last, new: new or last
            )
            trail = [
                [round(x, 4), round(y, 4), n]
                for (x, y), n in zip(positions[row].tolist(), running, strict=False)
            ]
        episodes.append(Episode(seed, bool(success), float(score), ticks, plans, trail))
    return episodes


def summarise(name: str, episodes: list[Episode], latency: Latency) -> Result:
    nfe = [count for episode in episodes for count in episode.nfe]
    successes = sum(episode.success for episode in episodes)
    scores = np.array([episode.score for episode in episodes])
    score, margin = float(scores.mean()), float(1.96 * scores.std() / np.sqrt(len(scores)))
    return Result(
        name=name,
        success=successes / len(episodes),
        success_ci95=wilson_interval(successes, len(episodes)),
        score=score,
        score_ci95=(score - margin, score + margin),
        mean_nfe=sum(nfe) / len(nfe),
        nfe_histogram=dict(sorted(Counter(nfe).items())),
        evaluations_per_tick=sum(nfe) / sum(episode.ticks for episode in episodes),
        latency=latency,
        n_episodes=len(episodes),
        episodes=[
            {"seed": e.seed, "success": e.success, "score": e.score} | ({"trail": e.trail} if e.trail else {})
            for e in episodes
        ],
    )


def configured_nfe(config: PreTrainedConfig) -> int:
    """Evaluations a chunk for a policy with a fixed count, under the names that LeRobot's configs use."""
    names = ("num_inference_steps", "num_steps", "num_inference_timesteps", "num_train_timesteps")
    return next((steps for name in names if (steps := getattr(config, name, None))), 1)


class _NfeLog:
    """Each row's evaluations on each tick. A tick plans when the one before left no action queued."""

    def __init__(self, env: VectorEnv) -> None:
        self.ticks: list[Tensor] = []
        self.positions: list[Tensor] = []
        self._env = env
        self._queued = 0

    @property
    def finished_first_row(self) -> bool:
        latest = getattr(self._env, "latest", None)
        return latest is not None and bool(latest.terminated[0] or latest.truncated[0])

    def __call__(self, policy: PreTrainedPolicy) -> None:
        nfe = torch.zeros(self._env.num_envs, dtype=torch.long)
        if not self._queued:
            sample = policy.last_sample if isinstance(policy, AdaFlowPolicy) else None
            nfe += configured_nfe(policy.config) if sample is None else sample.nfe.cpu()
        self.ticks.append(nfe)
        self._queued = policy.count_queued_actions()


def _first_row(observation: dict[str, Any]) -> dict[str, Any]:
    return {
        key: value[:1].clone() if isinstance(value, Tensor) else value[:1]
        for key, value in observation.items()
        if key == "task" or isinstance(value, Tensor)
    }
