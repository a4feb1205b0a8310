"""What more minutes and more demonstrations gain on the table, beside the advice that `train` gave.

    MUJOCO_GL=egl OMP_NUM_THREADS=1 python -m benchmarks.so101.growth

Run it again after a stop, and it goes on. The results are in docs/results/improving.md.
"""

import argparse
import json
from pathlib import Path

from lerobot.utils.eval_stats import wilson_interval
from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter, PercentFormatter

from lerobot_adaflow.files.atomic import replace_text
from lerobot_adaflow.reports.tables import format_table

from ..commands import rate, run_record, train
from .__main__ import demonstrations
from .episodes import first_tries

GRID = ["12:2", "12:5", "25:2", "25:5", "40:2", "40:5", "50:2", "50:5", "50:15", "50:30"]


def measure(count: int, minutes: float, args: argparse.Namespace) -> dict:
    folder = args.output_dir / f"{count}_demonstrations_{minutes:g}_minutes"
    if not (result := folder / f"{args.episodes}_episodes.json").exists():
        data = demonstrations("cube", args.output_dir / "data" / "cube")
        policy = train(
            "local/so101",
            data,
            folder / "run",
            f"--minutes={minutes}",
            f"--dataset.episodes={list(range(count))}",
        )
        successes = first_tries(policy, range(args.seed, args.seed + args.episodes))
        replace_text(result, json.dumps(successes))
    return {
        "demonstrations": count,
        "minutes": minutes,
        "updates": run_record(folder / "run")["updates"],
        "successes": (json.loads(result.read_text()), args.episodes),
        "advice": run_record(folder / "run")["advice"],
    }


def plot(results: list[dict]) -> Figure:
    axes = (figure := Figure(figsize=(6, 3.4), layout="constrained")).subplots()
    for count in sorted({own["demonstrations"] for own in results}, reverse=True):
        points = {own["minutes"]: own["successes"] for own in results if own["demonstrations"] == count}
        rates = [successes / episodes for successes, episodes in points.values()]
        errors = [
            [abs(wilson_interval(*own)[end] - own[0] / own[1]) for own in points.values()] for end in (0, 1)
        ]
        axes.errorbar(list(points), rates, errors, fmt="o-", capsize=3, label=f"{count} demonstrations")
    axes.set(xscale="log", ylim=(0, 1.02), xlabel="minutes on one thread", ylabel="success within 12 s")
    axes.set_xticks(ticks := sorted({own["minutes"] for own in results}), [f"{own:g}" for own in ticks])
    axes.xaxis.set_minor_formatter(NullFormatter())
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    axes.legend(frameon=False, loc="lower right")
    return figure


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--grid", nargs="+", default=GRID, help="each is demonstrations:minutes")
    parser.add_argument("--seed", type=int, default=100000, help="of the first episode")
    parser.add_argument("--episodes", type=int, default=100)
    parser.add_argument("--output_dir", type=Path, default=Path("outputs/so101"))
    args = parser.parse_args()
    results = [
        measure(int(count), float(minutes), args) for count, minutes in (own.split(":") for own in args.grid)
    ]
    rows = [
        {name: str(value) for name, value in (own | {"successes": rate(*own["successes"])}).items()}
        for own in results
    ]
    print(format_table(rows))
    plot(results).savefig(args.output_dir / "growth.png", dpi=90)


if __name__ == "__main__":
    main()
