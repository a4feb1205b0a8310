"""Draws docs/pusht.svg from the reports of docs/pusht.md: success against NFE, and against training time.

    python benchmarks/plot_pusht.py <report folder> [<report folder> ...]

A row's name picks its line:
`adaflow [eta=...]`, `adaflow solver=euler ...`, `diffusion ...`, or `<minutes> min`.
"""

import json
import sys
from pathlib import Path

from matplotlib import rcParams
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter


def draw(axes: Axes, rows: list[dict], xs: list[float], label: str, colour: str) -> None:
    xs, rows = zip(*sorted(zip(xs, rows, strict=True), key=lambda point: point[0]), strict=True)
    success = [row["success"] for row in rows]
    errors = [[abs(row["success_ci95"][side] - row["success"]) for row in rows] for side in (0, 1)]
    axes.errorbar(xs, success, errors, marker="o", capsize=3, label=label, color=colour)


def main() -> None:
    rows = [
        row
        for folder in sys.argv[1:]
        for row in json.loads(Path(folder, "report.json").read_text())["results"]
    ]
    rcParams["svg.fonttype"] = "none"
    figure = Figure(figsize=(10, 4), layout="constrained")
    by_nfe, by_time = figure.subplots(1, 2, sharey=True, width_ratios=(3, 2))

    for label, colour, belongs in (
        ("AdaFlow, adaptive", "tab:blue", lambda name: name == "adaflow" or " eta=" in name),
        ("the same weights, Euler", "tab:orange", lambda name: "euler" in name),
        ("LeRobot's diffusion policy", "tab:gray", lambda name: name.startswith("diffusion")),
    ):
        line = [row for row in rows if belongs(row["name"])]
        draw(by_nfe, line, [row["mean_nfe"] for row in line], label, colour)
    ticks = [1, 2, 5, 10, 100]
    by_nfe.set(xscale="log", xlabel="mean NFE", ylabel="success, with its 95% interval", ylim=(-0.03, 1))
    by_nfe.set_xticks(ticks, map(str, ticks))
    by_nfe.yaxis.set_major_formatter(PercentFormatter(1))
    by_nfe.legend(loc="upper right")

    curve = [row for row in rows if row["name"].endswith(" min")]
    draw(by_time, curve, [float(row["name"].split()[0]) for row in curve], "AdaFlow", "tab:blue")
    by_time.set(xlabel="AdaFlow's minutes of training on one core", xlim=(0, None))
    for axes in (by_nfe, by_time):
        axes.grid(alpha=0.3)
    figure.savefig(Path(__file__).parent.parent / "docs" / "pusht.svg", metadata={"Date": None})


if __name__ == "__main__":
    main()
