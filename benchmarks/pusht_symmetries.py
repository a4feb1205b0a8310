"""Push-T's demonstrations, each moved so that it ends on the goal, and each also mirrored.

    python -m benchmarks.pusht_symmetries --output_dir=outputs/data/pusht_symmetries

The demonstrators stopped a few pixels short of the goal, and a policy that copies them does too. Pushing is
the same wherever it happens on the table, so a moved episode is still a valid one. The goal is the
demonstrations' mean final pose: no simulator is used. Points are complex numbers here.

With --pixels the episodes are only mirrored, since a picture shows the goal and would move it along.
"""

import argparse
from pathlib import Path

import numpy as np
from lerobot.datasets import LeRobotDataset
from lerobot.datasets.video_utils import decode_video_frames
from lerobot.utils.constants import ACTION, OBS_ENV_STATE, OBS_IMAGE, OBS_STATE

from lerobot_adaflow.data.recording import read_recording
from lerobot_adaflow.files.atomic import require_new

from .people.datasets import Episode, episodes_of, write_dataset

_KEYS = (OBS_STATE, OBS_ENV_STATE, ACTION)
# The corner of the T that each corner becomes in a mirror.
_MIRRORED_CORNERS = [1, 0, 3, 2, 5, 4, 7, 6]
_TABLE_SIZE = 512


def with_symmetries(episodes: list[Episode]) -> list[Episode]:
    points = [{key: episode[key].astype("f8").view("c16") for key in _KEYS} for episode in episodes]
    goal = np.mean([episode[OBS_ENV_STATE][-1] for episode in points], axis=0)
    mirrored = [
        {
            key: v[:, _MIRRORED_CORNERS].conj() if key == OBS_ENV_STATE else v.conj()
            for key, v in episode.items()
        }
        for episode in points
    ]
    return [_ending_on(goal, episode) for episode in points + mirrored]


def _ending_on(goal: np.ndarray, episode: Episode) -> Episode:
    last = episode[OBS_ENV_STATE][-1]
    turn = np.exp(1j * np.angle(np.vdot(last - last.mean(), goal - goal.mean())))
    moved = {key: (values - last.mean()) * turn + goal.mean() for key, values in episode.items()}
    return {key: np.ascontiguousarray(values).view("f8") for key, values in moved.items()}


def in_a_mirror(episode: Episode) -> Episode:
    """Reflected in the table's diagonal, on which the goal lies. Pictures are (N, H, W, C)."""
    points = {key: _TABLE_SIZE - episode[key][:, ::-1] for key in (OBS_STATE, ACTION)}
    return points | {OBS_IMAGE: episode[OBS_IMAGE][:, ::-1, ::-1].swapaxes(1, 2)}


def _with_pictures(episodes: list[Episode], dataset: LeRobotDataset) -> list[Episode]:
    for episode, stored in zip(episodes, dataset.meta.episodes, strict=True):
        video = dataset.root / dataset.meta.get_video_file_path(stored["episode_index"], OBS_IMAGE)
        times = stored[f"videos/{OBS_IMAGE}/from_timestamp"] + np.arange(stored["length"]) / dataset.fps
        frames = decode_video_frames(video, times.tolist(), dataset.tolerance_s, return_uint8=True)
        episode[OBS_IMAGE] = frames.movedim(1, -1).numpy()
    return episodes


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--pixels", action="store_true", help="lerobot/pusht, and not its keypoints")
    parser.add_argument("--root", type=Path, help="a local copy of the dataset")
    parser.add_argument("--output_dir", type=Path, required=True)
    args = parser.parse_args()
    require_new(args.output_dir)
    dataset = LeRobotDataset("lerobot/pusht" if args.pixels else "lerobot/pusht_keypoints", args.root)
    meta, keys = dataset.meta, (OBS_STATE, ACTION) if args.pixels else _KEYS
    recording = read_recording(meta, {key: key for key in keys}, None)
    if recording is None:
        parser.error("--root must be a dataset in LeRobot's own format, with its data files")
    episodes = list(episodes_of(recording))
    if args.pixels:
        episodes = _with_pictures(episodes, dataset)
        episodes += [in_a_mirror(episode) for episode in episodes]
    else:
        episodes = with_symmetries(episodes)
    names = {key: meta.features[key]["names"] for key in keys} | {OBS_IMAGE: ["height", "width", "channels"]}
    write_dataset(args.output_dir, episodes, meta.fps, names, str(meta.tasks.index[0]))


if __name__ == "__main__":
    main()
