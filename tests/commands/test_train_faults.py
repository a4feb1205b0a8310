"""`lerobot-adaflow train` when something comes between two runs of it, or between it and its files."""

import errno
import json
import os
import shlex
import shutil
import time
from pathlib import Path

import pytest
from builders import POLICY, STATE, arm_episode, load, write_episodes

from lerobot_adaflow.cli import main, train
from lerobot_adaflow.files import patterns, shell
from lerobot_adaflow.runs import advice, legs
from lerobot_adaflow.runs.clock import AwakeClock
from lerobot_adaflow.runs.folder import RunFolder

pytestmark = pytest.mark.slow


def record(root, episodes=2):
    return write_episodes(root, [arm_episode(seed) for seed in range(episodes)])


def command(dataset, output, *flags):
    data = ["--dataset.repo_id=local/test", f"--dataset.root={dataset}"]
    return ["train", *data, f"--output_dir={output}", "--steps=2", *flags]


def fail_in(monkeypatch, module, name, error, flags):
    def fail(*_):
        raise error

    with monkeypatch.context() as patch, pytest.raises(SystemExit) as stop:
        patch.setattr(module, name, fail)
        main(flags)
    return str(stop.value).strip()


def printed_command(capsys):
    return shlex.split(capsys.readouterr().out.splitlines()[-1].partition(" <the")[0])


def test_a_resumed_run_refuses_new_data_and_a_new_recipe_but_not_new_dates(tmp_path, monkeypatch):
    data, recipe = record(tmp_path / "data"), tmp_path / "recipe.yaml"
    recipe.write_text("batch_size: 4")
    flags = command(data, tmp_path / "run", f"--config_path={recipe}")
    stopped = fail_in(monkeypatch, legs, "train_to_the_end", KeyboardInterrupt(), flags)
    assert stopped == "Stopped. Run the same command to go on."

    recipe.write_text("batch_size: 8")
    with pytest.raises(SystemExit, match="its recipe changed"):
        main(flags)
    recipe.write_text("batch_size: 4")
    data.rename(tmp_path / "first")
    record(data, episodes=3)
    with pytest.raises(SystemExit, match="its dataset changed"):
        main(flags)
    shutil.rmtree(data)
    shutil.copytree(tmp_path / "first", data, copy_function=shutil.copy)
    main(flags)
    assert (tmp_path / "run" / POLICY).is_dir()


def test_a_run_that_was_stopped_in_its_inspection_finishes(tmp_path, monkeypatch, capsys):
    flags = command(record(tmp_path / "data"), tmp_path / "run")
    fail_in(monkeypatch, train, "run_command", KeyboardInterrupt(), flags)
    capsys.readouterr()
    main(flags)
    printed = capsys.readouterr().out
    assert "Mean NFE" in printed and "Run the policy with" in printed


def test_a_full_disk_is_one_line(tmp_path, monkeypatch):
    error = RuntimeError(f"Error while serializing: {os.strerror(errno.ENOSPC)} (os error 28)")
    said = fail_in(
        monkeypatch, legs, "train_to_the_end", error, command(record(tmp_path / "a"), tmp_path / "run")
    )
    assert said.endswith("is full. Free some space, and run the same command.") and "\n" not in said


def test_a_folder_with_no_symbolic_links_is_refused_before_any_work(tmp_path, monkeypatch):
    flags = command(record(tmp_path / "data"), tmp_path / "run")
    assert "Developer Mode" in fail_in(monkeypatch, Path, "symlink_to", PermissionError(), flags)
    assert not (tmp_path / "run" / "data").exists()


def test_a_second_run_in_one_folder_is_refused(tmp_path):
    with RunFolder(tmp_path / "run").locked(), pytest.raises(SystemExit, match="Another run is at work"):
        main(command(record(tmp_path / "data"), tmp_path / "run"))


@pytest.mark.parametrize("name", ["take #2", "take [2]", "take: 2"])
def test_a_path_is_neither_yaml_nor_a_pattern(tmp_path, name, monkeypatch):
    monkeypatch.setattr(patterns, "HF_LEROBOT_HOME", tmp_path / "home")
    record(tmp_path / ("take 2" if "[" in name else "take"))  # what it would be mistaken for
    data = write_episodes(tmp_path / "plain", [arm_episode(0, joints=3)], None).rename(tmp_path / name)
    main(command(data, output := tmp_path / f"run {name}"))
    assert load(output / POLICY).policy.config.action_feature.shape == (3,)


def test_time_asleep_does_not_count(monkeypatch):
    moments = iter([100, 101, 4000, 4002])
    with monkeypatch.context() as patch:
        patch.setattr(time, "monotonic", lambda: next(moments))
        clock = AwakeClock()
        assert [clock(), clock(), clock()] == [101, 101, 103]


def test_a_robots_name_stays_text(tmp_path, capsys):
    info = record(tmp_path / "data") / "meta" / "info.json"
    info.write_text(json.dumps(json.loads(info.read_text()) | {"robot_type": "scripted_$(touch x) y"}))
    main(command(tmp_path / "data", tmp_path / "run"))
    assert "'--env.type=$(touch x) y'" in capsys.readouterr().out


def test_a_command_for_cmd_exe_has_double_quotes(monkeypatch):
    monkeypatch.setattr(shell, "os", type("Windows", (), {"name": "nt"}))
    assert shell.pasteable("run", "--task=Salt & pepper") == 'run ^"--task=Salt ^& pepper^"'


@pytest.mark.parametrize(
    ("seconds", "flags", "chunks"),
    [
        (0.001, [], False),
        (0.1, [], True),
        (0.1, ["--policy.temporal_ensemble_coeff=0", "--policy.n_action_steps=1"], False),
    ],
)
def test_the_printed_command_runs_as_it_stands(tmp_path, monkeypatch, capsys, seconds, flags, chunks):
    episodes = [arm_episode(seed, task=task) for seed, task in enumerate(["Wvae.", "Wave.", "Wave."])]
    monkeypatch.setattr(advice, "_plan_seconds", lambda _: seconds)
    main(command(write_episodes(tmp_path / "data", episodes), tmp_path / "run", *flags))
    words = printed_command(capsys)
    assert {"--task=Wave.", "--fps=30"} <= set(words)
    assert ("--inference.type=rtc" in words) == chunks


def test_the_printed_command_keeps_the_rename_map(tmp_path, capsys):
    main(command(record(tmp_path / "data"), tmp_path / "first"))
    episode, flag = arm_episode(0), f"--rename_map={json.dumps({'observation.joints': STATE})}"
    data = write_episodes(tmp_path / "renamed", [{"observation.joints": episode.pop(STATE), **episode}])
    main(command(data, tmp_path / "run", f"--policy.path={tmp_path / 'first' / POLICY}", flag))
    assert flag in printed_command(capsys)
