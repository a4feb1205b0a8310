"""The mazes' maps, and the equally short routes through them."""

import itertools
from collections import deque
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

Cell = tuple[int, int]  # row, column
Route = tuple[Cell, ...]


@dataclass(frozen=True)
class Layout:
    """`#` is a wall, `S` a start, `G` a goal, and `B` can be both."""

    picture: str
    # Where this is set the goal is not observed, and only these words tell it.
    goal_names: dict[Cell, str] = field(default_factory=dict)

    @cached_property
    def grid(self) -> np.ndarray:
        return np.array([list(row) for row in self.picture.split()])

    @cached_property
    def trips(self) -> list[tuple[Cell, Cell]]:
        """Each start and goal with more than one shortest route between them."""
        pairs = itertools.product(self._cells("SB"), self._cells("GB"))
        return [pair for pair in pairs if len(self.routes(*pair)) > 1]

    def routes(self, start: Cell, goal: Cell) -> list[Route]:
        distance, frontier = {goal: 0}, deque([goal])
        while frontier:
            cell = frontier.popleft()
            for neighbour in self._neighbours(cell):
                if neighbour not in distance:
                    distance[neighbour] = distance[cell] + 1
                    frontier.append(neighbour)
        routes: list[Route] = [(start,)]
        for left in reversed(range(distance[start])):
            routes = [
                (*r, cell) for r in routes for cell in self._neighbours(r[-1]) if distance[cell] == left
            ]
        return routes

    def position(self, cells: Cell | Route) -> np.ndarray:
        """PointMaze's (x, y) of cell centres."""
        return (np.array(cells) + 0.5 - np.array(self.grid.shape) / 2)[..., ::-1] * [1, -1]

    def grid_coordinates(self, positions: np.ndarray) -> np.ndarray:
        """Fractional (row, column) of (x, y) positions."""
        return (positions * [1, -1])[..., ::-1] + np.array(self.grid.shape) / 2

    def _cells(self, marks: str) -> list[Cell]:
        return [(int(row), int(column)) for row, column in np.argwhere(np.isin(self.grid, list(marks)))]

    def _neighbours(self, cell: Cell) -> list[Cell]:
        row, column = cell
        around = ((row - 1, column), (row + 1, column), (row, column - 1), (row, column + 1))
        return [neighbour for neighbour in around if self.grid[neighbour] != "#"]


LAYOUTS = {
    "rings": Layout("""
        #############
        ##...###...##
        #S.#.....#.G#
        ##...###...##
        #############
    """),
    "blocks": Layout("""
        #########
        #S......#
        #.##.##.#
        #.##.##.#
        #.......#
        #.##.##.#
        #.##.##.#
        #......G#
        #########
    """),
    "ladder": Layout("""
        ###########
        #S.......G#
        #.##.#.##.#
        #S.......G#
        #.##.#.##.#
        #S.......G#
        ###########
    """),
    "city": Layout("""
        ##########
        #B......B#
        #.#.##.#.#
        #........#
        #.#.####.#
        #.#.####.#
        #........#
        #.####.#.#
        #B......B#
        ##########
    """),
    "errands": Layout(
        """
        #########
        #G.....G#
        #.##.##.#
        #.##.##.#
        #...S...#
        #.##.##.#
        #.##.##.#
        #G.....G#
        #########
        """,
        {(1, 1): "top left", (1, 7): "top right", (7, 1): "bottom left", (7, 7): "bottom right"},
    ),
}
