"""An arm with no physics, on which a fault shows after a minute of training. It runs at 30 Hz, in degrees.

    OMP_NUM_THREADS=1 python -m benchmarks.toy_arm

The results are in docs/results/so101.md.
"""

import argparse
from collections.abc import Callable, Iterator
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import torch
from lerobot.datasets import LeRobotDataset
from lerobot.utils.constants import ACTION, OBS_ENV_STATE, OBS_STATE

from lerobot_adaflow.data.roles import INTERVENTION
from lerobot_adaflow.envs.so101.config import FPS, MOTORS
from lerobot_adaflow.evaluation.checkpoints import LoadedPolicy, load_config, load_policy
from lerobot_adaflow.reports.tables import format_table

from .commands import train

NAMES = [f"{motor}.pos" for motor in MOTORS]
HOME, BOX = np.array([0, -95, 90, 60, 0, 5.0]), np.array([-60, -10, 0, 60, 0, 5.0])
OPEN, SHUT, WIDTH = 40.0, 2.0, 15.0
Episode = dict[str, np.ndarray]
Legs = list[tuple[np.ndarray, int]]  # each pose to go to, and about how many ticks that takes


class Arm:
    """Each tick it covers 40% of the way to its command. An object between the jaws stops them."""

    def __init__(self, seed: int, width: float = WIDTH) -> None:
        self.random, self.width = np.random.default_rng(seed), width
        self.joints = HOME + self.random.normal(0, 1, 6) * [1, 1, 1, 1, 0.2, 0.5]
        self.lay_object()

    def lay_object(self) -> None:
        aside, along = self.random.uniform(-1, 1, 2)
        self.grasp = np.array([35 * aside, 10 + 20 * along, 10 - 25 * along, 70 + 5 * along, 0, OPEN])
        self.object, self.is_held, self.has_touched = self.grasp[:3].copy(), False, False

    def observe(self) -> Episode:
        return {OBS_STATE: np.round(self.joints / 0.088) * 0.088, OBS_ENV_STATE: self.object.copy()}

    def step(self, command: np.ndarray) -> None:
        was_open = self.joints[5] >= self.width
        self.joints = self.joints + 0.4 * (command - self.joints)
        is_there = np.abs(self.joints[:3] - self.object).max() < 5
        is_around = self.is_held or (was_open and is_there)
        self.joints[5] = max(self.joints[5], self.width) if is_around else self.joints[5]
        self.is_held = is_around and self.joints[5] == self.width and command[5] < self.width - 3
        self.object = self.joints[:3].copy() if self.is_held else self.object
        self.has_touched |= is_there

    @property
    def has_placed(self) -> bool:
        return not self.is_held and np.abs(self.object - BOX[:3]).max() < 8


class WaitingArm(Arm):
    """Its object is out of reach for the first `wait` ticks."""

    def __init__(self, seed: int, wait: int | None = None) -> None:
        super().__init__(seed)
        self.wait = wait or int(self.random.integers(20, 90))

    def observe(self) -> Episode:
        return super().observe() | ({OBS_ENV_STATE: np.array([0, 80.0, 0])} if self.wait > 0 else {})

    def step(self, command: np.ndarray) -> None:
        self.wait -= 1
        super().step(command)


def gripping(pose: np.ndarray, opening: float) -> np.ndarray:
    return np.r_[pose[:5], opening]


def pick(arm: Arm) -> Legs:
    take = [(arm.grasp - [0, 20, 0, 0, 0, 0], 35), (arm.grasp, 14), (gripping(arm.grasp, SHUT), 12)]
    return [
        (arm.joints, 8),
        *take,
        (gripping(BOX, SHUT), 35),
        (gripping(BOX, OPEN), 10),
        (HOME, 35),
        (HOME, 15),
    ]


def out_and_back(arm: Arm) -> Legs:
    """One frame cannot tell which way the arm is going, and the scene never changes."""
    touch = gripping(arm.grasp, HOME[5])
    return [(arm.joints, 8), (touch, 60), (touch, 10), (HOME, 60), (HOME, 15)]


def wait_and_pick(arm: WaitingArm) -> Legs:
    return [(arm.joints, round(1.2 * arm.wait) + 3), *pick(arm)[1:]]


def commands(arm: Arm, legs: Legs) -> Iterator[np.ndarray]:
    """With an uneven pace and a little tremor."""
    here = arm.joints.copy()
    for pose, ticks in legs:
        for time in np.linspace(0, 1, round(ticks * arm.random.uniform(0.85, 1.15)) + 1)[1:]:
            yield here + (pose - here) * time**2 * (3 - 2 * time) + arm.random.normal(0, 0.08, 6)
        here = pose


def demonstrate(seed: int, script: Callable[[Any], Legs] = pick, kind: type[Arm] = Arm) -> Episode:
    arm, frames = kind(seed), []
    for command in commands(arm, script(arm)):
        frames.append(arm.observe() | {ACTION: command})
        arm.step(command)
    return {key: np.array([frame[key] for frame in frames]) for key in frames[0]}


def with_take_overs(count: int) -> list[Episode]:
    """Demonstrations, and as many runs in which a policy closes on air before a person takes over."""

    def missing(arm: Arm) -> Legs:
        aside = np.array([12, 0, 0, 0, 0, 0])
        wait, *take = pick(arm)[:4]
        return [wait, *((pose + aside, ticks) for pose, ticks in take)]

    episodes = [demonstrate(seed) for seed in range(count)]
    takes_over = [0] * count
    for seed in range(count, 2 * count):
        takes_over.append(len(demonstrate(seed, missing)[ACTION]))
        episodes.append(demonstrate(seed, lambda arm: [*missing(arm), *pick(arm)[1:]]))
    return [
        own | {INTERVENTION: np.arange(len(own[ACTION]))[:, None] >= first}
        for own, first in zip(episodes, takes_over, strict=True)
    ]


def write(root: Path, episodes: list[Episode]) -> Path:
    features = {
        key: {
            "dtype": "float32",
            "shape": value.shape[1:],
            "names": NAMES if key in (OBS_STATE, ACTION) else None,
        }
        for key, value in episodes[0].items()
    }
    dataset = LeRobotDataset.create("local/test", FPS, features, root)
    for episode in episodes:
        for row in range(len(episode[ACTION])):
            dataset.add_frame({key: episode[key][row].astype("f4") for key in features} | {"task": "Move."})
        dataset.save_episode()
    dataset.finalize()
    return root


def drive(loaded: LoadedPolicy, arm: Arm, delay: int | None = None) -> Iterator[np.ndarray]:
    """Yields each command once it has run. With a `delay`, plans arrive that many ticks late, and continue
    the one that runs, as in `lerobot-rollout`'s real-time chunking."""
    policy = loaded.policy
    for part in (policy, loaded.preprocessor, loaded.postprocessor):
        part.reset()

    def observe() -> dict:
        return loaded.preprocessor({key: torch.tensor(v).float()[None] for key, v in arm.observe().items()})

    while delay is None:
        arm.step(command := loaded.postprocessor(policy.select_action(observe()))[0].numpy())
        yield command
    chunk, period = policy.predict_action_chunk(observe()), policy.config.n_action_steps
    queue = loaded.postprocessor(chunk)[0].numpy()
    for command in queue[:period]:
        arm.step(command)
        yield command
    while True:
        chunk = policy.predict_action_chunk(
            observe(), prev_chunk_left_over=chunk[0, period:][:10], inference_delay=delay
        )
        old, queue = queue[period:], loaded.postprocessor(chunk)[0].numpy()
        for command in (*old[:delay], *queue[delay:period]):
            arm.step(command)
            yield command


def count(loaded: LoadedPolicy, goal: str, delay: int | None, width: float = WIDTH, arms: int = 30) -> int:
    """How many arms reach the goal within 12 s."""
    return sum(
        any(getattr(arm, goal) for _ in zip(range(12 * FPS), drive(loaded, arm, delay), strict=False))
        for arm in (Arm(100_000 + number, width) for number in range(arms))
    )


def first_closes_on_air(loaded: LoadedPolicy, arm: Arm) -> bool:
    """Or never closes at all."""
    has_opened = False
    for _ in zip(range(12 * FPS), drive(loaded, arm), strict=False):
        has_opened |= arm.joints[5] > 2 * WIDTH
        if has_opened and arm.joints[5] <= WIDTH:
            return arm.joints[5] < WIDTH
    return True


def creep(loaded: LoadedPolicy, arm: WaitingArm) -> float:
    """The most degrees that a joint moves while the arm waits. It then has 12 s for the task."""
    start, ticks = arm.joints.copy(), drive(loaded, arm)
    most = max(np.abs(arm.joints - start).max() for _ in islice(ticks, arm.wait))
    list(islice(ticks, 12 * FPS))
    return most


def trained(folder: Path, script: Callable[[Any], Legs], kind: type[Arm] = Arm) -> LoadedPolicy:
    if not (data := folder / "data" / script.__name__).exists():
        write(data, [demonstrate(seed, script, kind) for seed in range(40)])
    return load_policy(load_config(str(train("local/test", data, folder / script.__name__, "--steps=2000"))))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--output_dir", type=Path, default=Path("outputs/toy_arm"))
    folder, rows = parser.parse_args().output_dir, []
    for script, goal, widths in ((pick, "has_placed", (15, 25, 8)), (out_and_back, "has_touched", (15,))):
        loaded = trained(folder, script)
        for width in widths:
            ways = {"synchronous": None, "real-time chunking": 2}
            counts = {name: f"{count(loaded, goal, delay, width)} of 30" for name, delay in ways.items()}
            rows.append({"task": script.__name__, "object's width": str(width)} | counts)
    print(format_table(rows))
    loaded = trained(folder, wait_and_pick, WaitingArm)
    arms = [WaitingArm(100_000 + n, 30 * FPS) for n in range(30)]
    most = max(creep(loaded, arm) for arm in arms)
    placed = sum(arm.has_placed for arm in arms)
    print(f"In a wait of 30 s it moves {most:.1f} degrees at most, and then places {placed} of 30.")


if __name__ == "__main__":
    main()
