"""Push-T from an export, with no torch and no LeRobot.

lerobot-adaflow export --policy.path=examples/pretrained/pusht_keypoints --output_dir=outputs/export
pip install onnxruntime gym-pusht 'pymunk<7'
python examples/run_export.py outputs/export 20
"""

import sys
import time

import gymnasium as gym
import numpy as np

folder, episodes = sys.argv[1], int(sys.argv[2])
sys.path.insert(0, folder)
from adaflow_onnx import OnnxPolicy  # noqa: E402

policy = OnnxPolicy(folder, seed=0, threads=1)
env = gym.make("gym_pusht:gym_pusht/PushT-v0", obs_type="environment_state_agent_pos")
successes, seconds = 0, []
for seed in range(100000, 100000 + episodes):
    observation, _ = env.reset(seed=seed)
    policy.reset()
    terminated = truncated = False
    while not (terminated or truncated):
        start = time.perf_counter()
        action = policy.select_action(
            {
                "observation.state": observation["agent_pos"],
                "observation.environment_state": observation["environment_state"],
            }
        )
        seconds.append(time.perf_counter() - start)
        observation, _, terminated, truncated, info = env.step(action)
    successes += info["is_success"]

median, p99 = 1000 * np.percentile(seconds, [50, 99])
print(f"{successes} of {episodes} episodes succeeded. A tick took {median:.2f} ms, and {p99:.2f} ms at p99.")
