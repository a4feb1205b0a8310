import os
import sys

import pytest
from builders import REPO
from forks import run_forked

pytestmark = pytest.mark.slow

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
recorded = 255 * dataset[0]["observation.images.top"].permute(1, 2, 0).numpy()
assert abs(recorded - seen[0][0]).max() < 3, "only the change of colour space rounds a small picture"
print("As recorded")
"""

TAKE_PARTS_OUT = """
import sys
import torch
sys.path.insert(0, sys.argv[1])
from benchmarks.cameras import WITHOUT, keypoints

frames = 9 * torch.randn(600, 1, 8, 8) + 3 * torch.randn(600, 3, 8, 8)
whitener = keypoints.ColourWhitener(3)
with WITHOUT["no_whitening"]:
    whitener(frames)
assert not torch.equal(whitener(frames), whitener(frames))
with WITHOUT["no_jitter"]:
    assert torch.equal(whitener(frames), whitener(frames))
pixels = whitener.eval()(frames).transpose(0, 1).flatten(1)
torch.testing.assert_close(pixels.cov(), 0.9 + 0.1 * torch.eye(3), atol=0.08, rtol=0)
print("Taken out")
"""
DRAWING = ({"MUJOCO_GL": "egl"} if sys.platform == "linux" else {}) | dict(os.environ)


def test_the_camera_task_is_recorded_and_the_benchmark_draws_the_frames_that_plans_read(tmp_path):
    assert "As recorded" in run_forked(RECORD_AND_DRAW, tmp_path / "data", REPO, env=DRAWING)


def test_the_ablations_take_out_colour_whitening_and_jitter():
    assert "Taken out" in run_forked(TAKE_PARTS_OUT, REPO, env=DRAWING)
