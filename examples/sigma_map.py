"""Sigma over the plane, for a maze or Push-T keypoints checkpoint: the agent is put at rest at each point.

python examples/sigma_map.py examples/pretrained/pusht_keypoints pusht_keypoints outputs/sigma.png
python examples/sigma_map.py <a checkpoint for the maze> blocks outputs/sigma.png
"""

import sys

import gymnasium as gym
import numpy as np
import torch
from lerobot.envs import make_env_config
from lerobot.policies import make_pre_post_processors
from matplotlib.figure import Figure

from lerobot_adaflow import AdaFlowPolicy

checkpoint, scene, picture = sys.argv[1:]
policy = AdaFlowPolicy.from_pretrained(checkpoint)
preprocess, _ = make_pre_post_processors(
    policy.config, checkpoint, preprocessor_overrides={"device_processor": {"device": policy.config.device}}
)
is_pusht = scene == "pusht_keypoints"
config = make_env_config(scene) if is_pusht else make_env_config("maze", task=scene)
env = gym.make(config.gym_id, disable_env_checker=True, **config.gym_kwargs)
observation, _ = env.reset(seed=3)

# A point for each pixel of the simulator's picture, in which Push-T's y runs down and a maze's runs up.
image, low, high = observation["pixels"], env.action_space.low, env.action_space.high
ys = np.linspace(low[1], high[1], len(image))
points = np.stack(np.meshgrid(np.linspace(low[0], high[0], image.shape[1]), ys if is_pusht else ys[::-1]), -1)
batch = {
    "observation.state": torch.tensor(points).float().flatten(0, 1),
    "task": getattr(env.unwrapped, "task_description", ""),
}
if "environment_state" in observation:
    scenery = torch.tensor(observation["environment_state"]).float()
    batch["observation.environment_state"] = scenery.expand(len(batch["observation.state"]), -1)
batch["task"] = [batch["task"]] * len(batch["observation.state"])
sigma = policy.sample_actions(preprocess(batch)).sigma.view(image.shape[:2]).cpu().numpy()

figure = Figure(figsize=(4.6, 3.8), layout="constrained")
axes = figure.subplots()
axes.imshow(image)
on_floor = np.ma.masked_where(
    (image[..., 0] < 130) & (image[..., 2] < 200), sigma
)  # not on walls or the block
figure.colorbar(axes.imshow(on_floor, cmap="magma_r", alpha=0.8), label="sigma at t = 0")
axes.set(title=scene, xticks=[], yticks=[])
figure.savefig(picture, dpi=85)
