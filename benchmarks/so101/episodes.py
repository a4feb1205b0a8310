"""Episodes as `lerobot-eval` plays them, without its cost of two pictures on every tick."""

import math
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import torch
from lerobot.utils.constants import OBS_IMAGES, OBS_STATE

from lerobot_adaflow.envs.so101.config import FPS
from lerobot_adaflow.envs.so101.environment import ENCORE_TICKS, SO101Env
from lerobot_adaflow.evaluation.checkpoints import LoadedPolicy, load_config, load_policy

ONE_TRY_SECONDS, LIMIT_SECONDS = 12, 30


class Episode(NamedTuple):
    seconds: float  # to the simulator's success; infinite if there was none
    tries: int
    is_done: bool  # at any time
    nfe: float


@torch.inference_mode()
def play(
    loaded: LoadedPolicy, env: SO101Env, seed: int, watch: Callable[[int], bool | None] | None = None
) -> Episode:
    """`watch` is told of each tick, and may end the episode."""
    policy, table = loaded.policy, env.table
    for part in (policy, loaded.preprocessor, loaded.postprocessor):
        part.reset()
    torch.manual_seed(seed)
    env.reset(seed=seed)
    tick, success, nfe = 0, math.inf, []
    while (
        tick < (LIMIT_SECONDS * FPS if success == math.inf else success + ENCORE_TICKS) and not policy.is_done
    ):
        if plans := not policy.count_queued_actions():
            pictures = {
                f"{OBS_IMAGES}.{name}": torch.from_numpy(picture).permute(2, 0, 1)[None] / 255
                for name, picture in env.cameras.pictures().items()
            }
        seen = pictures | {OBS_STATE: torch.from_numpy(table.joints()).float()[None]}
        action = policy.select_action(loaded.preprocessor(seen | {"task": [env.task_description]}))
        table.step(loaded.postprocessor(action)[0].numpy())
        nfe += policy.last_sample.nfe.tolist() if plans else []
        tick += 1
        success = min(success, tick) if table.has_succeeded else success
        if watch and watch(tick):
            break
    return Episode(success / FPS, int(policy.tries), bool(policy.is_done), sum(nfe) / len(nfe))


def first_try(loaded: LoadedPolicy, env: SO101Env, seed: int) -> bool:
    play(loaded, env, seed, lambda tick: env.table.has_succeeded or tick >= ONE_TRY_SECONDS * FPS)
    return env.table.has_succeeded


def first_tries(policy: Path, seeds: range) -> int:
    """How many episodes of the cube succeed within 12 s."""
    loaded = load_policy(load_config(str(policy)))
    with SO101Env() as env:
        return sum(first_try(loaded, env, seed) for seed in seeds)
