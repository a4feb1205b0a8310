"""The path of a user with cameras and no GPU: a resized cache, laptop.yaml, and the robot's larger frames."""

import json

import numpy as np
import pytest
import torch
from builders import IMAGE, STATE, load
from torch.utils._python_dispatch import TorchDispatchMode

from lerobot_adaflow import AdaFlowPolicy
from lerobot_adaflow.cli import main
from lerobot_adaflow.export.adaflow_onnx import OnnxPolicy

pytestmark = pytest.mark.slow


class Sizes(TorchDispatchMode):
    """The largest tensor that any computation reads. A view computes nothing."""

    largest = 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        if not func.is_view:
            self.largest = max([self.largest, *(x.numel() for x in args if isinstance(x, torch.Tensor))])
        return func(*args, **(kwargs or {}))


def test_a_tick_that_does_not_plan_leaves_the_frame_alone(laptop_checkpoint):
    loaded = load(laptop_checkpoint)
    observation, largest = {STATE: torch.full((1, 2), 250.0), IMAGE: torch.rand(1, 3, 480, 480)}, []
    for _ in range(2):
        with Sizes() as sizes:
            loaded.policy.select_action(loaded.preprocessor(dict(observation)))
        largest.append(sizes.largest / observation[IMAGE].numel())
    assert largest[0] == 1 and largest[1] < 0.01


def test_the_export_takes_the_robots_frames_and_agrees_with_torch(laptop_checkpoint, tmp_path):
    flags = ["--solver=euler", "--num_inference_steps=1"]  # which ignores the noise
    main(
        [
            "export",
            f"--policy.path={laptop_checkpoint}",
            *(f"--policy.{f[2:]}" for f in flags),
            f"--output_dir={tmp_path}",
        ]
    )
    frame = np.random.default_rng(0).integers(256, size=(12, 12, 3), dtype="u1").repeat(40, 0).repeat(40, 1)
    raw, loaded = {STATE: np.full(2, 250, "f4"), IMAGE: frame}, load(laptop_checkpoint, *flags)
    batch = loaded.preprocessor({key: torch.from_numpy(value)[None] for key, value in raw.items()})
    expected = loaded.postprocessor(loaded.policy.select_action(batch))[0]
    np.testing.assert_allclose(OnnxPolicy(tmp_path).select_action(raw), expected, atol=1e-2)


def test_a_config_built_by_hand_loads_it(laptop_checkpoint):
    stored = load(laptop_checkpoint).policy.config
    features = {name: getattr(stored, name) for name in ("input_features", "output_features")}
    config = type(stored)(**features, vision_backbone="compact", n_obs_steps=1, device="cpu")
    assert AdaFlowPolicy.from_pretrained(laptop_checkpoint, config=config).config.resize_shape == (48, 48)


def test_inspect_shows_which_camera_the_plan_depends_on(laptop_checkpoint, camera_dataset, tmp_path):
    def inspect(checkpoint, name):
        dataset = ["--dataset.repo_id=local/test", f"--dataset.root={camera_dataset}"]
        main(
            [
                "inspect",
                f"--policy.path={checkpoint}",
                *dataset,
                "--draws=1",
                f"--output_dir={tmp_path / name}",
            ]
        )
        return json.loads((tmp_path / name / "inspect.json").read_text())["cameras"][IMAGE]

    loaded = load(laptop_checkpoint)
    loaded.policy.model.backbone.embed.weight.data[:, 2:34] = 0  # the camera's keypoints follow 2 joints
    for part in (loaded.policy, loaded.preprocessor, loaded.postprocessor):
        part.save_pretrained(tmp_path / "blind")
    assert inspect(tmp_path / "blind", "a")["top"] == 0 < inspect(laptop_checkpoint, "b")["mean"]
    assert (tmp_path / "b" / "inspect.html").read_text().count(f'alt="where {IMAGE} looks"') == 6
