"""Motion that could break something: running away, flipping, and freezing because of a unit."""

import numpy as np
import pytest
import torch
from builders import STATE, cached, load, train_flags, train_here, write_episodes
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

from lerobot_adaflow.cli import main
from lerobot_adaflow.data.recording import Recording
from lerobot_adaflow.envs.imperfections import Imperfections
from lerobot_adaflow.export.adaflow_onnx import OnnxPolicy
from lerobot_adaflow.processing.rotations import find_rotations, fit_rotation, from_forms, to_forms
from lerobot_adaflow.processing.statistics import IDLE, measured_stats
from lerobot_adaflow.training.pauses import pauses_in

pytestmark = pytest.mark.slow

POSITION = ["ee.x", "ee.y", "ee.z"]
FORMS = {
    "rotation_vector": (Rotation.as_rotvec, Rotation.from_rotvec, ["ee.wx", "ee.wy", "ee.wz"]),
    "quaternion": (lambda r: r.as_quat(canonical=True), Rotation.from_quat, ["qx", "qy", "qz", "qw"]),
    "euler": (lambda r: r.as_euler("xyz"), lambda a: Rotation.from_euler("xyz", a), ["roll", "pitch", "yaw"]),
}


def fit(folder, paths, names, steps=250):
    episodes = [{STATE: path[:-1], "action": path[1:]} for path in paths]
    flags = train_flags(cached(write_episodes(folder / "data", episodes, names)), folder / "run", steps)
    return train_here(
        "--policy.type=adaflow", *flags, "--batch_size=64", "--policy.scheduler_warmup_steps=30"
    )


def in_torch(checkpoint, *flags):
    loaded = load(checkpoint, *flags)
    return lambda state: loaded.postprocessor(
        loaded.policy.select_action(loaded.preprocessor({STATE: torch.tensor(state).float()}))
    )[0].numpy()


def exported(checkpoint, folder):
    main(["export", f"--policy.path={checkpoint}", f"--output_dir={folder}"])
    policy = OnnxPolicy(folder)
    return lambda state: policy.select_action({STATE: state})


def drive(act, state, ticks):
    """Under an ideal servo."""
    return np.array([state := act(state) for _ in range(ticks)])


def recording(paths):
    episode = np.repeat(np.arange(len(paths)), [len(path) for path in paths])
    columns = dict.fromkeys((STATE, "action"), np.concatenate(paths).astype("f4"))
    return Recording(columns, np.arange(len(episode)), episode, episode, 30, True)


def hand_down(seed, form):
    """The hand rocks about half a turn, where its numbers change sign."""
    random, share = np.random.default_rng(seed), np.linspace(0, 1, 61)
    tilt = 0.12 * np.sin(2 * np.pi * (share * random.uniform(0.8, 1.6) + random.uniform()))
    turns = Rotation.from_euler("xyz", np.c_[np.pi + tilt, 0 * share, 1.2 + 0.2 * share])
    return np.c_[np.linspace([0.3, 0, 0.3], [0.4, 0.1, 0.15], 61), FORMS[form][0](turns)]


def pick(seed, open_gripper=1):
    home = np.random.default_rng(seed).normal([0.3, 0, 0.16], 0.004)
    places = np.array([[*home, 1], [0.36, 0.03, 0.09, 1], [0.36, 0.03, 0.09, 0.2], [0.31, -0.03, 0.15, 0.2]])
    path = np.array([np.interp(np.arange(125), [0, 45, 55, 100], column) for column in places.T]).T
    return path * [1, 1, 1, open_gripper]


def test_recordings_that_stop_in_motion_do_not_run_away(tmp_path, said):
    paths = [np.linspace(np.random.default_rng(seed).normal(0, 2, 2), [40, 20], 61) for seed in range(20)]
    checkpoint, top = fit(tmp_path, paths, ["pan", "lift"]), 40 + 0.1 * np.ptp(np.array(paths)[:, 1:, 0])
    for act in (in_torch(checkpoint), exported(checkpoint, tmp_path / "export")):
        said.warnings.clear()
        assert drive(act, np.zeros(2), 200)[:, 0].max() == pytest.approx(top, abs=1e-3)
        assert ["Commands are held within 10%" in warning for warning in said.warnings] == [True]
    said.warnings.clear()
    assert drive(in_torch(checkpoint, "--action_margin=null"), np.zeros(2), 200)[:, 0].max() > top + 5
    assert sum("--policy.action_margin=0.1" in warning for warning in said.warnings) == 1


def test_targets_follow_a_state_with_other_joints_in_torch_and_in_the_export(tmp_path):
    """The state has the action's two joints in the other order and in other units, and a third."""

    def sense(action):
        return np.stack([100 * action[..., 1], -action[..., 0], action.sum(axis=-1)], axis=-1)

    starts = np.random.default_rng(0).normal(0, 3, (12, 2))
    paths = [np.linspace(start, [40, 20], 61)[np.arange(80).clip(max=60)] for start in starts]
    episodes = [{STATE: sense(path[:-1]), "action": path[1:]} for path in paths]
    data = write_episodes(tmp_path / "data", episodes, names=None)
    flags = train_flags(cached(data), tmp_path / "run", 250)
    checkpoint = train_here(
        "--policy.type=adaflow", *flags, "--batch_size=64", "--policy.scheduler_warmup_steps=30"
    )
    assert load(checkpoint).policy.model.action_frame.slope.any(dim=0).all()
    for act in (in_torch(checkpoint), exported(checkpoint, tmp_path / "export")):
        trip = drive(lambda action, act=act: act(sense(action)), np.zeros(2), 90)
        np.testing.assert_allclose(trip[[29, -1]], [[20, 10], [40, 20]], atol=4)


@pytest.mark.parametrize("unit", [1, 850])
def test_a_gripper_that_switches_is_held_without_a_warning(unit, tmp_path, said):
    ticks = np.arange(61)
    ramp_between_rests = np.interp(ticks, [20, 50], [0, 40])
    checkpoint = fit(tmp_path, [np.c_[ramp_between_rests, unit * (ticks > 40)]] * 4, ["pan", "gripper"], 2)
    main(["export", f"--policy.path={checkpoint}", f"--output_dir={tmp_path / 'export'}"])
    in_export, to_robot = OnnxPolicy(tmp_path / "export")._command_watch, load(checkpoint).postprocessor
    said.warnings.clear()
    assert to_robot(torch.tensor([[0, 1.5]]))[0, 1] == pytest.approx(1.1 * unit)
    in_export(np.array([20, 1.25 * unit]))
    assert said.warnings == []
    to_robot(torch.tensor([[1.5, 0]]))
    in_export(np.array([50, 0]))
    assert ["in 'pan'" in warning for warning in said.warnings] == [True, True]


@pytest.mark.parametrize("form", FORMS)
def test_a_hand_turns_smoothly_through_the_place_where_its_numbers_jump(form, tmp_path, said):
    paths = [hand_down(seed, form) for seed in range(10)]
    checkpoint = fit(tmp_path, paths, POSITION + FORMS[form][2])
    assert any("--policy.rotations=" in note for note in said.notes)
    ways = [
        in_torch(checkpoint),
        *([exported(checkpoint, tmp_path / "export")] if form == "quaternion" else []),
    ]
    for act in ways:
        turns = FORMS[form][1](np.r_[paths[0][:1], drive(act, paths[0][0], 60)][:, 3:])
        assert np.degrees((turns[1:] * turns[:-1].inv()).magnitude()).max() < 5


@pytest.mark.parametrize(("form", "columns"), [("rotation_vector", [3, 4, 5]), ("quaternion", [3, 4, 5, 6])])
def test_a_rotation_is_found_with_no_names_and_a_position_is_not_one(form, columns):
    assert find_rotations(recording([hand_down(seed, form) for seed in range(5)]), {STATE: None}) == {
        STATE: [columns]
    }
    assert find_rotations(recording([pick(seed) for seed in range(5)]), {STATE: None}) == {}


@given(seed=st.integers(0, 99), form=st.sampled_from(["rotation_vector", "quaternion"]))
def test_a_rotations_form_leads_back_to_it(seed, form):
    write, read, names = FORMS[form]
    turns = Rotation.random(20, seed)
    fitted = [fit_rotation(write(turns), list(range(len(names))))]
    back = from_forms(to_forms(torch.tensor(write(turns)), fitted), fitted)
    assert (read(back.numpy()) * turns.inv()).magnitude().max() < 1e-6


def test_a_gripper_in_counts_moves_as_one_from_0_to_1(tmp_path):
    trips = []
    for unit in (1, 850):
        checkpoint = fit(
            tmp_path / str(unit), [pick(seed, unit) for seed in range(10)], [*POSITION, "gripper"]
        )
        trips.append(drive(in_torch(checkpoint), pick(0, unit)[0], 160)[-1] / [1, 1, 1, unit])
    np.testing.assert_allclose(trips, [pick(0)[-1]] * 2, atol=0.03)


@given(
    scales=st.lists(st.sampled_from([1e-3, 1, -57.3, 850]), min_size=4, max_size=4),
    shifts=st.lists(st.sampled_from([0, -3, 20]), min_size=4, max_size=4),
)
def test_no_rule_depends_on_a_columns_unit(scales, shifts):
    random = np.random.default_rng(0)
    paths = [
        pick(seed)[np.arange(-30, 125).clip(min=0)] + random.normal(0, 1e-4, (155, 4)) for seed in range(6)
    ]
    plain, rescaled = recording(paths), recording([(path + shifts) * scales for path in paths])
    pauses = [pauses_in(own) for own in (plain, rescaled)]
    assert ((pauses[0].ticks_left > 0) != (pauses[1].ticks_left > 0)).mean() < 0.005
    assert np.abs(pauses[0].weight - pauses[1].weight).mean() < 0.005
    idle = [measured_stats({}, own, replace=True)[STATE][IDLE].tolist() for own in (plain, rescaled)]
    assert idle[0] == idle[1]


@pytest.mark.parametrize("time_s", [0.03, 0.2, 1])
def test_a_resting_hand_that_drifts_weighs_less_than_its_departure(time_s):
    random, script = np.random.default_rng(0), np.linspace(np.zeros(6), np.linspace(0.3, 0.8, 6), 90)
    hand = Imperfections(idle_start_s=(3, 3), tremor=0.005, tremor_time_s=time_s)
    paths = [hand.apply(script, script[0], 30, random) for _ in range(20)]
    weight = pauses_in(recording(paths)).weight.reshape(20, -1).mean(axis=0)
    assert weight[:75].sum() < weight[80:96].sum()


def test_an_idle_joint_that_is_sometimes_knocked_hides_no_pause():
    random, script = np.random.default_rng(0), np.linspace(np.zeros(6), [0.3, 0.8, 0.5, 0, 0, 0], 150)
    hand = Imperfections(idle_start_s=(2, 2), tremor=0.001, tremor_time_s=1)
    paths = [hand.apply(script, script[0], 30, random) for _ in range(20)]
    for path in paths:
        path[150:153, 3:] += 0.007
    assert (pauses_in(recording(paths)).ticks_left.reshape(20, -1)[:, :50] > 0).mean() > 0.9
