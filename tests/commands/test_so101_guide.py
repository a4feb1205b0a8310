"""The commands of docs/so101.md, read from the page, and cut short."""

import re
import shlex

import numpy as np
import pytest
from builders import REPO, STATE, arm_episode
from forks import run_forked
from lerobot.datasets import LeRobotDataset

pytestmark = pytest.mark.slow

MOTORS = ["shoulder_pan", "shoulder_lift", "elbow_flex", "wrist_flex", "wrist_roll", "gripper"]
CAMERAS = ["observation.images.front", "observation.images.wrist"]
STEP = 360 / 4095  # of a servo, in degrees
# Stopped as Ctrl-C would, after several plans.
ROLLOUT = """
import signal
from lerobot.scripts.lerobot_rollout import main
from stand_in_arm import plug_in

def count(goals, seen=set()):
    if len(seen) < 70:
        seen.add(tuple(goals.values()))
        if len(seen) == 70:
            print("Drove", *goals)
            signal.raise_signal(signal.SIGINT)

plug_in(count)
main()
"""


def commands_on_the_page():
    blocks = re.findall(r"```bash\n(.*?)```", (REPO / "docs" / "so101.md").read_text(), re.DOTALL)
    script = "".join(blocks).replace("\\\n", " ").replace(",\n", ", ")
    for name, value in re.findall(r"^(\w+)='?(.*?)'?$", script, re.MULTILINE):
        script = script.replace(f"${name}", value)
    lines = re.sub(r"<your (\w+)>", r"\1", script).splitlines()
    return [shlex.split(line) for line in lines if line.startswith("lerobot-")]


def record(root):
    joints = {"dtype": "float32", "shape": (6,), "names": [f"{motor}.pos" for motor in MOTORS]}
    camera = {"dtype": "video", "shape": (480, 640, 3), "names": ["height", "width", "channels"]}
    features = {STATE: joints, "action": joints} | dict.fromkeys(CAMERAS, camera)
    dataset = LeRobotDataset.create("you/pick", 30, features, root)
    for seed in range(2):
        episode = arm_episode(seed, joints=6)
        episode[STATE][1] = episode[STATE][0] + STEP  # a real recording has many such least steps
        for tick in range(20):
            frame = {key: (episode[key][tick] // STEP * STEP).astype("f4") for key in (STATE, "action")}
            picture = np.full((480, 640, 3), 100 + tick, np.uint8)
            dataset.add_frame(frame | dict.fromkeys(CAMERAS, picture) | {"task": episode["task"]})
        dataset.save_episode(parallel_encoding=False)
    dataset.finalize()


def test_the_guide_leads_from_a_recording_to_a_moving_arm(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    record(tmp_path / "pick")
    _, train, rollout, bench = commands_on_the_page()
    lengths = ["--policy.chunk_size=32", "--policy.n_action_steps=16"]  # as longer episodes get
    printed = run_forked(*train, *lengths, "--dataset.root=pick", "--steps=5")
    assert all(flag in printed for flag in rollout if flag.startswith(("--fps", "--policy.")))
    assert all(key in (tmp_path / "outputs/pick/inspect/inspect.json").read_text() for key in CAMERAS)
    (advice,) = re.findall(r"^Use (.*)", run_forked(*bench, "--seconds=0", "--deadline_ms=1e9"), re.MULTILINE)
    flags = [*advice.split(), "--play_sounds=false", "--robot.calibration_dir=."]
    assert " ".join(["Drove", *MOTORS]) in run_forked(ROLLOUT, *rollout[1:], *flags)
    refusal = run_forked(ROLLOUT, *rollout[1:], *flags, "--robot.use_degrees=false", exit_code=1)
    assert "--robot.use_degrees=true" in refusal and "Drove" not in refusal
