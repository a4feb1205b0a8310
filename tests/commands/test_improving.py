"""From a policy that fails to one that works: bad episodes, corrections, and several datasets."""

import json
import shutil

import numpy as np
import pandas as pd
import pytest
from builders import (
    IMAGE,
    JOINTS,
    POLICY,
    STATE,
    arm_episode,
    fetch_episode,
    load,
    record_dataset,
    write_episodes,
)
from forks import run_forked
from lerobot.datasets import LeRobotDataset

from benchmarks import toy_arm
from lerobot_adaflow.cli import main
from lerobot_adaflow.data.roles import ROLE, Role
from lerobot_adaflow.files.digests import dataset_digest

pytestmark = pytest.mark.slow

# LeRobot's own DAgger strategy, with keys that are pressed after so many commands.
DAGGER = """
import itertools
from lerobot.rollout.strategies import dagger
from lerobot.scripts.lerobot_rollout import main
from stand_in_arm import plug_in

keyboard, commands = [], itertools.count()
dagger.create_key_listener = lambda press, **_: keyboard.append(press)
KEYS = {20: "space", 23: "tab", 60: "tab", 63: "space", 70: "esc"}
plug_in(lambda _: (key := KEYS.get(next(commands))) and keyboard[0](key))
main()
"""


def train(output, *datasets, flags=("--steps=2",)):
    named = (
        flag for root in datasets for flag in (f"--dataset.repo_id=you/{root.name}", f"--dataset.root={root}")
    )
    main(["train", *named, f"--output_dir={output}", *flags])
    return output / POLICY


def arms(root, seeds=range(2), names=JOINTS, fps=30):
    return write_episodes(root, [arm_episode(seed, len(names)) for seed in seeds], names, fps)


@pytest.mark.parametrize("records_the_policy", [False, True])
def test_the_whole_loop_with_a_recording_that_lerobots_dagger_wrote(tmp_path, records_the_policy, said):
    shown = arms(tmp_path / "pick", names=toy_arm.NAMES)
    first, fixes = train(tmp_path / "first", shown), tmp_path / "fixes"
    run_forked(
        *(DAGGER, f"--policy.path={first}", "--task=Pick up the cube.", "--fps=30", "--play_sounds=false"),
        *("--strategy.type=dagger", f"--strategy.record_autonomous={records_the_policy}"),
        *("--strategy.smooth_handover=false", "--return_to_initial_position=false"),
        *("--robot.type=so101_follower", "--robot.port=a", f"--robot.calibration_dir={tmp_path}"),
        *("--teleop.type=so101_leader", "--teleop.port=b", f"--teleop.calibration_dir={tmp_path}"),
        *("--dataset.repo_id=you/rollout_fixes", f"--dataset.root={fixes}", "--dataset.push_to_hub=false"),
        "--dataset.single_task=Pick up the cube.",
    )
    by_person = pd.read_parquet(fixes / "data").intervention
    assert by_person.sum() > 30 and by_person.all() != records_the_policy

    for name, flags in (("new", []), ("tuned", [f"--policy.path={first}"])):
        said.notes.clear()
        policy = load(train(tmp_path / name, shown, fixes, flags=["--steps=2", *flags])).policy
        roles = pd.read_parquet(tmp_path / name / "dataset/data")[ROLE].tolist()
        assert (
            roles == [Role.DEMONSTRATION] * 200 + np.where(by_person, Role.CORRECTION, Role.POLICY).tolist()
        )
        assert len(policy.config.trained_episodes.split()) == 3
        assert any(note.startswith("Learning from 1 corrections") for note in said.notes)
    with pytest.raises(SystemExit, match="only corrections"):
        train(tmp_path / "alone", fixes)


def test_the_mistakes_before_a_take_over_are_not_learned(tmp_path):
    episodes = toy_arm.with_take_overs(20)
    loaded = load(train(tmp_path / "run", toy_arm.write(tmp_path / "data", episodes), flags=["--steps=1500"]))
    assert sum(toy_arm.first_closes_on_air(loaded, toy_arm.Arm(100 + seed)) for seed in range(30)) <= 1


def test_useless_episodes_are_named_and_count_for_nothing(tmp_path, said):
    episodes = [arm_episode(seed) | {"next.success": np.arange(100)[:, None] == 99} for seed in range(6)]
    episodes[1] |= {STATE: np.full((100, 5), 300.0), "action": np.full((100, 5), 300.0)}
    episodes[4] |= {"action": episodes[4]["action"] + 200, "next.success": np.zeros((100, 1))}
    loaded = load(train(tmp_path / "run", write_episodes(tmp_path / "data", episodes)))
    assert {warning.partition(": ")[2] for warning in said.warnings} == {"[1].", "[4]."}
    assert max(loaded.postprocessor.steps[1].limits["high"]) < 50
    with pytest.raises(SystemExit, match="nothing moves"):
        train(tmp_path / "none", tmp_path / "data", flags=["--dataset.episodes=[1]"])


def test_pictures_of_other_episodes_are_never_called_sight(tmp_path, capsys):
    episodes = [fetch_episode(seed) | {IMAGE: fetch_episode(seed + 500)[IMAGE]} for seed in range(25)]
    data = write_episodes(tmp_path / "data", episodes, None, fps=10)
    policy = train(tmp_path / "run", data, flags=["--steps=500"])
    printed = capsys.readouterr().out
    assert "Judged on episodes [2, 7, 12, 17, 22]" in printed and "sees" not in printed
    assert "Where to record more" in (tmp_path / "run/inspect/inspect.html").read_text()

    named = ["--dataset.repo_id=you/other", f"--dataset.root={data}", f"--output_dir={tmp_path / 'page'}"]
    main(["inspect", f"--policy.path={policy}", *named])  # the last checkpoint has seen them all
    printed = capsys.readouterr().out
    assert "it is not judged" in printed and f"{IMAGE}: cannot tell" in printed


def test_a_spoiled_episode_comes_with_the_flag_that_leaves_it_out(tmp_path, capsys):
    episodes = [toy_arm.demonstrate(seed) for seed in range(12)]
    episodes[5] = {key: values[:80] for key, values in episodes[5].items()}
    train(
        tmp_path / "run",
        toy_arm.write(tmp_path / "data", episodes),
        flags=["--steps=2", "--dataset.exclude_episodes=[9]"],
    )
    assert "'--dataset.exclude_episodes=[5,9]'" in capsys.readouterr().out
    assert "stops early" in (tmp_path / "run/inspect/inspect.html").read_text()


@pytest.mark.parametrize(
    ("other", "complaint"),
    [
        ({"fps": 20}, "the rate: 30 against 20"),
        ({"names": JOINTS[::-1]}, "differ in action"),
        ({"names": JOINTS[:3]}, "differ in action"),
    ],
)
def test_datasets_of_another_robot_are_refused_and_the_folder_can_be_used_again(tmp_path, other, complaint):
    first = arms(tmp_path / "first")
    with pytest.raises(SystemExit, match=complaint):
        train(tmp_path / "run", first, arms(tmp_path / "second", **other))
    assert train(tmp_path / "run", first).is_dir()


def test_any_other_flag_that_is_given_twice_is_refused(keypoint_dataset, tmp_path, capsys):
    for again in ("--steps=3", f"--dataset.root={keypoint_dataset}", f"--output_dir={tmp_path}"):
        with pytest.raises(SystemExit):
            train(tmp_path / "run", keypoint_dataset, flags=["--steps=2", again])
        assert f"{again.partition('=')[0]} is given twice" in capsys.readouterr().err


def write_in_the_old_layout(root, scratch):
    """v2.1 has a file for each episode, and JSON lines for its metadata. Both episodes are one walk."""
    source = record_dataset(scratch, camera="video", episodes=1)
    info, table = json.loads((source / "meta/info.json").read_text()), pd.read_parquet(source / "data")
    for folder in ("meta", "data/chunk-000", f"videos/chunk-000/{IMAGE}"):
        (root / folder).mkdir(parents=True)
    for number in range(2):
        own = table.assign(episode_index=number, index=table["index"] + number * len(table))
        own.to_parquet(root / f"data/chunk-000/episode_{number:06d}.parquet")
        shutil.copy(next(source.rglob("*.mp4")), root / f"videos/chunk-000/{IMAGE}/episode_{number:06d}.mp4")
    stats = json.loads((source / "meta/stats.json").read_text())
    lines = {
        "tasks": [{"task_index": 0, "task": "push"}],
        "episodes": [{"episode_index": n, "tasks": ["push"], "length": len(table)} for n in range(2)],
        "episodes_stats": [{"episode_index": n, "stats": stats} for n in range(2)],
    }
    for name, rows in lines.items():
        (root / f"meta/{name}.jsonl").write_text("\n".join(map(json.dumps, rows)))
    info |= {
        "codebase_version": "v2.1",
        "total_episodes": 2,
        "total_frames": 2 * len(table),
        "total_chunks": 1,
        "total_videos": 2,
    }
    info["data_path"] = "data/chunk-{episode_chunk:03d}/episode_{episode_index:06d}.parquet"
    info["video_path"] = "videos/chunk-{episode_chunk:03d}/{video_key}/episode_{episode_index:06d}.mp4"
    (root / "meta/info.json").write_text(json.dumps(info))
    return root


def test_an_old_layout_trains_alone_and_beside_a_new_one_and_is_left_as_it_is(camera_dataset, tmp_path):
    old = write_in_the_old_layout(tmp_path / "mine" / "old", tmp_path / "scratch")
    before = dataset_digest(old)
    train(tmp_path / "alone", old)
    train(tmp_path / "both", camera_dataset, old)
    assert dataset_digest(old) == before and list(old.parent.iterdir()) == [old]
    merged, original = (
        LeRobotDataset("a/b", root) for root in (tmp_path / "both/dataset", tmp_path / "scratch")
    )
    assert merged.num_episodes == 5 and all(
        merged[-1][key].equal(original[-1][key]) for key in (STATE, IMAGE)
    )
