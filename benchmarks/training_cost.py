"""What training from a camera costs on one thread: beside ACT, and as the dataset grows tenfold.

    OMP_NUM_THREADS=1 python -m benchmarks.training_cost <folder of a dataset with 50 episodes>

The results are in docs/results/speed.md.
"""

import argparse
import json
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import psutil
from lerobot.datasets import LeRobotDataset
from lerobot.datasets.dataset_tools import merge_datasets
from lerobot_adaflow.runs.stock import updates_a_second

from lerobot_adaflow.reports.tables import format_table

from .commands import started

_REPO_ID, _BATCH_SIZE = "local/benchmark", 32


def whole_command(root: Path, output: Path, minutes: float) -> dict[str, str]:
    """Memory leaves out the files that it maps, which the system may drop at any time."""
    began, peak = time.monotonic(), 0
    dataset = [f"--dataset.repo_id={_REPO_ID}", f"--dataset.root={root}"]
    process = started("train", *dataset, f"--output_dir={output}", f"--minutes={minutes}")
    while process.poll() is None:
        with suppress(psutil.NoSuchProcess):
            memory = psutil.Process(process.pid).memory_info()
            peak = max(peak, memory.rss - getattr(memory, "shared", 0))
        time.sleep(0.1)
    if process.returncode:
        raise SystemExit(process.returncode)
    info, record = (json.loads(file.read_text()) for file in (root / "meta/info.json", output / "run.json"))
    return {
        "episodes": str(info["total_episodes"]),
        "frames": str(info["total_frames"]),
        "minutes": f"{(time.monotonic() - began) / 60:.2f} of {minutes:g}",
        "updates": str(record["updates"]),
        "peak memory, MB": f"{peak / 1e6:.0f}",
        "disk, MB": f"{sum(f.stat().st_size for f in output.rglob('*') if f.is_file()) / 1e6:.0f}",
    }


def samples_a_second(root: Path, features: Path, seconds: float) -> list[dict[str, str]]:
    shared = {"dataset.repo_id": _REPO_ID, "batch_size": str(_BATCH_SIZE), "num_workers": "0"}
    shared |= {"policy.push_to_hub": "false", "policy.type": "adaflow", "dataset.root": str(root)}
    cases = {
        "AdaFlow, on stored features": {"dataset.root": str(features)},
        "AdaFlow, bare lerobot-train": {},
        "ACT": {"policy.type": "act", "policy.pretrained_backbone_weights": "null"},
    }
    rates = {name: _BATCH_SIZE * updates_a_second(shared | own, seconds) for name, own in cases.items()}
    return [
        {"policy": name, "samples a second": f"{own:.1f}", "against ACT": f"{own / rates['ACT']:.1f}x"}
        for name, own in rates.items()
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("root", type=Path)
    parser.add_argument("--minutes", type=float, default=2, help="for each whole command")
    parser.add_argument("--seconds", type=float, default=10, help="for each rate")
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        merge_datasets([LeRobotDataset(_REPO_ID, args.root)] * 10, _REPO_ID, folder / "tenfold")
        roots = {"small": args.root, "large": folder / "tenfold"}
        growth = [whole_command(root, folder / name, args.minutes) for name, root in roots.items()]
        rates = samples_a_second(args.root, folder / "small" / "data", args.seconds)
    print(format_table(growth), format_table(rates), sep="\n\n")


if __name__ == "__main__":
    main()
