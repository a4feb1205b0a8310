"""Train the defaults briefly on every task, and print each beside its last accepted figure.

    MUJOCO_GL=egl OMP_NUM_THREADS=1 python -m benchmarks.guard --output_dir=outputs/guard/<the change>

Run it before a default changes. It fails if a task has clearly fallen. It takes the recordings' flags of
`benchmarks.people`, and passes any --policy.* flag on to training. Its episodes are tuning ones. The puck is
left out on purpose, so that nothing is ever tuned on it.
"""

import argparse
import json
import sys
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from scipy.stats import fisher_exact

from lerobot_adaflow.files.atomic import replace_text
from lerobot_adaflow.reports.tables import format_table

from . import cameras, commands
from .metaworld import __main__ as metaworld
from .people import runs
from .people.tasks import TASKS, add_source_flags
from .so101 import __main__ as so101
from .so101.episodes import first_tries

ACCEPTED = Path(__file__).with_name("guard.json")
FIRST_SEED = 5000
_CHANCE = 0.02  # that a task which has not changed is said to have fallen
_PREPARING_MINUTES = 3


@dataclass(frozen=True)
class Check:
    dataset: Callable[[argparse.Namespace], Path | None]  # None if its recordings were not named
    play: Callable[[argparse.Namespace, Path, int], int]  # the successes of a run's folder
    updates: int
    episodes: int
    flags: tuple[str, ...] = ()


def _people(name: str, episodes: int) -> Check:
    task = TASKS[name]

    def dataset(args: argparse.Namespace) -> Path | None:
        source, folder = getattr(args, task.source), args.data_dir / name
        if source and task.write and not folder.exists():
            task.write(source, folder)
        return folder if source and task.write else source

    def play(args: argparse.Namespace, folder: Path, count: int) -> int:
        config = task.env(getattr(args, task.source))
        with task.simulators(config, count) as envs:
            return round(
                count
                * runs.measure(folder, [], config, envs, range(FIRST_SEED, FIRST_SEED + count))["success"]
            )

    return Check(dataset, play, 4000, episodes, tuple(task.flags))


def _play_metaworld(name: str, _: argparse.Namespace, folder: Path, count: int) -> int:
    run = metaworld.Run(name, (), count // len(metaworld.TASKS[name].split(",")))
    results = metaworld.evaluate(folder / runs.CHECKPOINT, run, "recorded", FIRST_SEED, folder / "played")
    return sum(sum(own["successes"]) for own in results.values())


def _metaworld(name: str, updates: int) -> Check:
    return Check(
        lambda args: metaworld.demonstrations(name, args.data_dir / name),
        partial(_play_metaworld, name),
        updates,
        60,
    )


CHECKS = {
    "cube": Check(
        lambda args: so101.demonstrations("cube", args.data_dir / "cube"),
        lambda _, folder, count: first_tries(folder / runs.CHECKPOINT, range(FIRST_SEED, FIRST_SEED + count)),
        *(4000, 60),
    ),
    "six": _metaworld("six", 6000),
    "basketball": _metaworld("single", 4000),
    "aloha": Check(
        lambda args: cameras.demonstrations(args.data_dir / "aloha"),
        lambda _, folder, count: round(
            count * cameras.measure(folder, cameras.Row("", count), FIRST_SEED)["success"]
        ),
        *(4000, 60),
    ),
    "pusht": _people("pusht", 100),
    "door": _people("door", 100),
    "avoiding": _people("avoiding", 240),
    "square": _people("square", 50),
}


def has_fallen(now: list[int], then: list[int]) -> bool:
    """Each is successes and episodes."""
    counts = [[successes, episodes - successes] for successes, episodes in (now, then)]
    return bool(fisher_exact(counts, alternative="less").pvalue < _CHANCE)


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    add_source_flags(parser)
    parser.add_argument("--tasks", nargs="+", choices=CHECKS, default=list(CHECKS))
    parser.add_argument("--accept", action="store_true", help=f"write these figures into {ACCEPTED.name}")
    parser.add_argument("--data_dir", type=Path, default=Path("outputs/guard/data"))
    parser.add_argument("--output_dir", type=Path, required=True, help="a stopped run in it goes on")
    args, flags = parser.parse_known_args(argv)
    accepted, found, rows = json.loads(ACCEPTED.read_text()), {}, []
    for name in args.tasks:
        check, folder = CHECKS[name], args.output_dir / name
        if (dataset := check.dataset(args)) is None:
            print(f"Left out {name}: it needs --{name}.")
            continue
        if not (result := folder / "result.json").exists():
            length = (f"--steps={check.updates}", f"--minutes={_PREPARING_MINUTES}")
            commands.train("local/guard", dataset, folder / "run", *length, *check.flags, *flags)
            replace_text(result, json.dumps([check.play(args, folder, check.episodes), check.episodes]))
        found[name], then = json.loads(result.read_text()), accepted.get(name)
        row = {
            "task": name,
            "now": commands.rate(*found[name]),
            "accepted": commands.rate(*then) if then else "",
        }
        rows.append(row | {"verdict": "FELL" if then and has_fallen(found[name], then) else ""})
    print(format_table(rows))
    if args.accept:
        lines = (f' "{name}": {own}' for name, own in (accepted | found).items())
        replace_text(ACCEPTED, "{\n" + ",\n".join(lines) + "\n}\n")
    elif fallen := [row["task"] for row in rows if row["verdict"]]:
        sys.exit(f"Clearly below the accepted figure: {', '.join(fallen)}.")


if __name__ == "__main__":
    main()
