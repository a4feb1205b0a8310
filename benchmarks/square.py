"""Train on RoboMimic's Square with `lerobot-adaflow train` and no other setting, and evaluate on one thread.

    MUJOCO_GL=egl python -m benchmarks.square --hdf5=demo.hdf5

The file is Square's, by the proficient human, with its simulator states. Run it again after a stop, and it
goes on. All runs take about five hours; --runs picks some.
"""

import argparse
import itertools
import json
from dataclasses import dataclass
from pathlib import Path

import h5py
import numpy as np
import pandas as pd

from lerobot_adaflow.envs.robomimic.tasks import CAMERAS_ONLY, FPS, STATE_ONLY, TASKS
from lerobot_adaflow.files.atomic import new_directory
from lerobot_adaflow.reports.tables import format_table

from .commands import command, run_record

_REPO_ID = "--dataset.repo_id=local/square"
_ABSOLUTE = "--env.control_mode=absolute"
_FROM_STATE = f"--env.obs_type={STATE_ONLY}"
# The same flags make a dataset and its simulator.
_DATASETS = {
    "deltas": [_FROM_STATE],
    "absolute": [_FROM_STATE, _ABSOLUTE],
    "cameras": [
        *(f"--env.obs_type={CAMERAS_ONLY}", _ABSOLUTE),
        *("--env.observation_height=96", "--env.observation_width=96"),
    ],
}
_SOLVERS = {"adaptive": [], "one_step": ["--policy.solver=euler", "--policy.num_inference_steps=1"]}
_FIRST_50 = f"--dataset.episodes={list(range(50))}"


@dataclass(frozen=True)
class Run:
    dataset: str
    flags: tuple[str, ...] = ()
    minutes: float = 15
    episodes: int = 200


RUNS = {
    "deltas": Run("deltas"),
    "absolute": Run("absolute"),
    "deltas_seed_2": Run("deltas", ("--seed=2000",)),
    "absolute_seed_2": Run("absolute", ("--seed=2000",)),
    "deltas_first_50": Run("deltas", (_FIRST_50,)),
    "deltas_first_50_seed_2": Run("deltas", (_FIRST_50, "--seed=2000")),
    "absolute_first_50": Run("absolute", (_FIRST_50,)),
    "cameras": Run("cameras", minutes=45, episodes=100),
}


def write_raw_file(path: Path, dataset: Path, states: Path) -> None:
    """RoboMimic's raw layout, from a LeRobot dataset's actions and each frame's simulator state."""
    frames = pd.concat(map(pd.read_parquet, sorted(dataset.glob("data/*/*.parquet"))))
    actions = np.stack(frames["action"])
    with np.load(states) as arrays:
        flat, ends = arrays["states"], arrays["ends"]
    if not np.array_equal(ends, np.bincount(frames["episode_index"]).cumsum()):
        raise ValueError(f"The episodes of {states} are not those of {dataset}.")
    options = {"robots": ["Panda"], "control_freq": FPS, "controller_configs": {"type": "OSC_POSE"}}
    header = {"env_name": TASKS["square"].env_name, "env_version": "1.4.1", "type": 1, "env_kwargs": options}
    with h5py.File(path, "w") as file:
        file.create_group("data").attrs["env_args"] = json.dumps(header)
        for number, (start, end) in enumerate(zip([0, *ends], ends, strict=False)):
            file[f"data/demo_{number}/states"] = flat[start:end]
            file[f"data/demo_{number}/actions"] = actions[start:end]


def dataset_folder(name: str, args: argparse.Namespace) -> Path:
    if name == "deltas" and args.dataset:
        return args.dataset
    source, folder = args.hdf5 or args.output_dir / "raw" / "demo.hdf5", args.output_dir / "data" / name
    if not (args.hdf5 or source.exists()):
        with new_directory(source.parent) as scratch:
            write_raw_file(scratch / source.name, args.dataset, args.states)
    if not folder.exists():
        command("import", source, _REPO_ID, f"--output_dir={folder}", "--redraw", *_DATASETS[name])
    return folder


def train_and_evaluate(name: str, args: argparse.Namespace) -> None:
    run, folder = RUNS[name], args.output_dir / name
    if not run_record(folder / "run").get("finished"):
        data = f"--dataset.root={dataset_folder(run.dataset, args)}"
        minutes = f"--minutes={args.minutes or run.minutes:g}"
        command("train", _REPO_ID, data, f"--output_dir={folder}/run", minutes, *run.flags)
    for solver in args.solvers:
        if not (folder / solver).exists():
            episodes = args.episodes or run.episodes
            command(
                *("eval", f"--policy.path={folder}/run/checkpoints/last/pretrained_model", *_SOLVERS[solver]),
                *("--env.type=robomimic", "--env.task=square", *_DATASETS[run.dataset]),
                *(f"--eval.n_episodes={episodes}", "--eval.batch_size=10", f"--output_dir={folder / solver}"),
            )


def summary(root: Path) -> list[dict[str, str]]:
    rows = []
    for name, solver in itertools.product(RUNS, _SOLVERS):
        if (report := root / name / solver / "report.json").exists():
            (result,) = json.loads(report.read_text())["results"]
            rows.append(
                {
                    "run": name,
                    "updates": str(run_record(root / name / "run")["updates"]),
                    "solver": solver,
                    "success": f"{result['success']:.1%}",
                    "95% interval": "{:.1%} to {:.1%}".format(*result["success_ci95"]),
                    "episodes": str(result["n_episodes"]),
                    "mean NFE": f"{result['mean_nfe']:.2f}",
                }
            )
    return rows


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--hdf5", type=Path)
    parser.add_argument("--dataset", type=Path, help="in place of --hdf5: a LeRobot dataset of the deltas")
    parser.add_argument(
        "--states", type=Path, help="with --dataset: an .npz of 'states' and the episodes' 'ends'"
    )
    parser.add_argument("--runs", nargs="+", choices=RUNS, default=list(RUNS))
    parser.add_argument("--solvers", nargs="+", choices=_SOLVERS, default=list(_SOLVERS))
    parser.add_argument("--minutes", type=float, help="for a trial, in an --output_dir of its own")
    parser.add_argument("--episodes", type=int, help="likewise")
    parser.add_argument("--output_dir", type=Path, default=Path("outputs/square"))
    args = parser.parse_args()
    if not (args.hdf5 or (args.dataset and args.states)):
        parser.error("give --hdf5, or both --dataset and --states")
    for name in args.runs:
        train_and_evaluate(name, args)
    print(format_table(summary(args.output_dir)))


if __name__ == "__main__":
    main()
