"""Faults in a dataset's numbers and names, met by a new policy."""

import json
import re

import numpy as np
import pytest
import torch
from builders import (
    JOINTS,
    STATE,
    arm_episode,
    cached,
    joint_errors,
    load,
    record_dataset,
    train_flags,
    train_here,
    write_episodes,
)
from lerobot.datasets import LeRobotDataset
from lerobot.policies import make_policy, make_pre_post_processors

from lerobot_adaflow import AdaFlowConfig
from lerobot_adaflow.cli import main
from lerobot_adaflow.evaluation.checkpoints import LoadedPolicy
from lerobot_adaflow.export.adaflow_onnx import OnnxPolicy

pytestmark = pytest.mark.slow


def arm(**options):
    return [arm_episode(seed, **options) for seed in range(6)]


def new_policy(root, episodes=None, **settings):
    dataset, config = LeRobotDataset("local/test", root, episodes), AdaFlowConfig(device="cpu", **settings)
    policy = make_policy(config, dataset.meta).eval()
    return LoadedPolicy(policy, *make_pre_post_processors(config, dataset_stats=dataset.meta.stats))


def with_value(value):
    episodes = arm()
    episodes[4][STATE][57, 2] = episodes[4]["action"][56, 2] = value
    return episodes


def test_an_angle_that_wraps_is_learned_like_any_joint(tmp_path, said):
    episodes = arm(wrist=lambda path: (path + 350) % 360 - 180)
    root = cached(write_episodes(tmp_path / "data", episodes))
    flags = ["--policy.type=adaflow", "--batch_size=32"]
    loaded = load(checkpoint := train_here(*train_flags(root, tmp_path / "run", 500), *flags))
    errors = joint_errors(loaded, episodes)
    assert errors.max() < 1 and errors[3] < 2 * np.delete(errors, 3).max()

    main(["export", f"--policy.path={checkpoint}", f"--output_dir={tmp_path}/export"])
    exported = OnnxPolicy(tmp_path / "export")
    commands = np.array([exported.select_action({STATE: state}) for state in episodes[0][STATE]])[:, 3]
    assert commands.min() < -150 < 150 < commands.max() <= 180
    assert np.abs((commands - episodes[0]["action"][:, 3] + 180) % 360 - 180).mean() < 3
    assert said.warnings == []


def test_a_joint_that_turns_right_round_in_radians_has_chunks_with_no_jump(tmp_path):
    episodes = arm(wrist=lambda path: (path[0] + 0.2 * np.arange(101)) % (2 * np.pi))
    loaded = new_policy(write_episodes(tmp_path / "data", episodes, None))
    windows = torch.tensor(episodes[0]["action"]).float().unfold(0, 16, 1).transpose(1, 2)
    batch = loaded.preprocessor({STATE: torch.tensor(episodes[0][STATE][:85]).float(), "action": windows})
    assert batch["action"][..., 3].diff().std() < 1e-3
    torch.testing.assert_close(loaded.postprocessor(batch["action"]), windows, atol=1e-3, rtol=0)


def test_a_glitch_is_named_and_the_policy_is_as_good_as_without_it(tmp_path, said):
    errors, limits = [], []
    for name, episodes in (("clean", arm()), ("glitch", with_value(2000))):
        flags = train_flags(cached(write_episodes(tmp_path / name, episodes)), tmp_path / f"{name}_run", 300)
        loaded = load(train_here("--policy.type=adaflow", *flags, "--batch_size=32"))
        errors.append(joint_errors(loaded, arm()))
        limits.append(loaded.postprocessor(torch.full((1, 5), 1e3)))
    (warning,) = [own for own in said.warnings if "glitch" in own]
    assert "'elbow.pos'" in warning and "episode 4, frame 57" in warning
    assert errors[1].max() < 1.5 * errors[0].max()
    torch.testing.assert_close(*limits, atol=0.5, rtol=0)


def test_actions_that_copy_the_state_keep_their_pace(tmp_path, said):
    ramps = [np.linspace(start, start + 120, 121)[:, None] * [1, -0.5] for start in range(-10, 10)]
    root = write_episodes(tmp_path / "data", [{STATE: ramp, "action": ramp} for ramp in ramps], ["a", "b"])
    flags = [*train_flags(cached(root), tmp_path / "run", 300), "--batch_size=32"]
    loaded, joints = load(train_here("--policy.type=adaflow", *flags)), torch.zeros(1, 2)
    for _ in range(60):
        command = loaded.postprocessor(loaded.policy.select_action(loaded.preprocessor({STATE: joints})))
        joints = joints.lerp(command, 0.4)
    assert joints[0, 0] == pytest.approx(60, rel=0.25) and "copy of its frame's state" in said.warnings[0]


def test_the_advice_on_a_nan_frame_works(tmp_path):
    flags = [
        "--policy.type=adaflow",
        *train_flags(write_episodes(tmp_path / "data", with_value(np.nan)), tmp_path / "run"),
    ]
    with pytest.raises(
        ValueError, match=r"'elbow\.pos' of 'observation\.state' is nan in episode 4, frame 57"
    ) as error:
        train_here(*flags)
    advice = re.search(r"--dataset\S+\]'", str(error.value))[0].replace("'", "")
    assert np.isfinite(joint_errors(load(train_here(*flags, advice)), arm())).all()


def test_a_joint_that_flickers_around_zero_is_still_and_one_in_small_units_is_not(tmp_path, said):
    random = np.random.default_rng(0)
    episodes = arm(wrist=lambda path: 0.088 * random.integers(-1, 2, len(path)))
    for episode in episodes:
        episode[STATE][:, 4] /= 1000
    loaded = new_policy(write_episodes(tmp_path / "data", episodes))
    seen = loaded.preprocessor({STATE: torch.tensor([[0.0, 0, 0, 1, 0.04]])})[STATE][0]
    assert abs(seen[3]) < 0.01 and seen[4] > 0.7 and said.warnings == []


def test_a_retyped_task_is_the_same_task(tmp_path):
    tasks = ["Pick up the cube.", "pick up  the cube", "Pick up the cube. ", "Wave!"]
    loaded = new_policy(write_episodes(tmp_path / "data", [arm_episode(0, task=task) for task in tasks]))
    assert loaded.policy.config.tasks == ["Pick up the cube.", "Wave!"]
    seen = []
    loaded.policy.model.encoder.task_embedding.register_forward_pre_hook(
        lambda _, x: seen.append(x[0].tolist())
    )
    loaded.policy.sample_actions({STATE: torch.zeros(2, 5), "task": ["WAVE", " pick up the cube"]})
    assert seen[0] == [1, 0]


def test_a_spare_column_is_listed_and_can_be_left_out(tmp_path, said):
    root = write_episodes(tmp_path / "data", [arm_episode(0) | {"observation.effort": np.eye(100, 3)}])
    with pytest.raises(ValueError, match=r"""exclude_inputs='\["observation.effort"\]'"""):
        new_policy(root).policy.select_action({STATE: torch.zeros(1, 5)})
    assert any("observation.effort" in note and "exclude_inputs" in note for note in said.notes)
    assert list(new_policy(root, exclude_inputs=["observation.effort"]).policy.config.input_features) == [
        STATE
    ]
    with pytest.raises(ValueError, match=r"exclude_inputs has \['effort'\]"):
        new_policy(root, exclude_inputs=["effort"])


@pytest.mark.parametrize("names", [[JOINTS], {"left": JOINTS[:2], "right": JOINTS[2:]}])
def test_grouped_names_are_read(tmp_path, names):
    info = json.loads((file := write_episodes(tmp_path / "data", arm()[:1]) / "meta/info.json").read_text())
    for key in (STATE, "action"):
        info["features"][key]["names"] = names
    file.write_text(json.dumps(info))
    config = new_policy(tmp_path / "data").policy.config
    assert config.action_feature_names == config.input_names[STATE] == JOINTS


def test_a_missing_video_is_named(tmp_path):
    root = record_dataset(tmp_path / "data", camera="video", episodes=1, length=3)
    (video := next(root.rglob("*.mp4"))).unlink()
    with pytest.raises(FileNotFoundError, match=re.escape(str(video))):
        train_here("--policy.type=adaflow", *train_flags(root, tmp_path / "run"))
    with pytest.raises(SystemExit, match=re.escape(str(video))):
        main(["cache", "--dataset.repo_id=a/b", f"--dataset.root={root}", f"--output_dir={tmp_path}/cache"])
