"""What training from cameras costs: an update beside ACT's and an earlier commit's, and the whole command.

    python -m benchmarks.training_cost <folder of a dataset with 50 episodes> --earlier=<a checkout>

The results are in docs/results/speed.md.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import psutil
from lerobot.datasets import LeRobotDataset
from lerobot.datasets.dataset_tools import merge_datasets

from lerobot_adaflow.reports.tables import format_table

from .commands import started

_REPO_ID = "local/benchmark"
# Prints the median time of the last third of the updates. The first are slow, as they fit statistics.
_TIMED = """
import statistics, time
from lerobot.scripts import lerobot_train
from torch.optim.optimizer import register_optimizer_step_post_hook

times = []
register_optimizer_step_post_hook(lambda *_: times.append(time.perf_counter()))
lerobot_train.main()
gaps = [after - before for before, after in zip(times, times[1:])]
print(statistics.median(gaps[2 * len(gaps) // 3 :]))
"""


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


def update_seconds(
    root: Path, steps: int, *flags: str, threads: int = 1, source: Path | None = None
) -> float:
    """Of a batch of 32 in `lerobot-train`, with the package in `source`."""
    with tempfile.TemporaryDirectory() as scratch:
        flags += (f"--dataset.repo_id={_REPO_ID}", f"--dataset.root={root}", f"--output_dir={scratch}/run")
        flags += (f"--steps={steps}", "--batch_size=32", "--num_workers=0", "--save_checkpoint=false")
        flags += ("--policy.push_to_hub=false", "--trackio.enable=false")
        return float(_python(source, threads, "-c", _TIMED, *flags).split()[-1])


def stored_features(root: Path, output: Path, source: Path | None) -> Path:
    flags = [f"--dataset.repo_id={_REPO_ID}", f"--dataset.root={root}", f"--output_dir={output}"]
    flags += ["--dataset.episodes=[0,1,2,3]", "--minutes=1", "--steps=1"]
    _python(source, 1, "-c", "from lerobot_adaflow.cli import main; main()", "train", *flags)
    return output / "data"


def _python(source: Path | None, threads: int, *arguments: str) -> str:
    env = os.environ | dict.fromkeys(("OMP_NUM_THREADS", "MKL_NUM_THREADS"), str(threads))
    return subprocess.check_output([sys.executable, *arguments], cwd=source, env=env, text=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("root", type=lambda text: Path(text).resolve())
    parser.add_argument("--earlier", type=Path, help="a checkout of another commit")
    parser.add_argument(
        "--parts", nargs="+", choices=("updates", "peers", "growth"), default=["updates", "peers", "growth"]
    )
    parser.add_argument("--minutes", type=float, default=2, help="for each whole command")
    args, ours, seconds = parser.parse_args(), "--policy.type=adaflow", {}
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        if "updates" in args.parts:
            features = stored_features(args.root, folder / "today", None)
            seconds["on stored features"] = update_seconds(features, 400, ours)
            seconds["on two threads"] = update_seconds(features, 400, ours, threads=2)
        if "updates" in args.parts and args.earlier:
            features = stored_features(args.root, folder / "earlier", args.earlier)
            seconds["the earlier commit"] = update_seconds(features, 400, ours, source=args.earlier)
        if "peers" in args.parts:
            seconds["bare lerobot-train"] = update_seconds(args.root, 25, ours)
            seconds["ACT"] = update_seconds(
                args.root, 2, "--policy.type=act", "--policy.pretrained_backbone_weights=null"
            )
        for name, own in seconds.items():
            print(f"RESULT {name}: {1000 * own:.1f} ms an update")
        if "growth" in args.parts:
            merge_datasets([LeRobotDataset(_REPO_ID, args.root)] * 10, _REPO_ID, folder / "tenfold")
            roots = {"small": args.root, "large": folder / "tenfold"}
            print(
                format_table(
                    [whole_command(root, folder / name, args.minutes) for name, root in roots.items()]
                )
            )


if __name__ == "__main__":
    main()
