"""Drive one Push-T episode with the shipped checkpoint, in a control loop of your own."""

from pathlib import Path

import gymnasium as gym
import torch
from lerobot.policies import make_pre_post_processors

from lerobot_adaflow import AdaFlowPolicy

checkpoint = Path(__file__).parent / "pretrained" / "pusht_keypoints"
policy = AdaFlowPolicy.from_pretrained(checkpoint)
preprocess, postprocess = make_pre_post_processors(
    policy.config, checkpoint, preprocessor_overrides={"device_processor": {"device": policy.config.device}}
)

env = gym.make("gym_pusht:gym_pusht/PushT-v0", obs_type="environment_state_agent_pos")
observation, _ = env.reset(seed=0)
policy.reset()
nfe, done = [], False
while not done:
    frame = {
        "observation.state": torch.from_numpy(observation["agent_pos"]).float(),
        "observation.environment_state": torch.from_numpy(observation["environment_state"]).float(),
    }
    action = postprocess(policy.select_action(preprocess(frame)))
    nfe.append(policy.last_sample.nfe.item())  # this checkpoint plans on every tick
    observation, _, terminated, truncated, info = env.step(action[0].numpy())
    done = terminated or truncated

print(f"coverage {info['coverage']:.2f} after {len(nfe)} ticks, at a mean NFE of {sum(nfe) / len(nfe):.2f}")
