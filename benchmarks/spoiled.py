"""How many spoiled episodes `inspect` names on the SO-101 table, and how many clean ones anywhere.

    python -m benchmarks.spoiled <folders of clean datasets>

It goes by the joints alone, so nothing is drawn. The results are in docs/results/improving.md.
"""

import argparse
import itertools
from pathlib import Path

import numpy as np
from lerobot.configs import FeatureType, PolicyFeature
from lerobot.datasets import LeRobotDatasetMetadata
from lerobot.utils.constants import ACTION, OBS_STATE

from lerobot_adaflow import AdaFlowConfig
from lerobot_adaflow.data.recording import Recording, read_recording
from lerobot_adaflow.envs.so101.config import FPS
from lerobot_adaflow.envs.so101.demonstrator import demonstrate
from lerobot_adaflow.envs.so101.table import Table
from lerobot_adaflow.evaluation.suspects import Suspect, find_suspects
from lerobot_adaflow.training.selection import worth_learning

KINDS = ("failed grasp", "frozen gripper", "cut short", "another task", "knocked aside")
_EPISODES, _OF_EACH_KIND = 50, 2


def episode(table: Table, seed: int, kind: str | None) -> tuple[np.ndarray, np.ndarray] | None:
    """Its states and actions. None if it should succeed and did not, or the other way round."""
    table.reset(seed)
    table.task = "puck" if kind == "another task" else "cube"
    commands = np.array(list(demonstrate(table)))
    if kind == "failed grasp":
        table.pose[1] += 0.06
    elif kind == "frozen gripper":
        commands[:, 5] = commands[0, 5]
    elif kind == "cut short":
        commands = commands[: round(len(commands) * table.random.uniform(0.3, 0.8))]
    elif kind == "knocked aside":  # the leader is swung away and back before the task
        swing = commands[0] + np.sin(np.linspace(0, np.pi, 2 * FPS))[:, None] * [70, 40, -40, 0, 60, 0]
        commands = np.r_[swing, commands]
    states = []
    for command in commands:
        states.append(table.joints())
        table.step(command)
    is_as_meant = table.has_succeeded == (kind is None) or kind in KINDS[2:]
    return (np.array(states), commands) if is_as_meant else None


def suspects_of(recording: Recording) -> list[Suspect]:
    widths = {key: (values.shape[1],) for key, values in recording.columns.items()}
    config = AdaFlowConfig(
        input_features={OBS_STATE: PolicyFeature(FeatureType.STATE, widths[OBS_STATE])},
        output_features={ACTION: PolicyFeature(FeatureType.ACTION, widths[ACTION])},
        device="cpu",
    )
    return find_suspects(config, worth_learning(recording))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("clean", nargs="*", type=Path)
    parser.add_argument("--seed", type=int, default=100000, help="of the first episode")
    args = parser.parse_args()
    kinds = [*KINDS * _OF_EACH_KIND, *[None] * (_EPISODES - len(KINDS) * _OF_EACH_KIND)]
    table, seeds = Table("cube"), itertools.count(args.seed)
    episodes = [next(filter(None, (episode(table, seed, kind) for seed in seeds))) for kind in kinds]
    columns = dict(zip((OBS_STATE, ACTION), map(np.concatenate, zip(*episodes, strict=True)), strict=True))
    frames = np.concatenate([np.arange(len(states)) for states, _ in episodes])
    owner, index = (frames == 0).cumsum() - 1, np.arange(len(frames))
    named = {
        own.episode: own.reason
        for own in suspects_of(Recording(columns, index, owner, frames, FPS, True, 0 * index))
    }
    for number, kind in enumerate(kinds):
        if kind or number in named:
            print(f"{kind or 'clean'}: {named.get(number, 'NOT NAMED')}")
    for root in args.clean:
        meta = LeRobotDatasetMetadata("local/clean", root)
        found = suspects_of(read_recording(meta, {OBS_STATE: OBS_STATE, ACTION: ACTION}, None))
        print(
            f"{root.name}: {len(found)} of {meta.total_episodes}",
            [(own.episode, own.reason) for own in found],
        )


if __name__ == "__main__":
    main()
