"""Paths through a course of posts, coloured by what each plan cost."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.patches import Circle

from ..envs.courses import Course

NFE_COLOURS = {"1": "#2f6fde", "2": "#e8930c", "3 or more": "#6b3fa0"}


def draw_course(axes: Axes, course: Course) -> None:
    for row in course.rows:
        for x in row.xs:
            axes.add_patch(Circle((x, row.y), row.radius, color="#465060"))
    xs = [x for row in course.rows for x in row.xs]
    axes.axhline(course.finish, color="#1f9d6b", linestyle="--", linewidth=1)
    axes.set(
        xlim=(min(xs) - 0.14, max(xs) + 0.14), ylim=(course.start[1] - 0.02, course.finish + 0.02), aspect=1
    )
    axes.set_axis_off()


def draw_trails(axes: Axes, episodes: list[dict[str, Any]], ticks: int | None = None) -> None:
    """Up to `ticks` of each episode's trail."""
    colours = np.array(list(NFE_COLOURS.values()))
    for episode in episodes:
        trail = np.array(episode["trail"][:ticks])
        segments = list(np.stack([trail[:-1, :2], trail[1:, :2]], axis=1))
        shades = colours[trail[:-1, 2].astype(int).clip(1, len(colours)) - 1].tolist()
        axes.add_collection(LineCollection(segments, colors=shades, linewidths=1, alpha=0.6), autolim=False)
        if not episode["success"] and len(trail) == len(episode["trail"]):
            axes.plot(*trail[-1, :2], "x", color="black", markersize=6)
