"""Cameras that go wrong on the robot, in torch and in the export."""

import json

import numpy as np
import pytest
import torch
from builders import IMAGE, STATE, fetch_episode, load, train_flags, train_here, write_episodes
from lerobot.datasets import LeRobotDataset
from PIL import Image

from lerobot_adaflow.cli import main
from lerobot_adaflow.export.adaflow_onnx import OnnxPolicy

pytestmark = pytest.mark.slow

GREY, DEPTH = "observation.images.grey", "observation.images.depth"
ONE_STEP = ["--policy.solver=euler", "--policy.num_inference_steps=1"]  # which ignores the noise


def observation(tick, moves=True):
    random = np.random.default_rng(tick)
    return {
        STATE: np.full(2, 3.0 * tick * moves, "f4"),
        IMAGE: random.integers(256, size=(32, 32, 3), dtype="u1"),
        GREY: random.integers(256, size=(32, 32, 1), dtype="u1"),
        DEPTH: random.uniform(500, 900, (32, 32, 1)).astype("f4"),
    }


@pytest.fixture(scope="module")
def folder(build_once):
    def build(folder):
        axes = {"shape": (32, 32, 1), "names": ["height", "width", "channels"], "dtype": "image"}
        features = {key: {"dtype": "float32", "shape": (2,), "names": None} for key in (STATE, "action")}
        features |= {IMAGE: axes | {"shape": (32, 32, 3)}, GREY: axes}
        features[DEPTH] = axes | {"info": {"is_depth_map": True}}
        dataset = LeRobotDataset.create("local/test", 10, features, folder / "data")
        for tick in range(20):
            frame = observation(tick)
            frame |= {DEPTH: frame[DEPTH].astype(np.uint16), GREY: Image.fromarray(frame[GREY][..., 0])}
            dataset.add_frame(frame | {"action": frame[STATE] + 3, "task": "work"})
        dataset.save_episode()
        dataset.finalize()
        flags = [
            "--policy.type=adaflow",
            "--policy.vision_backbone=compact",
            "--policy.scheduler_warmup_steps=1",
        ]
        checkpoint = train_here(*flags, *ONE_STEP, *train_flags(folder / "data", folder / "run", steps=5))
        main(["export", f"--policy.path={checkpoint}", f"--output_dir={folder / 'export'}"])

    return build_once("three_cameras", build)


def opened(folder, way):
    if way == "export":
        return OnnxPolicy(folder / "export").select_action
    loaded = load(folder / "run/checkpoints/last/pretrained_model")
    return lambda raw: loaded.postprocessor(
        loaded.policy.select_action(loaded.preprocessor({key: torch.from_numpy(raw[key]) for key in raw}))
    )[0].numpy()


WAYS = pytest.mark.parametrize("way", ["torch", "export"])


@WAYS
@pytest.mark.parametrize(
    ("fault", "warning"),
    [
        (lambda tick: {IMAGE: np.zeros((32, 32, 3), "u1")}, f"'{IMAGE}' is black"),
        (lambda tick: {GREY: observation(4)[GREY]}, f"'{GREY}' repeats one frame"),
        (lambda tick: {DEPTH: observation(tick)[DEPTH] / 1000}, "takes millimetres: multiply"),
    ],
    ids=["black", "stuck", "metres"],
)
def test_the_arm_holds_while_a_camera_fails_and_then_goes_on(folder, way, fault, warning, said):
    act = opened(folder, way)
    said.warnings.clear()
    commands = np.array([act(observation(t) | (fault(t) if 4 <= t < 16 else {})) for t in range(20)])
    assert np.ptp(commands[12:16], axis=0).max() < 1e-4 < np.ptp(commands[16:], axis=0).min()
    began, ended = said.warnings
    assert warning in began and "works again" in ended


@WAYS
@pytest.mark.parametrize(
    "seen",
    [
        observation,
        lambda tick: observation(0),
        lambda tick: observation(tick) | {IMAGE: observation(0)[IMAGE]},
        lambda tick: observation(tick - tick % 4) | {STATE: observation(tick)[STATE]},
        lambda tick: observation(min(tick, 4)) | {STATE: observation(min(tick, 7))[STATE]},
    ],
    ids=["working", "a still scene", "a picture of the goal", "drawn only for plans", "and then frozen"],
)
def test_there_is_no_false_alarm(folder, way, seen, said):
    act = opened(folder, way)
    said.warnings.clear()
    for tick in range(15):
        act(seen(tick))
    assert said.warnings == []


@WAYS
def test_depth_in_another_unit_is_refused_before_the_arm_moves(folder, way):
    with pytest.raises(ValueError, match="takes millimetres: multiply"):
        opened(folder, way)(observation(0) | {DEPTH: observation(0)[DEPTH] / 1000})


def test_the_checkpoint_records_the_unit_of_depth(folder):
    assert load(folder / "run/checkpoints/last/pretrained_model").policy.config.depth_unit == "mm"


def test_grey_frames_of_every_shape_give_the_same_action(folder):
    raw = observation(3)
    frames = [raw[GREY], raw[GREY][..., 0], raw[GREY].repeat(3, axis=2), raw[GREY] / np.float32(255)]
    actions = [opened(folder, way)(raw | {GREY: frame}) for way in ("torch", "export") for frame in frames]
    np.testing.assert_allclose(actions, [actions[0]] * 8, atol=1e-3)
    assert np.abs(opened(folder, "torch")(raw | {GREY: raw[GREY] // 4}) - actions[0]).max() > 1e-3


@pytest.mark.parametrize("axes", [None, ["height", "width", "rgb"]])
def test_a_cache_goes_by_the_frames_whatever_their_axes_are_called(axes, tmp_path):
    root = write_episodes(tmp_path / "data", [fetch_episode(0)], None)
    info = json.loads((root / "meta/info.json").read_text())
    info["features"][IMAGE]["names"] = axes
    (root / "meta/info.json").write_text(json.dumps(info))
    source = ["--dataset.repo_id=local/test", f"--dataset.root={root}"]
    main(["cache", *source, "--resize_shape=[24,32]", f"--output_dir={tmp_path / 'cache'}"])
    checkpoint = train_here("--policy.type=adaflow", *train_flags(tmp_path / "cache", tmp_path / "run"))
    assert tuple(load(checkpoint).policy.config.input_features[IMAGE].shape) == (3, 24, 32)
