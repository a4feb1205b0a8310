"""MT50's 2,500 scripted demonstrations, written straight into a cache: video would double the time."""

import itertools
import json
import shutil
from dataclasses import replace
from pathlib import Path

import mujoco
import numpy as np
from lerobot.datasets import LeRobotDataset
from lerobot.sim.integrations.metaworld import sim_settings
from lerobot.utils.constants import ACTION, OBS_IMAGE, OBS_STATE

from lerobot_adaflow.data.layout import Column, Manifest
from lerobot_adaflow.data.writer import write_cache
from lerobot_adaflow.envs.metaworld import SparinglyDrawn
from lerobot_adaflow.files.atomic import new_directory

REPO_ID = "local/metaworld"
_DRAW_EVERY = 6  # a camera of 13 Hz


class _SometimesShaded(SparinglyDrawn):
    """Shadows treble a picture's cost, so one picture in four has them."""

    def _add_to_scene(self, scene: mujoco.MjvScene) -> None:
        scene.flags[mujoco.mjtRndFlag.mjRND_SHADOW] = self.np_random.random() < 0.25


def record_task(task: str, folder: Path, episodes: int) -> None:
    if folder.exists():
        return
    with _SometimesShaded(task, "smooth", _DRAW_EVERY) as env, new_directory(folder) as scratch:
        seeds = itertools.count()
        successes = filter(None, (env.demonstrate(seeds) for _ in range(20 * episodes)))
        for number, frames in enumerate(itertools.islice(successes, episodes)):
            columns = {key: np.stack([frame[key] for frame in frames]) for key in (OBS_STATE, ACTION)}
            pictures = np.stack([frame[OBS_IMAGE] for frame in frames[::_DRAW_EVERY]])
            np.savez(scratch / f"{number:03d}", pictures=pictures, task=env.task_description, **columns)


def write_demonstrations(tasks: list[str], cache: Path, episodes: int = 50) -> None:
    parts = cache.with_name(f"{cache.name}_parts")  # finished tasks outlast a stop
    for task in tasks:
        record_task(task, parts / task, episodes)
    names = {OBS_STATE: sim_settings("")["state_names"], ACTION: sim_settings("")["action_names"]}
    features = {key: {"dtype": "float32", "shape": (4,), "names": list(own)} for key, own in names.items()}
    with new_directory(cache) as scratch:
        dataset = LeRobotDataset.create(REPO_ID, 80, features, scratch / "joints", "scripted_metaworld")
        with (scratch / "pictures.bin").open("wb") as pictures:
            for file in (file for task in tasks for file in sorted((parts / task).iterdir())):
                episode = dict(np.load(file))
                for state, action in zip(episode[OBS_STATE], episode[ACTION], strict=True):
                    dataset.add_frame({OBS_STATE: state, ACTION: action, "task": str(episode["task"])})
                dataset.save_episode()
                drawn = np.ascontiguousarray(episode["pictures"].transpose(0, 3, 1, 2))
                pictures.write(drawn.repeat(_DRAW_EVERY, axis=0)[: len(episode[ACTION])].data)
        dataset.finalize()
        write_cache(REPO_ID, scratch / "joints", scratch / "cache")
        for part in (scratch / "cache").iterdir():
            part.rename(scratch / part.name)
        for spent in ("joints", "cache"):
            shutil.rmtree(scratch / spent)
        _add_camera(scratch, Column("pictures.bin", "|u1", [dataset.meta.total_frames, *drawn.shape[1:]]))
    shutil.rmtree(parts)


def _add_camera(cache: Path, column: Column) -> None:
    manifest = Manifest.read(cache)
    replace(manifest, columns=manifest.columns | {OBS_IMAGE: column}).write(cache)
    info = json.loads((cache / "meta/info.json").read_text())
    axes = ["height", "width", "channels"]
    info["features"][OBS_IMAGE] = {"dtype": "image", "shape": [*column.shape[2:], 3], "names": axes}
    (cache / "meta/info.json").write_text(json.dumps(info))
