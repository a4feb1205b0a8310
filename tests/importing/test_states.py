"""Imported columns against what robosuite 1.5.1 recorded, and against the simulator."""

import json
from pathlib import Path

import numpy as np
import pytest
from hdf5_files import column, env_args, imported, write_file

from lerobot_adaflow.envs.robomimic.tasks import TASKS


def recorded_with_1_5(env_name):
    with np.load(Path(__file__).with_name("robosuite_1_5.npz")) as arrays:
        episode = {key.partition(":")[2]: arrays[key] for key in arrays if key.startswith(f"{env_name}:")}
    episode["model_file"] = episode["model_file"].item().decode()
    return json.loads(episode.pop("env_args").item()), episode


@pytest.mark.parametrize("task", TASKS.values(), ids=list(TASKS))
@pytest.mark.slow
def test_robosuite_1_5_is_converted_to_what_the_simulator_shows(task, tmp_path):
    header, episode = recorded_with_1_5(task.env_name)
    path = write_file(tmp_path / "a.hdf5", [episode], header)
    held = imported(path, tmp_path / "held", "--env.control_mode=absolute")
    drawn = imported(path, tmp_path / "drawn", "--env.control_mode=absolute", "--redraw")
    for key in ("observation.state", "observation.environment_state", "action"):
        np.testing.assert_allclose(column(held, key), column(drawn, key), atol=1e-4, err_msg=key)
    assert np.abs(column(held, "observation.environment_state") - episode["obs/object"]).max() > 0.1
    np.testing.assert_allclose(
        column(held, "action").reshape(3, -1, 10)[..., :9], episode["goals"], atol=1e-4
    )


def test_two_arms_that_act_in_their_own_frames_are_refused(tmp_path):
    _, episode = recorded_with_1_5("TwoArmTransport")
    path = write_file(tmp_path / "a.hdf5", [episode], env_args("TwoArmTransport", "1.5.1", ["Panda"] * 2))
    with pytest.raises(SystemExit, match="own frame"):
        imported(path, tmp_path / "out")


def test_states_of_another_scene_are_refused(tmp_path):
    header, good = recorded_with_1_5("NutAssemblySquare")
    other = good | {"model_file": good["model_file"].replace("RoundNut_joint0", "Bolt_joint0")}
    with pytest.raises(SystemExit, match=r"demo_1 .*Bolt_joint0"):
        imported(write_file(tmp_path / "a.hdf5", [good, other], header), tmp_path / "out", "--redraw")
    short = {"actions": good["actions"], "states": good["states"][:, :-1]}
    with pytest.raises(SystemExit, match=r"demo_0 .*45 numbers a frame"):
        imported(write_file(tmp_path / "b.hdf5", [short], header), tmp_path / "out")


def test_a_recordings_cube_keeps_its_size():
    from lerobot_adaflow.envs.robomimic.simulator import Simulator

    scene = "<mujoco><worldbody><body name='cube_main'>{}</body></worldbody></mujoco>"
    simulator = Simulator(TASKS["lift"], 20)
    parts = "<joint name='cube_joint0' type='free'/><site name='cube_default_site'/>" + "".join(
        f"<geom name='cube_{name}' type='box' size='0.03 0.03 0.03'/>" for name in ("g0", "g0_vis")
    )
    simulator.reset(0, scene.format(parts))
    assert simulator.robosuite.sim.model._model.geom("cube_g0").size == pytest.approx(0.03)
