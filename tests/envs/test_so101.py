"""The simulated SO-101. What draws has a process of its own, as OpenGL is chosen when MuJoCo is imported."""

import re
import shlex
import sys

import numpy as np
import pytest
from builders import POLICY, REPO
from forks import run_forked

from lerobot_adaflow.envs.so101.demonstrator import demonstrate
from lerobot_adaflow.envs.so101.table import AREA, Table

pytestmark = pytest.mark.slow

DRAWING = {"MUJOCO_GL": "egl"} if sys.platform == "linux" else {}
ROOMS = """
from lerobot_adaflow.envs.so101.environment import SO101Env
seen = []
with SO101Env() as env:
    for env.table.change in (None, "light", "bumped", "clutter"):
        seen.append((env.reset(seed=3)[0]["pixels"]["front"], env.table.data.qpos.copy()))
print("Distinct", *(len({own.tobytes() for own in kind}) for kind in zip(*seen)))
"""
BENCHMARK = f"""
import sys
sys.path.insert(0, {str(REPO)!r})
from benchmarks.so101 import __main__ as benchmark, episodes
episodes.LIMIT_SECONDS = 1
benchmark.main()
"""
ROLLOUTS = f"""
import sys
sys.path.insert(0, {str(REPO)!r})
from benchmarks.so101 import rollout
rollout.main()
"""


def demonstrated(task, change=None, seed=1):
    table = Table(task, change)
    table.reset(seed)
    start = table.pose[:2].copy()
    for command in demonstrate(table):
        table.step(command)
    return table, start


@pytest.mark.parametrize("task", ["cube", "puck"])
def test_the_demonstrator_does_the_task(task):
    table, start = demonstrated(task)
    assert table.has_succeeded and (start.clip(*AREA) == start).all()


@pytest.mark.parametrize("change", ["nudged", "snatched"])
def test_a_script_that_never_looks_again_fails_when_the_cube_is_moved(change):
    table, start = demonstrated("cube", change)
    assert not table.has_succeeded and np.linalg.norm(table.pose[:2] - start) > 0.01


def test_a_change_to_the_room_changes_only_the_picture():
    assert "Distinct 4 1" in run_forked(ROOMS, env=DRAWING)


def test_from_collect_to_the_printed_rollout_and_the_benchmark(tmp_path):
    data, output = tmp_path / "data", tmp_path / "run"
    scripted = ["--env.type=so101", "--dataset.num_episodes=1", "--seed=1", "--env.episode_length=230"]
    run_forked("lerobot-adaflow", "collect", *scripted, f"--output_dir={data}", env=DRAWING)
    flags = ["--dataset.repo_id=local/so101", f"--dataset.root={data}", f"--output_dir={output}"]
    printed = run_forked("lerobot-adaflow", "train", *flags, "--steps=2", "--policy.max_image_size=48")
    rollout = shlex.split(re.search("lerobot-rollout .*", printed)[0])
    assert {"--robot.type=sim", "--robot.env.type=so101", "--task=Put the cube on the disc."} <= set(rollout)

    patient = [f"--inference.{limit}_s=60" for limit in ("max_observation_age", "action_timeout")]
    flags = [str(output), "--attempts=2", "--robot.env.episode_length=5"]
    flags += patient * ("--inference.type=rtc" in rollout)
    assert "RESULT 0 of 2" in run_forked(ROLLOUTS, *flags, env=DRAWING)

    flags = ["--runs=cube", "--rooms=nudged", "--episodes=2", f"--policy={output / POLICY}"]
    assert "0.0% (0% to 66%)" in run_forked(BENCHMARK, *flags, f"--output_dir={tmp_path}", env=DRAWING)
