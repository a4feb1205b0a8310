"""Give each episode another one's video, and see whether `train` is fooled into saying that the policy sees.

    OMP_NUM_THREADS=1 python -m benchmarks.verdict <folder of a dataset with video> --episodes=25

The results are in docs/results/improving.md.
"""

import argparse
import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd

from lerobot_adaflow.files.atomic import new_directory

from .commands import train


def write_shuffled(source: Path, copy: Path, seed: int) -> None:
    """A video that is shorter than its new episode runs on into the next one's, so long ones choose first."""
    shutil.copytree(source, copy, dirs_exist_ok=True)
    (file,) = (copy / "meta/episodes").glob("*/*.parquet")
    table, fps = pd.read_parquet(file), json.loads((copy / "meta/info.json").read_text())["fps"]
    columns = [name for name in table if name.startswith("videos/")]
    rooms = []
    for camera in {name.rpartition("/")[0] for name in columns}:
        ends = table.groupby([f"{camera}/chunk_index", f"{camera}/file_index"])[
            f"{camera}/to_timestamp"
        ].transform("max")
        rooms.append((ends - table[f"{camera}/from_timestamp"]) * fps)
    room, donors = np.min(rooms, axis=0), {}
    unused = np.random.default_rng(seed).permutation(len(table)).tolist()
    for episode in table.length.sort_values(ascending=False).index:
        fitting = [
            own
            for own in (*unused, *donors.values())
            if own != episode and room[own] >= table.length[episode]
        ]
        donors[episode] = fitting[0]
        unused = [own for own in unused if own != fitting[0]]
    table[columns] = table.loc[[donors[episode] for episode in table.index], columns].reset_index(drop=True)
    table.to_parquet(file)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("root", type=Path)
    parser.add_argument("--episodes", type=int, default=50, help="to train on")
    parser.add_argument("--seeds", nargs="+", type=int, default=[1, 2, 3, 4])
    parser.add_argument("--minutes", type=float, default=1)
    parser.add_argument("--output_dir", type=Path, default=Path("outputs/verdict"))
    args = parser.parse_args()
    for seed in args.seeds:
        folder = args.output_dir / f"{args.root.name}_{seed}"
        if not (folder / "shuffled").exists():
            with new_directory(folder / "shuffled") as scratch:
                write_shuffled(args.root, scratch, seed)
        flags = (
            f"--minutes={args.minutes}",
            f"--seed={seed}",
            f"--dataset.episodes={list(range(args.episodes))}",
        )
        train("local/shuffled", folder / "shuffled", folder / "run", *flags)
        print("RESULT", folder.name, json.loads((folder / "run/inspect/inspect.json").read_text())["cameras"])


if __name__ == "__main__":
    main()
