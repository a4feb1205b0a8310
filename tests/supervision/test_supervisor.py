"""The supervisor alone, with scripts in place of a network."""

import numpy as np
import pytest
from builders import STATE
from hypothesis import given
from hypothesis import strategies as st
from lerobot.configs import FeatureType, PolicyFeature

from benchmarks import toy_arm
from benchmarks.toy_arm import BOX, HOME, OPEN, SHUT, Arm, gripping
from lerobot_adaflow import AdaFlowConfig
from lerobot_adaflow.checks.robot import CommandWatch
from lerobot_adaflow.data.recording import Recording
from lerobot_adaflow.processing.habits import measure_habits
from lerobot_adaflow.supervision.paths import SAME_PLACE, glide, retrace, slowed
from lerobot_adaflow.supervision.supervisor import Supervisor


def habits_of(episodes, names=None):
    columns = {key: np.concatenate([own[key] for own in episodes]).astype("f4") for key in (STATE, "action")}
    episode = np.repeat(np.arange(len(episodes)), [len(own[STATE]) for own in episodes])
    config = AdaFlowConfig(
        device="cpu",
        input_features={STATE: PolicyFeature(FeatureType.STATE, columns[STATE].shape[1:])},
        output_features={"action": PolicyFeature(FeatureType.ACTION, columns["action"].shape[1:])},
        action_names=names,
    )
    return measure_habits(config, Recording(columns, np.arange(len(episode)), episode, episode, 30, True))


def supervisor_of(episodes, names=None):
    return Supervisor(
        {"habits": habits_of(episodes, names), "fps": 30, "state_limits": None, "cameras": {}}, 3
    )


def follow(script, arm, shown=toy_arm.pick, spare_ticks=0):
    """Runs a script until its first try is over. Gives the tick at which that was called, and the object."""
    supervisor = supervisor_of([toy_arm.demonstrate(seed, shown) for seed in range(10)])
    wanted, called, sent = np.array(list(toy_arm.commands(arm, script(arm)))), None, []
    for tick in range(0, len(wanted) + spare_ticks, 4):
        supervisor.note(4)
        plan = wanted[np.arange(tick, tick + 4).clip(max=len(wanted) - 1)]
        commands = supervisor.review(arm.joints, {}, 0.5, plan)
        called = called or (tick if supervisor.tries > 1 else None)
        for command in commands:
            arm.step(command)
            sent.append((arm.is_held, *arm.object))
        if called and np.abs(arm.joints - HOME).max() < 4:
            break
    return called, np.array(sent)


def waiting(arm):
    return [*toy_arm.pick(arm)[:4], (gripping(arm.grasp, SHUT), 240), *toy_arm.pick(arm)[4:]]


def slow(arm):
    return [(pose, 3 * ticks) for pose, ticks in toy_arm.pick(arm)]


def wiping(arm):
    return [(pose, 25) for pose in [arm.grasp, BOX] * 6]


@pytest.mark.parametrize("script", [toy_arm.pick, toy_arm.out_and_back, waiting, slow, wiping])
def test_what_the_demonstrations_show_is_no_failure(script):
    assert [follow(script, Arm(seed), shown=script)[0] for seed in range(50, 55)] == [None] * 5


def test_a_gripper_that_squeezes_nearly_all_the_time_is_still_one():
    def carrying(arm):
        return [*toy_arm.pick(arm)[:4], (gripping(arm.grasp, SHUT), 900), *toy_arm.pick(arm)[4:]]

    habits = habits_of([toy_arm.demonstrate(seed, carrying) for seed in range(10)])
    assert habits["is_target"].all() and habits["shutting"].tolist() == [0] * 5 + [-1]


def test_a_try_that_is_slower_than_any_demonstration_goes_on_and_a_miss_is_called_at_once():
    """No timer does both."""

    def missing(arm):
        return [
            (pose + np.array([12, 0, 0, 0, 0, 0]) * (ticks != 8), ticks) for pose, ticks in toy_arm.pick(arm)
        ]

    assert follow(slow, Arm(50))[0] is None
    assert follow(missing, Arm(50))[0] < 90  # it shuts at about 70, and a demonstration takes 165


def test_an_arm_that_is_stuck_with_an_object_puts_it_back_before_it_lets_go():
    def stuck(arm):
        hover = gripping(arm.grasp, SHUT) - [20, 30, 0, 0, 0, 0]
        return [*toy_arm.pick(arm)[:4], (hover, 20), *[(hover + side, 10) for side in (2, -2) * 8]]

    called, sent = follow(stuck, arm := Arm(50), spare_ticks=200)
    assert 90 + 60 <= called < 90 + 120
    assert np.abs(sent[:, 1:] - arm.grasp[:3]).max() > 25 and not sent[-1, 0]
    assert np.abs(arm.object - arm.grasp[:3]).max() < 4 and np.abs(arm.joints - HOME).max() < 4


def test_plans_that_always_begin_by_shutting_still_lift_an_object_that_is_held():
    supervisor, arm = supervisor_of([toy_arm.demonstrate(seed) for seed in range(10)]), Arm(50, 16)
    arm.joints = arm.grasp.copy()
    shutting = np.linspace(gripping(arm.grasp, 12), gripping(arm.grasp, SHUT), 8)
    plan = np.r_[shutting, shutting[-1] - np.arange(1, 9)[:, None] * [0, 2, 0, 0, 0, 0]]
    for _ in range(5):
        supervisor.note(8)
        for command in supervisor.review(arm.joints, {}, 0.5, plan, length=8):
            arm.step(command)
    assert arm.is_held and arm.joints[1] < arm.grasp[1] - 8


def visiting(arm):
    return [(arm.grasp, 40), (BOX, 40), (HOME, 40), (HOME, 10)]


@pytest.mark.parametrize(("script", "rests"), [(visiting, True), (wiping, False)])
def test_it_rests_at_its_start_only_if_the_demonstrations_end_there(script, rests):
    """Elsewhere, an arm that passes its start with the task nearly done has yet to finish it."""
    supervisor = supervisor_of([toy_arm.demonstrate(seed, script) for seed in range(10)])
    for progress in [0.2] * 2 + [1] * 30:
        supervisor.note(4)
        commands = supervisor.review(HOME, {}, progress, np.tile(HOME + 1, (4, 1)))
    assert supervisor.is_done and np.allclose(commands, HOME if rests else HOME + 1)


def test_a_wrong_scene_at_the_end_is_called_a_miss_and_changes_no_command(caplog):
    caplog.set_level("INFO")
    good, missed = (supervisor_of([toy_arm.demonstrate(seed, visiting) for seed in range(10)]) for _ in "ab")
    plan = np.tile(HOME + 1, (4, 1))

    def go_through(shares, looks_done):
        for progress in shares:
            good.note(4), missed.note(4)
            wanted = good.review(HOME, {}, progress, plan)
            assert np.array_equal(missed.review(HOME, {}, progress, plan, looks_done=looks_done), wanted)

    go_through([0.2] * 2 + [1] * 30, looks_done=lambda: False)
    assert good.is_done and not missed.is_done
    assert (caplog.text.count("Done in"), caplog.text.count("Missed in")) == (1, 1)
    go_through([0.2] * 2 + [1] * 30, looks_done=lambda: True)
    assert missed.is_done


@pytest.mark.parametrize("sign", [1, -1])
def test_a_gripper_is_found_by_how_it_moves_and_not_by_its_name_or_direction(sign):
    order = [5, 0, 1, 2, 3, 4]
    episodes = [toy_arm.demonstrate(seed) for seed in range(10)]
    habits = habits_of([{key: sign * own[key][:, order] for key in (STATE, "action")} for own in episodes])
    assert habits["shutting"].tolist() == [-sign, 0, 0, 0, 0, 0] and habits["grasps"][0] == 1
    assert (habits["widest"][0], habits["squeeze"][0]) == pytest.approx((-15, 15 - SHUT), abs=0.5)


def test_velocities_are_never_played_backwards_and_a_base_stays_parked():
    keys = np.repeat([0, 0.1, 0, -0.1, 0], 20)[:, None]
    lift = np.linspace(0, OPEN, 100)[:, None]
    supervisor = supervisor_of(
        [dict.fromkeys((STATE, "action"), np.c_[lift, keys])] * 3, ["lift.pos", "x.vel"]
    )
    for _ in range(200):
        supervisor.note(2)
        commands = supervisor.review(np.array([20.0, 0]), {}, 0.5, np.array([[20, 0.09], [20, 0.004]]))
    assert commands.tolist() == [[20, 0.09], [20, 0]] and supervisor.tries == 1


@pytest.mark.parametrize("length", [1, 16], ids=["ensembled", "a chunk"])
@pytest.mark.parametrize(("speed", "moved"), [(0.002, 0), (0.1, 10)], ids=["a bias", "slow work"])
def test_a_plan_that_goes_nowhere_holds_the_arm_and_a_slow_one_runs(length, speed, moved):
    supervisor, joints = supervisor_of([toy_arm.demonstrate(seed) for seed in range(10)]), HOME.copy()
    for _ in range(100):
        supervisor.note(1)
        plan = joints + speed * np.arange(1, length + 1)[:, None] * [1, 0, 0, 0, 0, 0]
        joints = supervisor.review(joints, {}, 0.0, plan, length=1)[0]
    assert joints - HOME == pytest.approx([moved, 0, 0, 0, 0, 0])


def test_a_base_whose_every_plan_begins_with_a_wait_sets_off():
    keys = np.repeat([0, 0.1, 0], 20)[:, None]
    supervisor = supervisor_of([dict.fromkeys((STATE, "action"), keys)] * 3, ["x.vel"])
    for _ in range(3):
        supervisor.note(4)
        commands = supervisor.review(np.zeros(1), {}, 0.5, np.repeat([0.002, 0.1], 5)[:, None], length=4)
    assert commands.ravel().tolist() == [0.1] * 4


@given(seed=st.integers(0, 999), ticks=st.integers(1, 200))
def test_the_way_back_keeps_to_the_path_and_to_its_stride(seed, ticks):
    random, unit, stride = np.random.default_rng(seed), np.array([100, 1, 30.0]), np.array([2, 0.01, 1])
    path = (random.normal(0, 0.02, (ticks, 3)) * unit).cumsum(axis=0)
    way = np.r_[path[-1:], glide(retrace(path, unit), stride)]
    np.testing.assert_allclose(way[-1], path[0], atol=1e-9)
    assert (np.abs(np.diff(way, axis=0)) <= stride * (1 + 1e-9)).all()
    assert (np.abs(way[:, None] - path) / unit).max(axis=2).min(axis=1).max() <= SAME_PLACE


@given(seed=st.integers(0, 999))
def test_a_plan_is_slowed_only_where_it_is_too_fast(seed):
    plan, pace = np.random.default_rng(seed).normal(0, 1, (20, 2)).cumsum(axis=0), np.array([0.5, 100])
    sent = slowed(plan, np.zeros(2), pace)
    assert (np.abs(np.diff(sent, axis=0, prepend=0)) <= pace + 1e-9).all() and (
        sent[:, 1] == plan[:, 1]
    ).all()


@given(joint=st.floats(-200, 200), step=st.floats(-50, 50))
def test_the_limit_never_enlarges_a_step(joint, step):
    watch = CommandWatch(["pan"], np.array([-30.0]), np.array([30.0]), [60], 0.1, [False])
    watch.follow(np.array([[joint]]))
    command = watch.bounded(np.array([[joint + step]])).item()
    assert abs(command - joint) <= abs(step) + 1e-9 and abs(command) <= max(36, abs(joint))


def test_a_joint_that_sags_does_not_drag_the_limit_along():
    watch, joint = CommandWatch(["pan"], np.array([-30.0]), np.array([30.0]), [60], 0.1, [False]), 0.0
    for _ in range(100):
        watch.follow(np.array([[joint]]))
        joint = watch.bounded(np.array([[joint + 5]])).item() + 2
    assert joint == 38


def test_an_arm_that_creeps_while_it_is_stuck_is_called_however_long_the_demonstrations_idled():
    def idling(arm):
        return [(HOME, 60), *toy_arm.pick(arm)]

    def creeping(arm):
        return [*toy_arm.pick(arm)[:3], (arm.grasp + np.array([60, 0, 0, 0, 0, 0]), 450)]

    assert follow(creeping, Arm(50), shown=idling)[0] < 200


@pytest.mark.parametrize(("advance", "starts"), [(0, [0, 4, 8, 12, 12]), (4, [0, 4, 8, 12, 16])])
def test_a_plan_that_comes_again_is_run_further_and_one_that_follows_on_is_not(advance, starts):
    supervisor = supervisor_of([toy_arm.demonstrate(seed) for seed in range(10)])
    sent = []
    for number in range(5):
        supervisor.note(4)
        plan = HOME + 0.1 * (advance * number + np.arange(16))[:, None]
        sent.append(supervisor.review(HOME, {}, 0.5, plan, length=4)[0, 0])
    assert sent == pytest.approx(HOME[0] + 0.1 * np.array(starts))
