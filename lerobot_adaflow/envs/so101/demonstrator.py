"""Scripts that look like teleoperation: they aim roughly, correct, hesitate and drift. They never retry."""

from collections.abc import Iterator

import numpy as np

from .config import FPS
from .table import DISC, REST, Table, encoder_degrees

Commands = Iterator[np.ndarray]

_SHUT, _OPEN, _FORKED = -0.14, 0.75, 0.1


class _Leader:
    """The arm in the demonstrator's hand."""

    def __init__(self, table: Table) -> None:
        self._table, self._random, self._joints = table, table.random, table.radians
        self._pace, self._drift = self._random.uniform(0.8, 1.25), np.zeros(6)

    def move(self, seconds: float, *arms: np.ndarray, grip: float | None = None) -> Commands:
        """One smooth stroke through these poses of the arm."""
        poses = np.array([self._joints[:5], *arms])
        grips = np.linspace(self._joints[5], self._joints[5] if grip is None else grip, 2)
        ticks = max(2, round(FPS * seconds * self._pace * self._random.uniform(0.85, 1.15)))
        for time in np.linspace(0, 1, ticks + 1)[1:]:
            share = time**2 * (3 - 2 * time)
            self._joints = np.array(
                [np.interp(share, np.linspace(0, 1, len(j)), j) for j in (*poses.T, grips)]
            )
            self._drift = 0.9 * self._drift + self._random.normal(0, 0.0008, 6)
            yield encoder_degrees(self._joints + self._drift)

    def hesitate(self) -> Commands:
        if self._random.random() < 0.3:
            yield from self.move(self._random.uniform(0.2, 0.7))

    def approach(self, place: np.ndarray, roll: float, grip: float) -> Commands:
        """From rest to roughly above `place`."""
        random = self._random
        yield from self.move(random.uniform(0.2, 1.5))
        rough = place + np.array([*random.normal(0, 0.012, 2), random.uniform(0.06, 0.085)])
        arm = self._table.reach(rough, roll * random.uniform(0.4, 1))
        yield from self.move(1.6, arm, grip=grip * random.uniform(0.8, 1.2))
        yield from self.hesitate()

    def retire(self) -> Commands:
        yield from self.move(1.2, REST[:5] + self._random.normal(0, 0.03, 5), grip=REST[5])
        yield from self.move(self._random.uniform(0.2, 1.0))


def demonstrate(table: Table) -> Commands:
    return {"cube": _put_cube, "puck": _push_puck}[table.task](table, _Leader(table), table.random)


def take_over(table: Table) -> Commands:
    """Finish the cube's task from a hand that is coming down in the wrong place."""
    return _put_cube(table, _Leader(table), table.random, is_near=True)


def _put_cube(table: Table, leader: _Leader, random: np.random.Generator, is_near: bool = False) -> Commands:
    cube, (w, _, _, z) = table.pose[:3].copy(), table.pose[3:]
    roll = table.roll_toward(cube, 2 * np.arctan2(z, w), np.pi / 2) + random.normal(0, 0.06)
    if not is_near:
        yield from leader.approach(cube, roll, _OPEN)
    aim = cube + np.array([*random.normal(0, 0.0015, 2), 0])
    yield from leader.move(0.6, table.reach(_above(aim, 0.035), roll), grip=_OPEN if is_near else None)
    yield from leader.move(0.6, table.reach(_above(aim, -0.002), roll))
    yield from leader.hesitate()
    yield from leader.move(0.6, grip=_SHUT)
    yield from leader.move(0.6, table.reach(_above(aim, random.uniform(0.05, 0.08)), roll))
    drop = DISC + np.array([*random.normal(0, 0.004, 2), 0.016])
    yield from leader.move(1.2, table.reach(_above(drop, random.uniform(0.04, 0.07)), roll / 2))
    yield from leader.hesitate()
    yield from leader.move(0.6, table.reach(drop, roll / 2))
    yield from leader.move(0.5, grip=_OPEN * random.uniform(0.7, 1))
    yield from leader.move(0.5, table.reach(_above(drop, 0.07), roll / 2))
    yield from leader.retire()


def _push_puck(table: Table, leader: _Leader, random: np.random.Generator) -> Commands:
    """The jaws, a little apart, come down behind the puck and slide it along the table."""
    puck = np.r_[table.pose[:2], 0.015]
    goal = np.r_[DISC[:2] + random.normal(0, 0.004, 2), puck[2]]
    way = (goal - puck) / np.linalg.norm(goal - puck)
    sideways = np.arctan2(way[1], way[0]) + np.pi / 2

    def pose(place: np.ndarray) -> np.ndarray:
        return table.reach(place, table.roll_toward(place, sideways, np.pi))

    behind, end = puck - 0.04 * way + np.array([*random.normal(0, 0.0015, 2), 0]), goal - 0.018 * way
    yield from leader.approach(behind, pose(behind)[4], _FORKED)
    yield from leader.move(0.6, pose(_above(behind, 0.035)), grip=_FORKED)
    yield from leader.move(0.6, pose(behind))
    yield from leader.hesitate()
    yield from leader.move(2.5, *map(pose, np.linspace(behind, end, 9)[1:]))
    yield from leader.move(0.6, pose(_above(end - 0.02 * way, 0.07)))
    yield from leader.retire()


def _above(place: np.ndarray, height: float) -> np.ndarray:
    return place + np.array([0, 0, height])
