"""Two cameras that are not set up as they were recorded, in torch and in the export."""

import numpy as np
import pytest
import torch
from builders import POLICY, STATE, load, train_flags, train_here, write_episodes

from lerobot_adaflow.cli import main
from lerobot_adaflow.export.adaflow_onnx import OnnxPolicy

FRONT, WRIST = "observation.images.front", "observation.images.wrist"
WAYS = pytest.mark.parametrize("way", ["torch", "export"])


def observation(seed=0, size=(36, 48), light=1.0):
    """The front camera is brighter below, and the wrist camera on its right."""
    random, (rows, columns) = np.random.default_rng(seed), np.indices(size) / np.reshape(size, (2, 1, 1))
    pictures = {
        key: (light * (40 + 120 * shade[..., None] + random.uniform(0, 30, (*size, 3)))).astype("u1")
        for key, shade in ((FRONT, rows), (WRIST, columns))
    }
    return pictures | {STATE: np.full(2, seed, "f4")}


@pytest.fixture(scope="module")
def folder(build_once):
    def build(folder):
        frames = [observation(tick) for tick in range(12)]
        episode = {key: np.array([frame[key] for frame in frames]) for key in frames[0]}
        data = write_episodes(folder / "data", [episode | {"action": episode[STATE] + 1}] * 2, None)
        flags = ["--policy.type=adaflow", "--policy.vision_backbone=compact", "--policy.resize_shape=[36,48]"]
        checkpoint = train_here(*flags, *train_flags(data, folder / "run"))
        main(["export", f"--policy.path={checkpoint}", f"--output_dir={folder / 'export'}"])

    return build_once("two_cameras", build)


def first_action(folder, way, raw):
    if way == "export":
        return OnnxPolicy(folder / "export").select_action(raw)
    loaded = load(folder / "run" / POLICY)
    batch = loaded.preprocessor({key: torch.from_numpy(value) for key, value in raw.items()})
    return loaded.postprocessor(loaded.policy.select_action(batch))[0].numpy()


@WAYS
@pytest.mark.slow
def test_cameras_that_traded_names_are_both_named(folder, way):
    raw = observation()
    with pytest.raises(ValueError, match=f"'{FRONT}' and '{WRIST}' seem to have traded places"):
        first_action(folder, way, raw | {FRONT: raw[WRIST], WRIST: raw[FRONT]})


@WAYS
def test_frames_of_another_shape_are_refused_with_both_shapes(folder, way):
    with pytest.raises(ValueError, match="frames of 36 x 64, and was recorded in the shape of 48 x 64"):
        first_action(folder, way, observation(size=(36, 64)))


@WAYS
@pytest.mark.parametrize("change", [{"size": (72, 96)}, {"light": 0.5}, {"light": 1.3}])
def test_another_size_or_light_is_no_fault(folder, way, change, said):
    assert np.isfinite(first_action(folder, way, observation(**change))).all()
    assert not any("camera" in warning for warning in said.warnings)


def test_floats_up_to_255_are_refused(folder):
    raw = observation()
    with pytest.raises(ValueError, match="Divide them by 255"):
        first_action(folder, "torch", raw | {WRIST: raw[WRIST].astype("f4")})
