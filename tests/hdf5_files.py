"""HDF5 files in RoboMimic's documented layout."""

import json

import h5py
import numpy as np
from lerobot.datasets import LeRobotDataset

from lerobot_adaflow.cli import main


def env_args(name="NutAssemblySquare", version="1.4.1", robots=("Panda",), **controller):
    controller = {"type": "OSC_POSE"} | controller
    if version >= "1.5":
        controller = {"type": "BASIC", "body_parts": {"right": controller}}
    options = {"robots": robots, "control_freq": 20, "controller_configs": controller}
    return {"env_name": name, "env_version": version, "type": 1, "env_kwargs": options}


def made_up_episode(seed, frames=4):
    random = np.random.default_rng(seed)
    return {
        "actions": random.uniform(-1, 1, (frames, 7)),
        "obs/robot0_eef_pos": random.normal([0, 0, 1], 0.01, (frames, 3)),
        "obs/robot0_eef_quat": np.tile([1.0, 0, 0, 0], (frames, 1)),
        "obs/robot0_gripper_qpos": random.uniform(0, 0.04, (frames, 2)),
        "obs/object": random.normal(size=(frames, 14)),
    }


def write_file(path, episodes, header=None, masks=None, **attributes):
    with h5py.File(path, "w") as file:
        data = file.create_group("data")
        data.attrs.update(env_args=json.dumps(header or env_args()), **attributes)
        for number, episode in enumerate(episodes):
            group = data.create_group(f"demo_{number}")
            group.attrs["num_samples"] = len(episode["actions"])
            for key, value in episode.items():
                (group.attrs if key == "model_file" else group)[key] = value
        for key, numbers in (masks or {}).items():
            file[f"mask/{key}"] = np.array([f"demo_{number}" for number in numbers], dtype="S")
    return path


def imported(path, output, *flags):
    main(["import", str(path), "--dataset.repo_id=local/test", f"--output_dir={output}", *flags])
    return LeRobotDataset("local/test", output)


def column(dataset, key):
    return np.array(dataset.hf_dataset[key])
