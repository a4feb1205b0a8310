"""Prints the maze table and draws docs/mazes.png, from what mazes.py wrote for all four mazes."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
from lerobot.utils.eval_stats import wilson_interval
from matplotlib.figure import Figure

from lerobot_adaflow.envs.maze_layouts import LAYOUTS, Layout
from lerobot_adaflow.reports.tables import format_table

MAZES = ("rings", "blocks", "ladder", "city")
DRAWN = ("demonstrations", "AdaFlow", "Euler, 1", "behaviour cloning", "diffusion, 20")
OUTPUTS = Path("outputs/mazes")


def demonstrated_paths(maze: str) -> list[np.ndarray]:
    frames = pd.read_parquet(OUTPUTS / maze / "dataset" / "data")
    return [np.stack(episode["observation.state"]) for _, episode in frames.groupby("episode_index")]


def route_shares(layout: Layout, paths: list[np.ndarray]) -> np.ndarray:
    """Each path counts for the shortest route that it shares most cells with."""
    routes = layout.routes(*layout.trips[0])
    visited = [set(map(tuple, layout.grid_coordinates(path).astype(int).tolist())) for path in paths]
    taken = [np.argmax([len(cells & set(route)) for route in routes]) for cells in visited]
    return np.bincount(taken, minlength=len(routes)) / max(len(paths), 1)


def diversity(maze: str, result: dict) -> str:
    """Routes used by successful episodes, and the total variation distance from the demonstrations."""
    paths = [np.array(p) for p, e in zip(result["paths"], result["episodes"], strict=True) if e["success"]]
    if not paths:
        return "none"
    shares, shown = (route_shares(LAYOUTS[maze], some) for some in (paths, demonstrated_paths(maze)))
    return f"{np.count_nonzero(shares)} of {np.count_nonzero(shown)}, {np.abs(shares - shown).sum() / 2:.2f}"


def table_row(name: str, results: dict[str, dict]) -> dict[str, str]:
    wins = [episode["success"] for result in results.values() for episode in result["episodes"]]
    low, high = wilson_interval(sum(wins), len(wins))
    return {
        "method": name,
        **{maze: f"{result['success']:.2f}" for maze, result in results.items()},
        "mean (95% interval)": f"{np.mean(wins):.3f} ({low:.2f} to {high:.2f})",
        "NFE": f"{np.mean([result['mean_nfe'] for result in results.values()]):.2f}",
        **{f"routes, {maze}": diversity(maze, results[maze]) for maze in MAZES[:2]},
    }


def main() -> None:
    results: dict[str, dict[str, dict]] = {}
    for maze in MAZES:
        for result in json.loads((OUTPUTS / maze / "results.json").read_text()):
            results.setdefault(result["name"], {})[maze] = result
    print(format_table([table_row(name, by_maze) for name, by_maze in results.items()]))

    aspects = [np.divide(*LAYOUTS[maze].grid.shape) for maze in MAZES]
    figure = Figure(figsize=(11, 2.2 * sum(aspects) + 0.4), layout="constrained")
    for maze, row in zip(MAZES, figure.subplots(len(MAZES), len(DRAWN), height_ratios=aspects), strict=True):
        layout = LAYOUTS[maze]
        height, width = layout.grid.shape
        for name, axes in zip(DRAWN, row, strict=True):
            axes.imshow(
                layout.grid == "#",
                cmap="Greys",
                vmax=2.5,
                extent=np.array([-width, width, -height, height]) / 2,
            )
            result = results.get(name, {}).get(maze)
            for number, path in enumerate(result["paths"] if result else demonstrated_paths(maze)):
                failed = result and not result["episodes"][number]["success"]
                axes.plot(*np.transpose(path), c="crimson" if failed else "royalblue", lw=0.6, alpha=0.4)
            axes.set(xticks=[], yticks=[], title=name if maze == MAZES[0] else None)
        row[0].set_ylabel(maze)
    figure.savefig(Path(__file__).parent.parent / "docs" / "mazes.png", dpi=85)


if __name__ == "__main__":
    main()
