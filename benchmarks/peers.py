"""Success against training time and against a plan's time, for AdaFlow and tuned ACT and diffusion policies.

    OMP_NUM_THREADS=1 python -m benchmarks.peers --pusht=<dataset folder> --square=<dataset folder>

Run it again after a stop, and it goes on. The results are in docs/results/state.md.
"""

import argparse
import itertools
import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter, ScalarFormatter

from lerobot_adaflow.data.writer import write_cache
from lerobot_adaflow.evaluation.rollouts import evaluate
from lerobot_adaflow.files.atomic import replace_text
from lerobot_adaflow.reports.tables import format_table

from . import commands
from .people import runs
from .people.datasets import REPO_ID
from .people.tasks import TASKS

_COLOURS = {"AdaFlow": "#2f6fde", "ACT": "#e08a1e", "diffusion": "#1f9d6b"}
_QUICKER = {
    "AdaFlow": ("1 step", runs.euler(1)),
    "diffusion": ("2 steps", ["--num_inference_steps=2"]),
}


@dataclass(frozen=True)
class Row:
    task: str
    policy: str
    minutes: float
    is_quicker: bool = False

    @property
    def run(self) -> Path:
        return Path(self.task, f"{self.policy}_{self.minutes:g}")

    @property
    def result(self) -> Path:
        return self.run / ("quicker.json" if self.is_quicker else "result.json")

    @property
    def title(self) -> str:
        return f"{self.policy}, {_QUICKER[self.policy][0]}" if self.is_quicker else self.policy

    @property
    def overrides(self) -> list[str]:
        return _QUICKER[self.policy][1] if self.is_quicker else []


def rows_of(task: str, budgets: list[float]) -> list[Row]:
    trained = [Row(task, policy, minutes) for policy in _COLOURS for minutes in sorted(budgets)]
    return trained + [Row(task, policy, max(budgets), is_quicker=True) for policy in _QUICKER]


def train(row: Row, dataset: Path, root: Path) -> dict[str, float]:
    """The budget used. AdaFlow's time covers its whole command, and a peer's only its updates."""
    if row.policy == "AdaFlow":
        commands.train(REPO_ID, dataset, root / row.run / "run", f"--minutes={row.minutes:g}")
        return {
            "updates": commands.run_record(root / row.run / "run")["updates"],
            "seconds": 60 * row.minutes,
        }
    if not (cache := root / row.task / "cache").exists():
        write_cache(REPO_ID, dataset, cache)
    flags = [f"--config_path={runs.BASELINES / row.policy.lower()}_tuned.yaml"]
    return runs.train(root / row.run, cache, flags, seconds=60 * row.minutes)


def play(rows: list[Row], dataset: Path, args: argparse.Namespace) -> None:
    task, root = TASKS[rows[0].task], args.output_dir
    config, episodes = task.env(dataset), args.episodes or task.episodes
    for row in (row for row in rows if not (root / row.result).exists()):
        budget = train(row, dataset, root)
        seeds = range(args.seed, args.seed + episodes)
        with task.simulators(config, episodes) as envs:
            result = runs.measure(root / row.run, row.overrides, config, envs, seeds) | budget
        replace_text(root / row.result, json.dumps(result))
        print(f"RESULT {row} {result}", flush=True)


def milliseconds(rows: list[Row], root: Path) -> dict[Row, float]:
    """Of a tick that plans, on one episode's observations. All are timed together, so that ratios hold."""
    task = TASKS[rows[0].task]
    config, policies = task.env(None), (runs.load(root / row.run, row.overrides) for row in rows)
    with task.simulators(config, 1) as envs:
        results = [evaluate("", loaded, config, envs, range(1)) for loaded in policies]
    return {row: result.latency.median_ms for row, result in zip(rows, results, strict=True)}


def plot(results: dict[Row, dict[str, Any]], times: dict[Row, float]) -> Figure:
    tasks = list(dict.fromkeys(row.task for row in results))
    figure = Figure(figsize=(9, 3.2 * len(tasks)), layout="constrained")
    for task, pair in zip(tasks, figure.subplots(len(tasks), 2, squeeze=False), strict=True):
        minutes = {row: own["seconds"] / 60 for row, own in results.items() if not row.is_quicker}
        panels = zip(pair, (minutes, times), ("minutes of training", "milliseconds a plan"), strict=True)
        for (axes, places, label), (policy, colour) in itertools.product(panels, _COLOURS.items()):
            own = {places[row]: results[row] for row in places if (row.task, row.policy) == (task, policy)}
            errors = [[abs(r["success_ci95"][end] - r["success"]) for r in own.values()] for end in (0, 1)]
            rates = [result["success"] for result in own.values()]
            axes.errorbar(list(own), rates, errors, fmt="o-", capsize=3, color=colour, label=policy)
            axes.set(xscale="log", ylim=(0, 1.02), xlabel=label, ylabel="success", title=TASKS[task].title)
            axes.xaxis.set_major_formatter(ScalarFormatter())
            axes.xaxis.set_minor_formatter(lambda x, _: f"{x:g}" if f"{x:e}"[0] in "25" else "")
            axes.yaxis.set_major_formatter(PercentFormatter(1))
    figure.legend(*pair[0].get_legend_handles_labels(), loc="outside upper center", ncols=3, frameon=False)
    return figure


def table(results: dict[Row, dict[str, Any]], times: dict[Row, float]) -> list[dict[str, str]]:
    return [
        {
            "task": row.task,
            "policy": row.title,
            "minutes": f"{own['seconds'] / 60:.1f}",
            "updates": f"{own['updates']:,}",
            "success": commands.rate(round(own["success"] * own["n_episodes"]), own["n_episodes"]),
            "episodes": str(own["n_episodes"]),
            "score": f"{own['score']:.3f}",
            "NFE": f"{own['mean_nfe']:.2f}",
            "ms a plan": f"{times[row]:.1f}" if row in times else "",
        }
        for row, own in results.items()
    ]


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--pusht", type=Path, help="a local copy of lerobot/pusht_keypoints")
    parser.add_argument("--square", type=Path, help="RoboMimic's Square, imported with absolute targets")
    parser.add_argument("--minutes", nargs="+", type=float, default=[2, 15], help="a run for each")
    parser.add_argument("--policies", nargs="+", choices=_COLOURS, default=list(_COLOURS))
    parser.add_argument("--seed", type=int, default=1000, help="of the first episode")
    parser.add_argument("--episodes", type=int, help="in place of each task's own")
    parser.add_argument("--output_dir", type=Path, default=Path("outputs/peers"))
    args = parser.parse_args(argv)
    datasets = {task: dataset for task in ("pusht", "square") if (dataset := getattr(args, task))}
    if not datasets:
        parser.error("give --pusht, --square or both")
    results, times = {}, {}
    for task, dataset in datasets.items():
        rows = [row for row in rows_of(task, args.minutes) if row.policy in args.policies]
        play(rows, dataset, args)
        results |= {row: json.loads((args.output_dir / row.result).read_text()) for row in rows}
        times |= milliseconds([row for row in rows if row.minutes == max(args.minutes)], args.output_dir)
    print(format_table(table(results, times)))
    plot(results, times).savefig(partial := args.output_dir / "results.png.partial", format="png", dpi=90)
    partial.replace(args.output_dir / "results.png")


if __name__ == "__main__":
    main()
