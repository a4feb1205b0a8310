import os
import sys

from builders import REPO
from forks import run_forked

# In a process of its own, since MuJoCo picks its OpenGL when it is first imported.
RECORD_AND_DRAW = """
import sys
import numpy as np
from lerobot.datasets import LeRobotDataset
from lerobot_adaflow.cli import main
sys.path.insert(0, sys.argv[2])
from benchmarks.cameras import AlohaCameraEnv, SparinglyDrawn

main(["collect", "--env.type=aloha_camera", "--dataset.num_episodes=1", f"--output_dir={sys.argv[1]}"])
dataset = LeRobotDataset("local/test", sys.argv[1])
assert "observation.environment_state" not in dataset.features
red, green, _ = dataset[0]["observation.images.top"]
assert red.shape == (120, 160) and 5 < (red - green > 0.3).sum() < 50, "the cube is a few red pixels"

seen = []
for env in (AlohaCameraEnv(), SparinglyDrawn(ticks_a_plan=8, frames_a_plan=2)):
    steps = [env.reset(seed=0), *(env.step(dataset[tick]["action"].numpy()) for tick in range(16))]
    seen.append([step[0]["pixels"]["top"] for step in steps])
assert [tick for tick, pair in enumerate(zip(*seen)) if np.array_equal(*pair) and tick > 2] == [7, 8, 15, 16]
print("As recorded")
"""


def test_the_camera_task_is_recorded_and_the_benchmark_draws_the_frames_that_plans_read(tmp_path):
    drawing = ({"MUJOCO_GL": "egl"} if sys.platform == "linux" else {}) | dict(os.environ)
    assert "As recorded" in run_forked(RECORD_AND_DRAW, tmp_path / "data", REPO, env=drawing)
