import re

import gymnasium as gym
import numpy as np
import pytest
import torch
from builders import FEATURES, IMAGE, REPO, SHIPPED, STATE, load, make_batch, make_config, run_command, train
from lerobot.configs import FeatureType, PolicyFeature

from lerobot_adaflow import AdaFlowPolicy, make_adaflow_pre_post_processors
from lerobot_adaflow.cli import main
from lerobot_adaflow.export import writer
from lerobot_adaflow.export.adaflow_onnx import OnnxPolicy

pytestmark = pytest.mark.slow

DEPTH = "observation.images.depth"
ENSEMBLING = ["--eta=1", "--n_action_steps=1", "--action_lookahead=1", "--temporal_ensemble_coeff=-0.25"]
WITHOUT_TORCH = """
import runpy, sys
sys.modules.update(torch=None, lerobot=None, lerobot_adaflow=None)
sys.argv.pop(0)
runpy.run_path(sys.argv[0])
"""


@pytest.fixture(scope="module")
def shipped_export(tmp_path_factory):
    folder = tmp_path_factory.mktemp("export")
    main(
        [
            "export",
            f"--policy.path={SHIPPED}",
            *(f"--policy.{flag[2:]}" for flag in ENSEMBLING),
            f"--output_dir={folder}",
        ]
    )
    return folder


def assert_same_ticks(loaded, folder, frames, unit):
    """Returns each tick's NFE."""
    exported, counts = OnnxPolicy(folder), []
    for frame in frames:
        batch = {key: torch.tensor(value).float() for key, value in frame.items() if key != "task"}
        for key in loaded.policy.config.image_features:
            batch[key] = batch[key].movedim(-1, 0) / (255 if frame[key].dtype == np.uint8 else 1)
        noise = torch.randn(1, *loaded.policy.model.chunk_shape)
        batch = loaded.preprocessor(batch | {"task": frame.get("task", "")})
        expected = loaded.postprocessor(loaded.policy.select_action(batch, noise))[0]
        np.testing.assert_allclose(
            exported.select_action(frame, noise[0].numpy()), expected, atol=1e-4 * unit
        )
        assert exported.last_plan.nfe == loaded.policy.last_sample.nfe
        assert exported.last_plan.sigma == pytest.approx(loaded.policy.last_sample.sigma.item(), rel=1e-3)
        counts.append(exported.last_plan.nfe)
    return counts


def test_history_ensembling_and_adaptive_steps_are_the_policys(shipped_export):
    env = gym.make("gym_pusht:gym_pusht/PushT-v0", obs_type="environment_state_agent_pos")
    env.reset(seed=0)
    seen = [env.step(np.array([200.0 + 5 * tick, 300]))[0] for tick in range(30)]
    frames = [{STATE: o["agent_pos"], "observation.environment_state": o["environment_state"]} for o in seen]
    assert len(set(assert_same_ticks(load(SHIPPED, *ENSEMBLING), shipped_export, frames, unit=250))) > 1


@pytest.mark.parametrize(("backbone", "encoder"), [("unet", "resnet18"), ("mlp", "compact"), ("mlp", "slim")])
def test_cameras_tasks_and_the_queue(tmp_path, backbone, encoder):
    inputs = {key: FEATURES[key] for key in (STATE, IMAGE)}
    inputs |= {DEPTH: PolicyFeature(FeatureType.VISUAL, (1, 50, 38))} if encoder == "compact" else {}
    settings = {"max_image_size": 38, "crop_ratio": 0.9, "chunk_size": 7, "eta": 1.5, "tasks": ["a", "b"]}
    settings |= {"correction_size": 0.1} if encoder == "slim" else {}
    config = make_config(
        input_features=inputs, backbone=backbone, down_dims=(128, 128), vision_backbone=encoder, **settings
    )
    policy = train(AdaFlowPolicy(config), batches=lambda: make_batch(config) | {"task": "a"})
    for ending in policy.model.encoder.endings:
        ending.weights.data[-1] = 1  # it has a say, and has learned no end
    stats = {key: {"min": np.array([-3.0, 0]), "max": np.array([1.0, 2])} for key in (STATE, "action")}
    stats |= {
        key: {"mean": np.full((3, 1, 1), 0.4), "std": np.full((3, 1, 1), 0.3)} for key in (IMAGE, DEPTH)
    }
    for part in (policy, *make_adaflow_pre_post_processors(config, stats)):
        part.save_pretrained(tmp_path / "policy")
    main(["export", f"--policy.path={tmp_path}/policy", f"--output_dir={tmp_path}/export"])

    random = np.random.default_rng(0)
    frames = [
        {STATE: random.random(2), IMAGE: random.integers(0, 256, (40, 40, 3), np.uint8), "task": "b"}
        | ({DEPTH: random.random((50, 38, 1))} if DEPTH in inputs else {})
        for _ in range(6)
    ]
    assert min(assert_same_ticks(load(tmp_path / "policy"), tmp_path / "export", frames, unit=1)) > 1
    exported = OnnxPolicy(tmp_path / "export")
    exported.select_action(frames[0])
    assert exported._looks_done == (encoder != "slim")
    exported.reset()
    for change, complaint in (
        ({"task": "c"}, "Unknown task 'c'"),
        ({STATE: [0, np.nan]}, "NaN"),
        ({IMAGE: frames[0][IMAGE] / 255}, "must be uint8"),
    ):
        with pytest.raises(ValueError, match=complaint):
            exported.select_action(frames[0] | change)


@pytest.mark.parametrize("encoder", ["resnet18", "compact"])
def test_a_policy_from_a_resized_cache_takes_the_robots_frames_and_forks_as_in_torch(tmp_path, encoder, said):
    names = {"action_names": ["x", "y"], "input_names": {STATE: ["x", "y"]}, "fps": 10}
    settings = {"vision_backbone": encoder, "resize_shape": (40, 40), "fork_threshold": 0.01}
    policy = train(AdaFlowPolicy(make_config((STATE, IMAGE), **settings, **names)))
    stats = {key: {"min": np.array([-3.0, 0]), "max": np.array([1.0, 2])} for key in (STATE, "action")}
    stats[IMAGE] = {"mean": np.full((3, 1, 1), 0.4), "std": np.full((3, 1, 1), 0.3)}
    for part in (policy, *make_adaflow_pre_post_processors(policy.config, stats)):
        part.save_pretrained(tmp_path / "policy")
    main(["export", f"--policy.path={tmp_path}/policy", f"--output_dir={tmp_path}/export"])

    random = np.random.default_rng(0)
    pictures = random.integers(0, 256, (5, 12, 16, 3), np.uint8).repeat(40, axis=1).repeat(40, axis=2)
    frames = [{STATE: random.random(2), IMAGE: picture} for picture in pictures]
    assert set(assert_same_ticks(load(tmp_path / "policy"), tmp_path / "export", frames, unit=1)) == {2}
    assert all("action_margin" in warning for warning in said.warnings)  # it is hardly trained
    said.warnings.clear()

    by_position, by_name = (OnnxPolicy(tmp_path / "export", seed=0) for _ in range(2))
    expected = by_position.select_action(frames[0] | {STATE: [0.5, 9]})
    np.testing.assert_array_equal(by_name.select_action(frames[0] | {STATE: {"y": 9, "x": 0.5}}), expected)
    assert "'y' is 9, and was 0 to 2" in said.warnings[0]
    with pytest.raises(ValueError, match="is at 30 Hz"):
        OnnxPolicy(tmp_path / "export", fps=30)


def test_the_last_releases_ensemble(tmp_path):
    checkpoint = REPO / "tests/released/01ba320/ensemble_checkpoint"
    main(["export", f"--policy.path={checkpoint}", f"--output_dir={tmp_path}/export"])
    frames = [{STATE: state} for state in np.random.default_rng(0).uniform(250, 260, (9, 2))]
    assert_same_ticks(load(checkpoint), tmp_path / "export", frames, unit=100)


def test_the_example_pushes_the_block_without_torch(shipped_export):
    output = run_command(
        "python", "-c", WITHOUT_TORCH, REPO / "examples" / "run_export.py", shipped_export, 8
    )
    assert int(re.search(r"(\d+) of 8 episodes", output)[1]) >= 3


@pytest.mark.parametrize("output", ["unbounded", "looks_done"])
def test_an_export_that_differs_is_not_written(checkpoint, tmp_path, monkeypatch, output):
    forward = writer.WholePolicy.forward

    def spoiled(self, inputs):
        outputs = dict(zip(writer.OUTPUTS, forward(self, inputs), strict=True))
        outputs[output] = ~outputs[output] if output == "looks_done" else outputs[output] + 5
        return tuple(outputs.values())

    monkeypatch.setattr(writer.WholePolicy, "forward", spoiled)
    with pytest.raises(SystemExit, match="differs from torch"):
        main(["export", f"--policy.path={checkpoint}", f"--output_dir={tmp_path}/export"])
    assert list(tmp_path.iterdir()) == []


def test_an_int8_export_is_close_and_smaller(tmp_path, capsys):
    policy = train(AdaFlowPolicy(make_config(backbone="unet", down_dims=(256,), eta=1e9)))
    for part in (policy, *make_adaflow_pre_post_processors(policy.config)):
        part.save_pretrained(tmp_path / "policy")
    main(
        [
            "export",
            f"--policy.path={tmp_path}/policy",
            "--policy.inference_precision=int8",
            f"--output_dir={tmp_path}/export",
        ]
    )
    assert 1e-4 < float(re.search(r"within (\S+) of torch", capsys.readouterr().out)[1]) < 0.1
    sizes = [
        sum(file.stat().st_size for file in (tmp_path / name).iterdir()) for name in ("export", "policy")
    ]
    assert sizes[0] < 0.7 * sizes[1]
