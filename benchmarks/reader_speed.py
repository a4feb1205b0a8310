"""Samples a second from copies of one dataset, in shuffled batches as `lerobot-train` asks for them.

python benchmarks/reader_speed.py <stock dataset> <copy> [<copy> ...]
"""

import argparse
import itertools
from pathlib import Path

import torch
from lerobot.datasets import LeRobotDataset, LeRobotDatasetMetadata, resolve_delta_timestamps
from torch.utils.data import DataLoader

from lerobot_adaflow import AdaFlowConfig
from lerobot_adaflow.evaluation.timing import time_calls
from lerobot_adaflow.reports.tables import format_table


def measure(root: Path, batch_size: int, seconds: float) -> tuple[float, dict]:
    """The reader's speed, and its first batch."""
    meta = LeRobotDatasetMetadata("local/dataset", root)
    windows = resolve_delta_timestamps(AdaFlowConfig(device="cpu"), meta)
    dataset = LeRobotDataset("local/dataset", root, delta_timestamps=windows, return_uint8=True)
    loader = DataLoader(dataset, batch_size, shuffle=True, generator=torch.Generator().manual_seed(0))
    batches = itertools.chain.from_iterable(itertools.repeat(loader))
    first = next(batches)
    return 1000 * batch_size / time_calls(batches.__next__, seconds).median_ms, first


def are_equal(first: dict, second: dict) -> bool:
    return first.keys() == second.keys() and all(
        torch.equal(value, second[key]) if isinstance(value, torch.Tensor) else value == second[key]
        for key, value in first.items()
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("roots", type=Path, nargs="+")
    parser.add_argument("--batch_size", type=int, default=256)
    parser.add_argument("--seconds", type=float, default=5)
    args = parser.parse_args()

    measured = [measure(root, args.batch_size, args.seconds) for root in args.roots]
    stock_speed, stock_batch = measured[0]
    rows = [
        {
            "dataset": str(root),
            "samples a second": f"{speed:,.0f}",
            "ratio": f"{speed / stock_speed:.1f}x",
            "first batch equal": str(are_equal(batch, stock_batch)),
        }
        for root, (speed, batch) in zip(args.roots, measured, strict=True)
    ]
    print(format_table(rows))


if __name__ == "__main__":
    main()
