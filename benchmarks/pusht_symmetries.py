"""Push-T's keypoint demonstrations, each moved so that it ends on the goal, and each also mirrored.

    python -m benchmarks.pusht_symmetries --output_dir=outputs/data/pusht_symmetries

The demonstrators stopped a few pixels short of the goal, and a policy that copies them does too. Pushing is
the same wherever it happens on the table, so a moved episode is still a valid one. The goal is the
demonstrations' mean final pose: no simulator is used. Points are complex numbers here.
"""

import argparse
from pathlib import Path

import numpy as np
from lerobot.datasets import LeRobotDataset
from lerobot.utils.constants import ACTION, OBS_ENV_STATE, OBS_STATE

from lerobot_adaflow.data.recording import read_recording
from lerobot_adaflow.files.atomic import require_new

from .people.datasets import Episode, episodes_of, write_dataset

_KEYS = (OBS_STATE, OBS_ENV_STATE, ACTION)
# The corner of the T that each corner becomes in a mirror.
_MIRRORED_CORNERS = [1, 0, 3, 2, 5, 4, 7, 6]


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


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--root", type=Path, help="a local copy of lerobot/pusht_keypoints")
    parser.add_argument("--output_dir", type=Path, required=True)
    args = parser.parse_args()
    require_new(args.output_dir)
    meta = LeRobotDataset("lerobot/pusht_keypoints", args.root).meta
    recording = read_recording(meta, {key: key for key in _KEYS}, None)
    if recording is None:
        parser.error("--root must be a dataset in LeRobot's own format, with its data files")
    names = {key: meta.features[key]["names"] for key in _KEYS}
    episodes = with_symmetries(list(episodes_of(recording)))
    write_dataset(args.output_dir, episodes, meta.fps, names, str(meta.tasks.index[0]))


if __name__ == "__main__":
    main()
