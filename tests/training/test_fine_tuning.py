"""`lerobot-train --policy.path` on datasets that differ from the checkpoint's."""

import json
import shutil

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
    train_flags,
    train_here,
    write_episodes,
)
from lerobot.datasets import LeRobotDatasetMetadata
from lerobot.policies import make_policy, make_pre_post_processors
from safetensors.torch import load_file

from lerobot_adaflow.evaluation.checkpoints import LoadedPolicy, load_config

pytestmark = pytest.mark.slow

PARKED = [arm_episode(seed, wrist=lambda path: 12) for seed in range(8)]


def with_grip(change, task):
    return [e | {"action": e["action"] + change * (np.arange(5) == 4), "task": task} for e in PARKED]


def train(root, *flags, steps=600):
    return train_here(
        *train_flags(cached(root), root.with_name(f"{root.name}_run"), steps), "--batch_size=32", *flags
    )


@pytest.fixture(scope="module")
def base(build_once):
    def build(folder):
        train(write_episodes(folder / "data", PARKED), "--policy.type=adaflow")

    return build_once("parked_arm", build) / "data_run/checkpoints/last/pretrained_model"


def opened(checkpoint, root):
    """The policy and processors that fine-tuning would start from."""
    meta, config = LeRobotDatasetMetadata("local/test", root), load_config(str(checkpoint))
    policy = make_policy(config, meta)
    return LoadedPolicy(policy, *make_pre_post_processors(config, checkpoint, dataset_stats=meta.stats))


def test_a_parked_joint_that_now_moves_is_learned_and_nothing_is_lost(base, tmp_path, said):
    moving = [arm_episode(seed) for seed in range(8)]
    root = write_episodes(tmp_path / "moves", moving)
    before, untrained = joint_errors(load(base), PARKED), joint_errors(opened(base, root), PARKED)
    np.testing.assert_allclose(np.delete(untrained, 3), np.delete(before, 3), atol=0.01)
    assert joint_errors(load(train(root, f"--policy.path={base}")), moving).max() < 1
    assert said.warnings == [] and any(
        "'wrist.pos'" in note and "new statistics" in note for note in said.notes
    )


def test_a_fitted_anchor_follows_a_joint_that_outgrows_its_range(tmp_path):
    def with_more_state(episodes):
        return [own | {STATE: np.c_[own[STATE], np.ones(100)]} for own in episodes]

    parked = train(
        write_episodes(tmp_path / "parked", with_more_state(PARKED), None), "--policy.type=adaflow", steps=20
    )
    root = write_episodes(tmp_path / "moves", with_more_state(arm_episode(seed) for seed in range(8)), None)
    frames = (loaded.policy.model.action_frame for loaded in (load(parked), opened(parked, root)))
    before, after = (frame.slope.diagonal() for frame in frames)
    assert before[3] == 0 and after[3] == pytest.approx(1, abs=0.15)


def test_new_tasks_are_learned_and_old_ones_kept(base, tmp_path):
    squeezed = with_grip(30, "Squeeze it.")
    two = train(write_episodes(tmp_path / "two", squeezed + PARKED), f"--policy.path={base}")
    errors = [joint_errors(load(two), episodes) for episodes in (PARKED, squeezed)]
    assert np.max(errors) < 2

    three = opened(two, write_episodes(tmp_path / "three", with_grip(-30, "Let go.")[:1] + squeezed[:1]))
    assert three.policy.config.tasks == ["Pick up the cube.", "Squeeze it.", "Let go."]
    torch.manual_seed(0)
    assert joint_errors(three, squeezed).max() < 2


@pytest.mark.parametrize(
    ("episode", "names", "complaint"),
    [
        (PARKED[0], JOINTS[::-1], r"\['pan.pos', .*\['gripper.pos', .*order differs"),
        (arm_episode(0, 6), [*JOINTS, "rail.pos"], r"adds \['rail.pos'\].*--policy.type=adaflow"),
        (arm_episode(0, 4), None, "4 joints in this dataset and 5 in the checkpoint"),
    ],
)
def test_other_joints_are_refused(base, tmp_path, episode, names, complaint):
    with pytest.raises(ValueError, match=complaint):
        opened(base, write_episodes(tmp_path / "data", [episode], names))


def test_another_rate_and_a_new_input_are_named(base, tmp_path, said):
    episode = PARKED[0] | {"observation.effort": np.ones((100, 2))}
    assert opened(base, write_episodes(tmp_path / "data", [episode], fps=10)).policy.config.fps == 10
    new_input, rate = said.warnings
    assert (
        "observation.effort" in new_input
        and "does not use" in new_input
        and "train a new policy" in new_input
    )
    assert "30 Hz" in rate and "10 Hz" in rate


@pytest.mark.parametrize(("flags", "eta"), [([], None), (["--policy.eta=3"], 3)])
def test_a_finished_checkpoint_trains_whole_again(base, tmp_path, flags, eta):
    shutil.copytree(base, finished := tmp_path / "finished")
    stored = json.loads((finished / "config.json").read_text()) | {"training_stage": "variance", "eta": 0.5}
    (finished / "config.json").write_text(json.dumps(stored))
    tuned = train(write_episodes(tmp_path / "data", PARKED[:1]), f"--policy.path={finished}", *flags, steps=3)
    before, after = (load_file(folder / "model.safetensors") for folder in (base, tuned))
    assert not torch.equal(*(weights["model.backbone.embed.weight"] for weights in (before, after)))
    assert json.loads((tuned / "config.json").read_text())["eta"] == eta


def test_processors_made_without_statistics_are_the_checkpoints(base):
    loaded, frame = load(base), {STATE: torch.tensor([[30.0, -20, 5, 12, 0]])}
    before, _ = make_pre_post_processors(loaded.policy.config)
    assert torch.equal(before(dict(frame))[STATE], loaded.preprocessor(dict(frame))[STATE])
    assert before(dict(frame))[STATE].abs().max() < 1


def test_a_pretrained_path_has_the_checks_of_a_path(base, tmp_path, said):
    flags = ["--policy.type=adaflow", f"--policy.pretrained_path={base}"]
    reordered = write_episodes(tmp_path / "reordered", PARKED[:1], JOINTS[::-1])
    with pytest.raises(ValueError, match="order differs"):
        train_here(*flags, *train_flags(reordered, tmp_path / "refused"))
    more = write_episodes(tmp_path / "more", [PARKED[0] | {"observation.effort": np.ones((100, 2))}])
    tuned = train_here(*flags, *train_flags(more, tmp_path / "run"))
    assert list(load_config(str(tuned)).input_features) == [STATE]
    assert ["observation.effort" in warning for warning in said.warnings] == [True]


@pytest.mark.parametrize("way", ["flag", "file", "python"])
def test_a_renamed_state_is_measured_however_the_map_is_given(base, tmp_path, way, said):
    moving = arm_episode(0)
    root = write_episodes(tmp_path / "data", [{"observation.joints": moving.pop(STATE)} | moving])
    renames = {"observation.joints": STATE}
    if way == "python":
        make_policy(load_config(str(base)), LeRobotDatasetMetadata("local/test", root), rename_map=renames)
    else:
        (file := tmp_path / "run.yaml").write_text(json.dumps({"rename_map": renames}))
        flag = f"--config_path={file}" if way == "file" else f"--rename_map={json.dumps(renames)}"
        train_here(f"--policy.path={base}", flag, *train_flags(root, tmp_path / "run"))
    assert any(f"'wrist.pos' of '{STATE}'" in note and "new statistics" in note for note in said.notes)
    assert said.warnings == []


def test_lora_is_refused_before_training_and_an_adapter_is_named(base, tmp_path):
    flags = train_flags(base.parents[3] / "data", tmp_path / "run")
    with pytest.raises(ValueError, match=r"cannot train with PEFT.*leave out the --peft flags"):
        train_here(
            f"--policy.path={base}", "--peft.method_type=LORA", '--peft.target_modules=["expand"]', *flags
        )
    with pytest.raises(ValueError, match="cannot train with PEFT"):
        load(base).policy.wrap_with_peft()
    (shutil.copytree(base, tmp_path / "adapter") / "adapter_config.json").write_text("{}")
    with pytest.raises(ValueError, match="is a PEFT adapter"):
        load(tmp_path / "adapter", "--use_peft=true")
