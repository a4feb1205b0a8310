"""A trained policy on the toy arm, in a closed loop: in torch, under real-time chunking and in the export."""

import itertools
import runpy

import numpy as np
import pytest
import torch
from builders import ENV, STATE, cached, load, train_flags, train_here, write_episodes

from benchmarks import toy_arm
from benchmarks.toy_arm import BOX, HOME, Arm
from lerobot_adaflow.cli import main

pytestmark = pytest.mark.slow

EPISODES = [toy_arm.demonstrate(seed) for seed in range(40)]
TOP_PACE = np.max([np.abs(np.diff(own["action"], axis=0)).max(axis=0) for own in EPISODES], axis=0)
WAYS = pytest.mark.parametrize("way", ["synchronous", "chunking", "export"])


def trained(folder, episodes):
    data = cached(toy_arm.write(folder / "data", episodes))
    flags = [*train_flags(data, folder / "run", 2000), "--batch_size=128"]
    return train_here("--policy.type=adaflow", *flags)


@pytest.fixture(scope="module")
def folder(build_once):
    def build(folder):
        main(["export", f"--policy.path={trained(folder, EPISODES)}", f"--output_dir={folder / 'export'}"])

    return build_once("toy_arm", build)


def opened(folder, way, arm, *flags):
    """The policy, and its commands as they run."""
    if way != "export":
        loaded = load(folder / "run/checkpoints/last/pretrained_model", *flags)
        return loaded.policy, toy_arm.drive(loaded, arm, 2 if way == "chunking" else None)
    policy = runpy.run_path(folder / "export/adaflow_onnx.py")["OnnxPolicy"](folder / "export", seed=0)

    def commands():
        while True:
            arm.step(command := policy.select_action(arm.observe()))
            yield command

    return policy, commands()


def run(commands, seconds, until=lambda: False):
    return np.array(
        list(itertools.islice(itertools.takewhile(lambda _: not until(), commands), 30 * seconds))
    )


def is_no_faster_than_the_demonstrations(start, commands):
    return (
        np.abs(np.diff([start, *commands], axis=0))[:, [0, 1, 2, 3, 5]] <= TOP_PACE[[0, 1, 2, 3, 5]] + 1e-3
    ).all()


@WAYS
def test_it_says_once_that_it_is_done_rests_and_starts_again_in_a_new_scene(folder, way, caplog):
    policy, commands = opened(folder, way, arm := Arm(100))
    with caplog.at_level("INFO"):
        run(commands, 10, until=lambda: arm.has_placed)
        assert arm.has_placed and not policy.is_done
        resting = run(commands, 8)[-90:]
        assert policy.is_done and np.abs(resting - HOME).max() < 6
        (line,) = [message for message in caplog.messages if message.startswith("Done")]
    assert line.endswith("on try 1.") and 4 < float(line.split()[2]) < 7
    arm.lay_object()
    run(commands, 1)
    assert not policy.is_done
    run(commands, 10, until=lambda: policy.is_done)
    assert arm.has_placed and policy.is_done


@WAYS
def test_it_goes_back_the_way_it_came_and_tries_again_when_the_object_is_taken(folder, way):
    policy, commands = opened(folder, way, arm := Arm(101))
    start, there = (
        arm.joints,
        run(commands, 10, until=lambda: arm.is_held and arm.joints[0] < arm.grasp[0] - 10),
    )
    arm.lay_object()
    there = np.r_[there, run(commands, 2, until=lambda: policy.tries == 2)]
    back = run(commands, 5, until=lambda: np.abs(arm.joints - HOME)[:5].max() < 4)
    assert np.abs(back[:, None, :5] - there[:, :5]).max(axis=2).min(axis=1).max() < 8
    assert is_no_faster_than_the_demonstrations(start, there[:1])
    assert is_no_faster_than_the_demonstrations(back[0], back[1:])
    run(commands, 12, until=lambda: policy.is_done)
    assert arm.has_placed and policy.is_done


@pytest.mark.parametrize(("retries", "tries"), [(0, 1), (1, 2), (3, 4)])
def test_it_gives_up_after_its_retries_and_never_calls_that_done(folder, retries, tries, said):
    policy, commands = opened(folder, "synchronous", Arm(102, width=0), f"--max_retries={retries}")
    sent = run(commands, 30, until=lambda: policy.is_done)
    assert len(sent) == 900 and policy.tries == tries
    assert sum("holds still until" in warning for warning in said.warnings) == bool(retries)
    assert not any("calibrat" in warning for warning in said.warnings)
    assert not retries or (np.ptp(sent[-60:], axis=0).max() < 1e-3 and np.abs(sent[-1] - HOME).max() < 6)


@WAYS
@pytest.mark.parametrize("width", [8, 25])
def test_it_carries_a_narrower_and_a_wider_object_at_the_first_try(folder, way, width):
    for seed in range(103, 106):
        policy, commands = opened(folder, way, arm := Arm(seed, width))
        run(commands, 10, until=lambda policy=policy: policy.is_done)
        assert arm.has_placed and policy.is_done and policy.tries == 1


@WAYS
@pytest.mark.parametrize("joint", [0, 4])
def test_a_joint_that_was_left_elsewhere_eases_in_before_the_task(folder, way, joint):
    policy, commands = opened(folder, way, arm := Arm(106))
    arm.joints[joint] += 90
    start, sent = arm.joints.copy(), run(commands, 25, until=lambda: policy.is_done)
    assert (
        is_no_faster_than_the_demonstrations(start, sent)
        and np.abs(np.diff([start, *sent], axis=0))[:, 4].max() < 4
    )
    assert arm.has_placed


@WAYS
def test_a_new_calibration_is_named_as_the_cause_of_its_misses(folder, way, caplog):
    class Recalibrated(Arm):
        offset = np.array([17, 0, 0, 0, 0, 0])

        def observe(self):
            return (seen := super().observe()) | {STATE: seen[STATE] + self.offset}

        def step(self, command):
            super().step(command - self.offset)

    _, commands = opened(folder, way, Recalibrated(107))
    run(commands, 40, until=lambda: "holds still until" in caplog.text)
    assert "calibrated anew" in caplog.text
    assert [name for name in toy_arm.NAMES if f"'{name}' at" in caplog.text] == [toy_arm.NAMES[0]]


@WAYS
def test_radians_are_refused_before_the_arm_moves(folder, way):
    _, commands = opened(folder, way, arm := Arm(107))
    arm.joints = np.radians(arm.joints)
    with pytest.raises(ValueError, match="radians, and the recording was in degrees"):
        next(commands)


def test_each_robot_of_a_batch_has_its_own_attempt(folder):
    loaded, arms = load(folder / "run/checkpoints/last/pretrained_model"), [Arm(108), Arm(109, width=0)]
    for _ in range(240):
        batch = {
            key: torch.tensor(np.array([arm.observe()[key] for arm in arms])).float() for key in (STATE, ENV)
        }
        commands = loaded.postprocessor(loaded.policy.select_action(loaded.preprocessor(batch)))
        for arm, command in zip(arms, commands.numpy(), strict=True):
            arm.step(command)
    assert loaded.policy.is_done.tolist() == [True, False] and np.abs(arms[0].object - BOX[:3]).max() < 8
    assert loaded.policy.tries[0] == 1 < loaded.policy.tries[1]


def test_chunking_knows_which_way_the_arm_is_going(tmp_path):
    loaded = load(trained(tmp_path, [toy_arm.demonstrate(seed, toy_arm.out_and_back) for seed in range(40)]))
    assert toy_arm.count(loaded, "has_touched", delay=2, arms=20) >= 14


def test_a_base_parks_and_stays(tmp_path):
    def seen(way, speed, lift):
        return {STATE: np.array([lift, speed]), ENV: np.array([way, way**2])}

    def demonstration(way):
        """A key drives the base to the table, and then the arm lifts."""
        speeds = np.r_[np.full(round(300 * way), 0.1), np.zeros(60)]
        lifts = np.r_[np.zeros(len(speeds) - 50), np.linspace(0, 40, 30), np.full(20, 40)]
        ways, was = way - np.r_[0, speeds[:-1]].cumsum() / 30, np.r_[[[0, 0]], np.c_[speeds, lifts][:-1]]
        frames = [seen(left, *before) for left, before in zip(ways, was, strict=True)]
        return {key: np.array([own[key] for own in frames]) for key in frames[0]} | {
            "action": np.c_[lifts, speeds]
        }

    episodes = [demonstration(way) for way in np.linspace(0.1, 0.2, 12)]
    data = cached(write_episodes(tmp_path / "data", episodes, ["lift.pos", "x.vel"]))
    loaded = load(
        train_here("--policy.type=adaflow", *train_flags(data, tmp_path / "run", 400), "--batch_size=64")
    )
    ways, speed, lift = [0.15], 0, 0
    for _ in range(30 * 20):
        batch = {key: torch.tensor(own).float() for key, own in seen(ways[-1], speed, lift).items()}
        lift, speed = loaded.postprocessor(loaded.policy.select_action(loaded.preprocessor(batch)))[
            0
        ].tolist()
        ways.append(ways[-1] - speed / 30)
    assert abs(ways[-1]) < 0.03 and np.ptp(ways[150:]) < 1e-4
