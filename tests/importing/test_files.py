"""Files that hold their observations, and broken ones. None of this needs the simulator."""

import io
import json
import tracemalloc

import h5py
import numpy as np
import pytest
from hdf5_files import column, env_args, imported, made_up_episode, write_file

ABSOLUTE = "--env.control_mode=absolute"


def pictures(seed, frames=4, side=8):
    return np.random.default_rng(seed).integers(0, 256, (frames, side, side, 3), dtype=np.uint8)


def picture(dataset, camera):
    return (dataset[1][f"observation.images.{camera}"].permute(1, 2, 0) * 255).round().numpy()


def refusal(path, *flags):
    with pytest.raises(SystemExit) as error:
        imported(path, path.parent / "out", *flags)
    assert list(path.parent.iterdir()) == [path]
    return str(error.value)


def test_episodes_come_in_numeric_order_and_by_filter_key(tmp_path):
    episodes = [made_up_episode(seed) for seed in range(12)]
    path = write_file(tmp_path / "a.hdf5", episodes, masks={"valid": [10, 2, 9], "stale": [1, 40]})
    assert "['stale', 'valid']" in refusal(path, "--filter_key=train")
    assert "demo_40" in refusal(path, "--filter_key=stale")

    for name, flags, order in (("all", [], range(12)), ("valid", ["--filter_key=valid"], [2, 9, 10])):
        dataset = imported(path, tmp_path / name, *flags)
        for key, own in (("action", "actions"), ("observation.environment_state", "obs/object")):
            np.testing.assert_allclose(
                column(dataset, key), np.vstack([episodes[n][own] for n in order]), 1e-6
            )
    assert dataset.fps == 20 and dataset[0]["task"] == "Put the square nut on the square peg."
    with pytest.raises(SystemExit, match="already exists"):
        imported(path, tmp_path / "valid")


def test_held_pictures_are_kept_exactly_and_the_objects_can_be_left_out(tmp_path, capsys):
    episode = made_up_episode(0) | {
        "obs/agentview_image": pictures(0),
        "obs/robot0_joint_vel": np.ones((4, 7)),
    }
    path = write_file(tmp_path / "a.hdf5", [episode])
    assert "--redraw" in refusal(path, "--env.observation_height=64")
    assert "observation.environment_state" in imported(path, tmp_path / "all").features
    dataset = imported(path, tmp_path / "cameras", "--env.obs_type=pixels_agent_pos")
    assert [key for key in dataset.features if key.startswith("observation")] == [
        *("observation.state", "observation.images.agentview")
    ]
    np.testing.assert_array_equal(picture(dataset, "agentview"), pictures(0)[1])
    assert "--env.obs_type=pixels_agent_pos --env.observation_height=8" in capsys.readouterr().out


def test_a_libero_file_looks_as_lerobots_simulator_does(tmp_path, capsys):
    from lerobot.sim.integrations.utils import canonical_observation

    state = np.random.default_rng(0).normal(size=(4, 8))
    episode = dict(
        zip(("obs/ee_pos", "obs/ee_ori", "obs/gripper_states"), np.hsplit(state, [3, 6]), strict=True)
    )
    episode |= {
        "actions": np.zeros((4, 7)),
        "obs/agentview_rgb": pictures(0),
        "obs/eye_in_hand_rgb": pictures(1),
    }
    problem = json.dumps({"language_instruction": "open the drawer"})
    header = env_args("Libero_Tabletop_Manipulation")
    path = write_file(
        tmp_path / "a.hdf5", [episode], header, problem_info=problem, macros_image_convention="opengl"
    )
    assert "after each action" in refusal(path, ABSOLUTE)

    dataset = imported(path, tmp_path / "out")
    np.testing.assert_allclose(column(dataset, "observation.state"), state, 1e-6)
    shown = canonical_observation({"pixels": {"image2": pictures(1)[1]}}, flip_images=True)
    np.testing.assert_array_equal(picture(dataset, "image2"), shown["observation.images.image2"])
    assert dataset[0]["task"] == "open the drawer"

    bddl = "libero/bddl_files/libero_90/KITCHEN_SCENE1_open_the_top_drawer.bddl"
    path = write_file(tmp_path / "b.hdf5", [episode], header, problem_info=problem, bddl_file_name=bddl)
    assert imported(path, tmp_path / "named")[0]["task"] == "open the top drawer"
    assert "--env.type=libero --env.task=libero_90" in capsys.readouterr().out


def test_the_summary_is_utf_8_whatever_the_machines_own_encoding(tmp_path, monkeypatch):
    monkeypatch.setattr(io, "text_encoding", lambda encoding, *_: encoding or "cp1252")
    imported(write_file(tmp_path / "演示.hdf5", [made_up_episode(0)]), tmp_path / "out")
    assert "演示" in (tmp_path / "out" / "README.md").read_text("utf-8")


def test_a_real_robots_file_keeps_its_own_columns(tmp_path):
    pose, fingers = np.arange(28.0).reshape(4, 7), np.ones((4, 1))
    episode = {"actions": np.zeros((4, 7)), "obs/ee_pose": pose, "obs/gripper_position": fingers}
    path = write_file(tmp_path / "a.hdf5", [episode | {"obs/image": pictures(0)}], env_args("LiftReal"))
    dataset = imported(path, tmp_path / "out")
    np.testing.assert_array_equal(column(dataset, "observation.state"), np.c_[pose, fingers])
    assert len(dataset.meta.camera_keys) == 1


def test_a_mimicgen_task_keeps_its_columns_and_says_that_it_has_no_simulator(tmp_path, capsys):
    episode = made_up_episode(0) | {"obs/object": np.arange(4 * 57.0).reshape(4, 57)}
    path = write_file(tmp_path / "a.hdf5", [episode], env_args("Coffee_D0"))
    assert "this is Coffee_D0" in refusal(path, "--redraw")
    dataset = imported(path, tmp_path / "out", ABSOLUTE, "--dataset.single_task=Make coffee.")
    np.testing.assert_array_equal(column(dataset, "observation.environment_state"), episode["obs/object"])
    assert dataset[0]["action"].shape == (10,) and dataset[0]["task"] == "Make coffee."
    assert "has no Coffee_D0" in capsys.readouterr().out


@pytest.mark.parametrize("controller", [{"control_delta": False}, {}], ids=["declared", "undeclared"])
def test_a_file_of_targets_is_not_taken_for_deltas(controller, tmp_path):
    episode = made_up_episode(0)
    down = np.tile([np.pi / 2**0.5, np.pi / 2**0.5, 0, 1], (4, 1))
    episode["actions"] = np.hstack([episode["obs/robot0_eef_pos"] + 0.02, down])
    path = write_file(tmp_path / "a.hdf5", [episode], env_args(**controller))
    assert ABSOLUTE in refusal(path)
    actions = column(imported(path, tmp_path / "out", ABSOLUTE), "action")
    np.testing.assert_allclose(actions[:, :3], episode["actions"][:, :3], 1e-6)
    np.testing.assert_allclose(actions[:, 3:], np.tile([0, 1, 0, 1, 0, 0, 1], (4, 1)), atol=1e-6)


@pytest.mark.parametrize(
    ("header", "flags", "said"),
    [
        (env_args(version="1.6.0"), [], "only known up to 1.5"),
        (env_args(version="1.5.1", input_type="absolute"), [ABSOLUTE], "own frame"),
        (env_args(type="JOINT_VELOCITY"), [ABSOLUTE], "OSC_POSE"),
        (env_args(robots=["Sawyer"]), [ABSOLUTE], "Sawyer"),
        (env_args("Lift"), [], "Lift has 10 numbers"),
        (env_args(), ["--env.obs_type=pixels_agent_pos"], "holds no pictures"),
        ({"env_kwargs": {}}, [], "env_name"),
    ],
)
def test_what_would_mean_something_else_is_refused(header, flags, said, tmp_path):
    assert said in refusal(write_file(tmp_path / "a.hdf5", [made_up_episode(0)], header), *flags)


@pytest.mark.parametrize(
    ("key", "value", "said"),
    [
        ("obs/object", None, "'obs/object' is missing"),
        ("actions", None, "'actions' is missing"),
        ("obs/robot0_eef_pos", np.ones((3, 3)), "4 frames and 'obs/robot0_eef_pos' has 3"),
        ("obs/robot0_gripper_qpos", np.ones((4, 6)), "shape (6,)"),
        ("actions", np.full((4, 7), np.nan), "NaN"),  # found only after two episodes were written
    ],
)
def test_a_broken_episode_is_named_and_nothing_is_left(key, value, said, tmp_path):
    path = write_file(tmp_path / "a.hdf5", map(made_up_episode, range(4)))
    with h5py.File(path, "a") as file:
        del file["data/demo_2"][key]
        if value is not None:
            file["data/demo_2"][key] = value
    message = refusal(path)
    assert "demo_2" in message and said in message


def test_a_truncated_file_names_the_first_episode_that_is_lost(tmp_path):
    path = write_file(tmp_path / "a.hdf5", [made_up_episode(seed, frames=200) for seed in range(4)])
    with h5py.File(path) as file:
        cut = file["data/demo_2/obs/object"].id.get_offset() + 100
    path.write_bytes(path.read_bytes()[:cut])
    assert "truncated: the first episode that it cuts off is demo_2" in refusal(path)
    path.write_text("<html>Not found</html>")
    assert "not an HDF5 file" in refusal(path)


def test_memory_does_not_grow_with_the_episodes(tmp_path):
    episode = made_up_episode(0) | {"obs/agentview_image": np.zeros((4, 256, 256, 3), np.uint8)}
    peaks = []
    for count in (2, 8):
        path = write_file(tmp_path / f"{count}.hdf5", [episode] * count)
        tracemalloc.start()
        imported(path, tmp_path / str(count))
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] - peaks[0] < 2 * episode["obs/agentview_image"].nbytes
