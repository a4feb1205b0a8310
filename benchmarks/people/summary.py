"""The table and the plot, from whatever results there are so far."""

import json
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from lerobot_adaflow.reports.tables import format_table

from .tasks import TASKS

Results = dict[str, dict[str, dict[str, Any]]]

_MAIN = {
    "adaflow": ("AdaFlow", "#2f6fde"),
    "adaflow_2": ("AdaFlow, second seed", "#7aa5f0"),
    "one_step": ("AdaFlow's weights, 1 step", "#9aa3b2"),
    "act": ("ACT", "#e08a1e"),
    "act_long": ("ACT, plans of 100", "#f2c078"),
    "diffusion_2": ("diffusion, 2 steps", "#7cc9a8"),
    "diffusion_10": ("diffusion, 10 steps", "#1f9d6b"),
}
_TITLES = {column: title for column, (title, _) in _MAIN.items()}
_TITLES |= {f"euler_{n}": f"AdaFlow's weights, {n} steps" for n in (2, 10)}
_TITLES |= {"paper_rule": "AdaFlow's weights, the paper's rule", "bc": "BC", "reflow": "reflow"}


def write_summary(folder: Path) -> str:
    found = {
        name: {
            file.parent.name: json.loads(file.read_text())
            for file in folder.glob(f"{name}/results/*/result.json")
        }
        for name in TASKS
    }
    results = {name: columns for name, columns in found.items() if columns}
    if not results:
        return "There are no results yet."
    tables = [_success(results), _budgets(results)] + (
        [_routes(results["avoiding"])] if "avoiding" in results else []
    )
    text = "\n\n".join(map(format_table, tables)) + "\n"
    (folder / "results.md.partial").write_text(text)
    _plot(results).savefig(folder / "results.png.partial", format="png", dpi=90)
    for name in ("results.md", "results.png"):
        (folder / f"{name}.partial").replace(folder / name)
    return text


def _rate(result: dict[str, Any] | None) -> str:
    if result is None:
        return ""
    return "{:.0%} ({:.0f}-{:.0f})".format(result["success"], *(100 * end for end in result["success_ci95"]))


def _success(results: Results) -> list[dict[str, str]]:
    return [
        {"task": TASKS[name].title}
        | {title: _rate(columns.get(column)) for column, (title, _) in _MAIN.items()}
        | {_TITLES[column]: _rate(columns.get(column)) for column in ("bc", "reflow")}
        | {
            "AdaFlow's NFE": ", ".join(
                f"{columns[c]['mean_nfe']:.2f}" for c in ("adaflow", "adaflow_2") if c in columns
            )
        }
        for name, columns in results.items()
    ]


def _budgets(results: Results) -> list[dict[str, str]]:
    runs = {"adaflow": "AdaFlow", "act": "ACT", "diffusion_10": "diffusion"}
    return [
        {"task": TASKS[name].title, "episodes": str(next(iter(columns.values()))["n_episodes"])}
        | {
            title: "{updates:,} in {seconds:.0f} s".format(**columns[run]) if run in columns else ""
            for run, title in runs.items()
        }
        for name, columns in results.items()
    ]


def _routes(columns: dict[str, dict[str, Any]]) -> list[dict[str, str]]:
    return [
        {"Avoiding": title, "success": _rate(result), "routes of 24": str(result["routes"])}
        | {"entropy": f"{result['route_entropy']:.2f}", "NFE": f"{result['mean_nfe']:.2f}"}
        for column, title in _TITLES.items()
        if (result := columns.get(column))
    ]


def _plot(results: Results) -> Figure:
    figure = Figure(figsize=(9, 1 + 0.75 * len(results)), layout="constrained")
    axes = figure.subplots()
    for place, (column, (title, colour)) in enumerate(_MAIN.items()):
        rows = [(row, columns[column]) for row, columns in enumerate(results.values()) if column in columns]
        errors = [[abs(r["success_ci95"][end] - r["success"]) for _, r in rows] for end in (0, 1)]
        heights = [row + 0.12 * (place - 3) for row, _ in rows]
        axes.errorbar(
            [r["success"] for _, r in rows], heights, xerr=errors, fmt="o", ms=5, color=colour, label=title
        )
    for row in range(0, len(results), 2):
        axes.axhspan(row - 0.5, row + 0.5, color="#f1f3f6", zorder=0)
    axes.set_yticks(range(len(results)), [TASKS[name].title.replace("`", "") for name in results])
    axes.set(xlim=(-0.02, 1.02), ylim=(len(results) - 0.5, -0.5), xlabel="success, with its 95% interval")
    axes.xaxis.set_major_formatter(PercentFormatter(1))
    figure.legend(loc="outside upper center", ncols=3, frameon=False)
    return figure
