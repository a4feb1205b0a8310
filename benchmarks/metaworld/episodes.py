"""Episodes as `lerobot-eval` plays them, without its cost of a picture on every tick."""

from typing import NamedTuple

import numpy as np
import torch
from lerobot.utils.constants import OBS_IMAGE, OBS_STATE

from lerobot_adaflow.envs.metaworld import EPISODE_TICKS, SparinglyDrawn
from lerobot_adaflow.evaluation.checkpoints import LoadedPolicy


class Episode(NamedTuple):
    success: bool
    reward: float
    nfe: list[int]
    pictures: list[np.ndarray]  # those that the plans read


@torch.inference_mode()
def play(loaded: LoadedPolicy, env: SparinglyDrawn, seed: int, ticks: int = EPISODE_TICKS) -> Episode:
    for part in (loaded.policy, loaded.preprocessor, loaded.postprocessor):
        part.reset()
    torch.manual_seed(seed)
    observation, total, nfe, pictures = env.reset(seed)[0], 0.0, [], []
    for _ in range(ticks):
        if plans := not loaded.policy.count_queued_actions():
            pictures.append(observation["pixels"])
            picture = torch.from_numpy(pictures[-1]).permute(2, 0, 1)[None] / 255
        state = torch.from_numpy(observation["agent_pos"]).float()[None]
        batch = loaded.preprocessor({OBS_STATE: state, OBS_IMAGE: picture, "task": [env.task_description]})
        action = loaded.postprocessor(loaded.policy.select_action(batch))[0].numpy()
        nfe += loaded.policy.last_sample.nfe.tolist() if plans else []
        observation, reward, _, _, info = env.step(action)
        total += reward
        if info["is_success"]:
            break
    return Episode(info["is_success"], total, nfe, pictures)
