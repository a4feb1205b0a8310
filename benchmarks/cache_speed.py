"""`lerobot-adaflow cache` beside a plain decode in order, on 480 x 640 H.264 with sparse keyframes.

python benchmarks/cache_speed.py
"""

import tempfile
import time
from pathlib import Path

import numpy as np
from lerobot.configs import RGBEncoderConfig
from lerobot.datasets import LeRobotDataset
from torchcodec.decoders import VideoDecoder

from lerobot_adaflow.data.writer import write_cache

EPISODES, FRAMES, CAMERA = 4, 349, "observation.images.front"


def record(root: Path) -> None:
    features = {
        CAMERA: {"dtype": "video", "shape": (480, 640, 3), "names": ["height", "width", "channels"]},
        "action": {"dtype": "float32", "shape": (2,), "names": None},
    }
    encoder = RGBEncoderConfig(vcodec="h264", g=250, preset="veryfast")
    dataset = LeRobotDataset.create(
        "local/speed", 30, features, root, rgb_encoder=encoder, streaming_encoding=True
    )
    scene = np.random.default_rng(0).integers(0, 256, (30, 40, 3), np.uint8).repeat(16, 0).repeat(16, 1)
    for _ in range(EPISODES):
        for tick in range(FRAMES):
            dataset.add_frame({CAMERA: np.roll(scene, tick, 1), "action": np.zeros(2, "f4"), "task": "pan"})
            time.sleep(0.01)  # the streaming encoder drops frames that come too fast
        dataset.save_episode()
    dataset.finalize()


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        record(root := Path(folder, "dataset"))
        start = time.perf_counter()
        frames = sum(1 for file in root.rglob("*.mp4") for _ in VideoDecoder(file))
        plain = time.perf_counter() - start
        for name, shape in (("whole", None), ("resized", (192, 256))):
            start = time.perf_counter()
            write_cache("local/speed", root, Path(folder, name), shape)
            spent = time.perf_counter() - start
            print(
                f"{frames} frames, {name}: {spent:.1f} s, {spent / plain:.1f} times a plain decode's "
                f"{plain:.1f} s"
            )
