"""The default policy trains and acts on another device than the CPU. This shows placement, and no kernel."""

import pytest
from forks import run_forked

PROGRAM = """
import sys
import torch
from lerobot.datasets import LeRobotDataset
from lerobot.datasets.factory import resolve_delta_timestamps
from lerobot.policies import make_pre_post_processors
from torch.utils._pytree import tree_map_only
from torch.utils.data import default_collate

from lerobot_adaflow import AdaFlowConfig, AdaFlowPolicy

root, camera = sys.argv[1], "observation.image"
config = AdaFlowConfig(device="cpu", max_image_size=48, rtc_training_max_delay=2, correction_size=0.1)
dataset = LeRobotDataset("local/test", root)
policy = AdaFlowPolicy(config, dataset_meta=dataset.meta)
before, after = make_pre_post_processors(config, dataset_stats=dataset.meta.stats)
windows = LeRobotDataset("local/test", root, delta_timestamps=resolve_delta_timestamps(config, dataset.meta))
batch = before(default_collate([windows[row] for row in range(6)]))
frame = before({key: dataset[0][key] for key in ("observation.state", camera, "task")})

from stand_in_gpu import Gpu, Misplaced

with Gpu():
    try:
        torch.ones(2, device="gpu") + torch.ones(2)
    except Misplaced:
        print("A fault is seen")
    policy.to("gpu")
    batch, frame = tree_map_only(torch.Tensor, lambda values: values.to("gpu"), (batch, frame))
    for _ in range(2):
        policy(batch)[0].backward()
    policy.model.encoder.frozen()[camera].stored_view(frame[camera])
    with torch.inference_mode():
        actions = [policy.eval().select_action(frame) for _ in range(config.n_action_steps + 1)]
        chunk = policy.predict_action_chunk(frame)
        chunk = policy.predict_action_chunk(frame, prev_chunk_left_over=chunk[0, 4:], inference_delay=2)
        print("Acted on", *{own.device.type for own in (*actions, chunk, policy.is_done)})
print("With corrections:", policy.model.parallax is not None)
"""


@pytest.mark.slow
def test_the_default_policy_keeps_its_tensors_on_one_device(fetch_dataset):
    printed = run_forked(PROGRAM, fetch_dataset)
    assert all(line in printed for line in ("A fault is seen", "Acted on gpu\n", "With corrections: True"))
