"""What a second thread does to small work: training the small MLP, and reading a cached batch of images.

    python benchmarks/threads.py <a cache of Push-T's keypoints> <a cache of its images>

The MLP trains beside a busy process, on the threads that it picks and on two.
"""

import os
import re
import subprocess
import sys
import tempfile
from pathlib import Path

_FLAGS = ["--policy.type=adaflow", "--policy.device=cpu", "--policy.push_to_hub=false", "--num_workers=0"]
_FLAGS += ["--dataset.repo_id=local/benchmark", "--trackio.enable=false", "--save_checkpoint=false"]


def seconds(flags: list[str], threads: str | None) -> dict[str, float]:
    """The times in `lerobot-train`'s last log line."""
    variables = {name: value for name, value in os.environ.items() if name != "OMP_NUM_THREADS"}
    with tempfile.TemporaryDirectory() as folder:
        log = subprocess.run(
            [Path(sys.executable).with_name("lerobot-train"), *_FLAGS, *flags, f"--output_dir={folder}/run"],
            env=variables | ({"OMP_NUM_THREADS": threads} if threads else {}),
            capture_output=True,
            text=True,
            check=True,
        ).stderr
    return {name: float(value) for name, value in re.findall(r"(\w+)_s:([\d.]+)", log)}


def main(keypoints: str, images: str) -> None:
    pictures = [f"--dataset.root={images}", "--policy.vision_backbone=compact", "--batch_size=64"]
    for threads in ("1", "2"):
        times = seconds([*pictures, "--steps=200", "--log_freq=100"], threads)
        print(
            f"Images, {threads} threads: {1000 * times['data']:.0f} ms to read a batch, of "
            f"{1000 * times['step']:.0f} an update"
        )
    small = [f"--dataset.root={keypoints}", "--batch_size=128", "--steps=200", "--log_freq=100"]
    with subprocess.Popen([sys.executable, "-c", "while True: pass"]) as busy:
        try:
            for choice in (None, "2"):
                speed = 1 / seconds(small, choice)["step"]
                print(
                    f"MLP beside a busy process, {choice or 'default'} threads: {speed:.0f} updates a second"
                )
        finally:
            busy.kill()


if __name__ == "__main__":
    main(*sys.argv[1:])
