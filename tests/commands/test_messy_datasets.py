"""Datasets as people record them, from `lerobot-train` through `select_action`."""

import json

import numpy as np
import pytest
import torch
from builders import ENV, STATE, load, train_flags, train_here
from lerobot.datasets import LeRobotDataset
from PIL import Image

from lerobot_adaflow.cli import main

pytestmark = pytest.mark.slow

JOINTS = ["shoulder.pos", "elbow.pos", "gripper.pos"]
RANDOM = np.random.default_rng(0)


def vector(values=None, dtype="float32", names=JOINTS, width=3):
    """A feature, and its value at each step. The default sweeps between -50 and 50."""
    values = values or (lambda step: 50 * np.sin(0.4 * step + np.arange(width)))
    feature = {"dtype": dtype, "shape": (width,), "names": names if width == len(names) else None}
    return feature, lambda step: np.asarray(values(step), dtype)


def camera(height, width, channels=3, depth=False):
    shape = (height, width, channels)
    feature = {"dtype": "image", "shape": shape, "names": ["height", "width", "channels"]}
    if depth:
        return feature | {"info": {"is_depth_map": True}}, lambda _: RANDOM.integers(
            300, 2000, shape, np.uint16
        )
    return feature, lambda _: Image.fromarray(RANDOM.integers(0, 256, shape, np.uint8).squeeze())


def record(root, columns, lengths=(20, 20)):
    dataset = LeRobotDataset.create(
        "local/test", 10, {key: column[0] for key, column in columns.items()}, root
    )
    for length in lengths:
        for step in range(length):
            dataset.add_frame({key: value(step) for key, (_, value) in columns.items()} | {"task": "work"})
        dataset.save_episode()
    dataset.finalize()
    return root


def fit(root, *flags, steps=3):
    tiny = ["--policy.type=adaflow", "--policy.mlp_dim=32"]
    tiny += ["--policy.scheduler_warmup_steps=0"]
    tiny += ["--policy.pretrained_backbone_weights=null"] * ("--policy.vision_backbone=resnet18" in flags)
    return load(train_here(*tiny, *train_flags(root, root.with_name("run"), steps), *flags))


def first_frame(root):
    return {
        key: value for key, value in LeRobotDataset("local/test", root)[0].items() if "observation" in key
    }


def act(loaded, frame):
    loaded.policy.reset()
    torch.manual_seed(0)
    return loaded.postprocessor(loaded.policy.select_action(loaded.preprocessor(dict(frame))))[0]


def planned(loaded, frame):
    """The network's own first action, before any easing in."""
    torch.manual_seed(0)
    return loaded.postprocessor(loaded.policy.sample_actions(loaded.preprocessor(dict(frame))).actions[:, 0])[
        0
    ]


def assert_every_input_matters(loaded, frame):
    action = act(loaded, frame)
    assert action.shape == (3,) and action.abs().max() < 500
    for key, value in frame.items():
        assert not torch.equal(act(loaded, frame | {key: value.flip(-1) * 0.5}), action), key


@pytest.mark.parametrize("encoder", ["resnet18", "compact", "slim"])
def test_cameras_of_any_size_and_kind(tmp_path, encoder):
    cameras = {"portrait": camera(75, 41), "wide": camera(36, 90), "grey": camera(40, 40, 1)}
    cameras["depth"] = camera(48, 64, 1, depth=True)
    columns = {f"observation.images.{name}": column for name, column in cameras.items()}
    root = record(tmp_path / "data", columns | {STATE: vector(), "action": vector()}, lengths=(4,))
    loaded = fit(
        root, f"--policy.vision_backbone={encoder}", "--policy.crop_ratio=0.9", "--batch_size=2", steps=2
    )
    frame, grey = first_frame(root), "observation.images.grey"
    assert_every_input_matters(loaded, frame)
    assert torch.equal(act(loaded, frame | {grey: frame[grey].expand(3, -1, -1)}), act(loaded, frame))


def test_a_lone_vga_camera_is_shrunk_and_can_be_seen_whole(tmp_path):
    key = "observation.images.front"
    root = record(tmp_path / "data", {key: camera(480, 640), "action": vector()}, lengths=(2,))
    loaded, frame = fit(root, "--batch_size=2", steps=2), first_frame(root)
    seen = []
    loaded.policy.model.encoder.cameras[0].trunk.register_forward_pre_hook(lambda _, x: seen.append(x[0]))
    action = act(loaded, frame)
    assert seen[0].shape[-2:] == (120, 160)
    frame[key][:, :8, :8] += 1
    assert not torch.equal(act(loaded, frame), action)


@pytest.mark.parametrize(
    "inputs",
    [
        {STATE: vector()},
        {ENV: vector()},
        {STATE: vector(dtype="float64")},
        {
            STATE: vector(),
            "observation.effort": vector(width=5),
            "observation.grip": vector(lambda s: [s + 1], width=1),
        },
    ],
    ids=["state alone", "no state", "float64", "several keys"],
)
def test_low_dimensional_inputs(tmp_path, inputs):
    dtype = next(iter(inputs.values()))[0]["dtype"]
    root = record(tmp_path / "data", inputs | {"action": vector(dtype=dtype)})
    frame = {
        key: torch.atleast_1d(value).to(getattr(torch, dtype)) for key, value in first_frame(root).items()
    }
    assert_every_input_matters(fit(root), frame)


@pytest.mark.parametrize("mode", ["MIN_MAX", "MEAN_STD", "QUANTILES"])
def test_a_still_joint_that_moves_a_little_changes_little(tmp_path, mode):
    joints = vector(lambda step: [50 * np.sin(0.4 * step), 12.3, 45 + 0.09 * (step % 2)])
    root = record(tmp_path / "data", {STATE: joints, "action": joints})
    loaded = fit(root, f"--policy.normalization_mapping={{STATE: {mode}, ACTION: {mode}}}", steps=30)
    frame = first_frame(root)
    nudged = {STATE: frame[STATE] + torch.tensor([0, 1.0, 1.0])}
    assert loaded.preprocessor(dict(nudged))[STATE].abs().max() < 1
    assert (planned(loaded, nudged) - planned(loaded, frame)).abs().max() < 2
    assert 12.25 < act(loaded, nudged)[1] < 13.3 and planned(loaded, nudged)[1] == pytest.approx(
        12.3, abs=0.05
    )


@pytest.mark.parametrize("mode", ["MEAN_STD", "QUANTILES"])
def test_rare_motion_is_neither_clipped_nor_blown_up(tmp_path, mode):
    joints = vector(lambda step: [step, np.sin(step), 80 * (step == 150)])
    root = record(tmp_path / "data", {STATE: joints, "action": joints}, lengths=(200,))
    mapping = f"--policy.normalization_mapping={{STATE: {mode}, ACTION: {mode}}}"
    loaded = fit(root, mapping, "--policy.action_margin=null")
    rare = torch.tensor([[250.0, 0, 80]])
    normalised = loaded.preprocessor({STATE: rare, "action": rare})["action"]
    assert 1 < normalised.abs().max() < 25
    torch.testing.assert_close(loaded.postprocessor(normalised), rare, atol=1e-3, rtol=0)
    assert act(loaded, {STATE: torch.tensor([600.0, 0, 0])})[0] > 300  # far beyond the data's 199


@pytest.mark.parametrize(("n_obs_steps", "chunk_size"), [(1, 10), (4, 25)])
def test_any_history_and_chunk_on_short_episodes(tmp_path, n_obs_steps, chunk_size):
    root = record(tmp_path / "data", {STATE: vector(), "action": vector()}, lengths=(1, 3, 7))
    network = ["--policy.backbone=unet", "--policy.down_dims=[8,16,32]"]
    loaded = fit(root, *network, f"--policy.n_obs_steps={n_obs_steps}", f"--policy.chunk_size={chunk_size}")
    assert_every_input_matters(loaded, first_frame(root))
    assert loaded.policy.last_sample.actions.shape == (1, chunk_size, 3)


def test_an_excluded_gripper_stays_absolute(tmp_path):
    root = record(tmp_path / "data", {STATE: vector(), "action": vector()})
    loaded = fit(root, "--policy.relative_exclude_joints=[gripper]", "--policy.optimizer_lr=0")
    state = first_frame(root)[STATE]
    moved = planned(loaded, {STATE: state + 10}) - planned(loaded, {STATE: state})
    slope = 10 * np.cos(0.4)  # these actions copy the state, so it learns those of a frame later
    assert moved.tolist() == pytest.approx([slope, slope, 0], abs=0.3)


def test_other_joints_of_the_same_number_are_not_paired(tmp_path):
    root = record(tmp_path / "data", {STATE: vector(), "action": vector(names=["dx", "dy", "dz"])})
    assert not fit(root).policy.config.plans_offsets


@pytest.mark.parametrize(
    ("extra", "flag", "complaint"),
    [
        ({}, "--policy.relative_exclude_joints=[claw]", "claw.*gripper.pos"),
        ({"observation.touch": vector(dtype="bool")}, "--seed=1", "observation.touch.*bool"),
    ],
)
def test_other_mistakes_are_named(tmp_path, extra, flag, complaint):
    with pytest.raises(ValueError, match=complaint):
        fit(record(tmp_path / "data", {STATE: vector(), "action": vector()} | extra), flag)


def test_the_advice_on_unrecognised_names_works(tmp_path):
    root = record(tmp_path / "data", {"qpos": vector(), "wrist": camera(32, 32), "actions": vector()}, (4,))
    with pytest.raises(ValueError, match="does not recognise") as error:
        fit(root)
    advice = str(error.value).split("--rename_map='")[1].split("'")[0]
    assert json.loads(advice) == {"qpos": STATE, "wrist": "observation.images.wrist", "actions": "action"}
    copy = tmp_path / "copy"
    main(
        [
            "cache",
            "--dataset.repo_id=a/b",
            f"--dataset.root={root}",
            f"--rename_map={advice}",
            f"--output_dir={copy}",
        ]
    )
    assert_every_input_matters(fit(copy, "--policy.vision_backbone=compact"), first_frame(copy))


@pytest.mark.parametrize("missing", ["file", "feature", "statistic"])
def test_missing_statistics_say_what_to_run(tmp_path, missing):
    root = record(tmp_path / "data", {STATE: vector(), "action": vector()})
    file = root / "meta" / "stats.json"
    stats = json.loads(file.read_text())
    stats.pop(STATE) if missing == "feature" else stats[STATE].pop("min")
    file.unlink() if missing == "file" else file.write_text(json.dumps(stats))
    with pytest.raises(ValueError, match=r"observation\.state.*recompute_stats"):
        fit(root)
