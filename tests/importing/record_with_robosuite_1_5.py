"""Writes robosuite_1_5.npz: three ticks of random actions in each task, as robosuite 1.5.1 reports them.

Run it by hand, where that version is installed. The tests take it as the truth about 1.5's columns.
"""

import json
import sys
from xml.etree import ElementTree

import numpy as np
import robosuite
from robosuite.controllers import load_composite_controller_config

ARMS = {"Lift": 1, "PickPlaceCan": 1, "NutAssemblySquare": 1, "TwoArmTransport": 2, "ToolHang": 1}


def record(name, arms):
    controller = load_composite_controller_config(robot="Panda")
    controller["body_parts"]["right"]["input_ref_frame"] = "world"
    options = {"robots": ["Panda"] * arms, "controller_configs": controller, "control_freq": 20}
    header = json.dumps({"env_name": name, "env_version": robosuite.__version__, "env_kwargs": options})
    env = robosuite.make(name, has_offscreen_renderer=False, use_camera_obs=False, **options)
    env.reset()
    keys = [f"robot{arm}_{key}" for arm in range(arms) for key in ("eef_pos", "eef_quat", "gripper_qpos")]
    frames = []
    for action in np.random.uniform(-1, 1, (3, 7 * arms)):
        env.sim.forward()
        seen = env._get_observations(force_update=True)
        frame = {f"obs/{key}": seen[key] for key in keys} | {"obs/object": seen["object-state"]}
        frame |= {"states": env.sim.get_state().flatten(), "actions": action}
        env.step(action)
        goals = [robot.part_controllers["right"] for robot in env.robots]
        frames.append(
            frame | {"goals": np.array([[*arm.goal_pos, *arm.goal_ori[:2].ravel()] for arm in goals])}
        )
    bodies = ElementTree.fromstring(env.sim.model.get_xml()).find("worldbody")  # the rest names local files
    scene = b"<mujoco>" + ElementTree.tostring(bodies) + b"</mujoco>"
    columns = {key: np.stack([frame[key] for frame in frames]) for key in frames[0]}
    return columns | {"env_args": header.encode(), "model_file": scene}


if __name__ == "__main__":
    np.random.seed(0)
    arrays = {
        f"{name}:{key}": value for name, arms in ARMS.items() for key, value in record(name, arms).items()
    }
    np.savez_compressed(sys.argv[1], **arrays)
