"""Courses of posts in a plane, and the routes through them."""

import math
from collections import Counter
from dataclasses import dataclass

import numpy as np

Route = tuple[int, ...]  # the gap taken in each row, from the left


@dataclass(frozen=True)
class Row:
    y: float
    xs: tuple[float, ...]
    radius: float


@dataclass(frozen=True)
class Course:
    """Lengths are in metres. A rod goes from `start` to beyond y = `finish`."""

    start: tuple[float, float]
    rows: tuple[Row, ...]
    finish: float
    rod_radius: float = 0.01

    @property
    def route_count(self) -> int:
        return math.prod(len(row.xs) + 1 for row in self.rows)

    def hits(self, position: np.ndarray) -> bool:
        x, y = position.tolist()
        return any(
            math.hypot(x - post, y - row.y) < row.radius + self.rod_radius
            for row in self.rows
            for post in row.xs
        )

    def route(self, path: np.ndarray) -> Route:
        """Of a (ticks, 2) path that passes every row."""
        return tuple(
            int(np.searchsorted(row.xs, path[(path[:, 1] > row.y).argmax(), 0])) for row in self.rows
        )

    def entropy(self, routes: list[Route]) -> float:
        """From 0, for one route, to 1, for all of them equally often."""
        shares = [count / len(routes) for count in Counter(routes).values()]
        return sum(share * math.log(1 / share) for share in shares) / math.log(self.route_count)


# The mean of its routes runs into the first post.
SLALOM = Course((0.0, 0.0), (Row(0.2, (0.0,), 0.03), Row(0.42, (-0.07, 0.07), 0.025)), finish=0.52)
