"""`lerobot-adaflow train` when something comes between two runs of it, or between it and its files."""

import errno
import itertools
import json
import os
import re
import shlex
import shutil
import time
from contextlib import contextmanager
from pathlib import Path

import pytest
from builders import POLICY, STATE, arm_episode, load, write_episodes
from torch.optim.optimizer import register_optimizer_step_post_hook

from lerobot_adaflow.cli import inspect, main
from lerobot_adaflow.files import patterns, shell
from lerobot_adaflow.runs import advice

pytestmark = pytest.mark.slow


def record(root, episodes=2):
    return write_episodes(root, [arm_episode(seed) for seed in range(episodes)])


def command(dataset, output, *flags, length="--steps=2"):
    data = ["--dataset.repo_id=local/test", f"--dataset.root={dataset}"]
    return ["train", *data, f"--output_dir={output}", length, *flags]


def raising(error):
    def fail(*_):
        raise error

    return fail


@contextmanager
def in_update(number, event):
    updates = itertools.count(1)
    with register_optimizer_step_post_hook(lambda *_: next(updates) == number and event()):
        yield


def last_words(flags):
    with pytest.raises((SystemExit, KeyboardInterrupt)) as stop:
        main(flags)
    return str(stop.value).strip()


@pytest.fixture
def stopped_run(tmp_path):
    """The command of a run that was interrupted after its first checkpoint."""
    (tmp_path / "recipe.yaml").write_text("batch_size: 4")
    flags = command(record(tmp_path / "data"), tmp_path / "run", f"--config_path={tmp_path / 'recipe.yaml'}")
    with in_update(2, raising(KeyboardInterrupt())):
        last_words(flags)
    return flags


def printed_command(capsys):
    return shlex.split(capsys.readouterr().out.splitlines()[-1].partition(" <the")[0])


def test_a_resumed_run_refuses_new_data_but_not_new_dates(stopped_run, tmp_path, capsys):
    (data := tmp_path / "data").rename(tmp_path / "first")
    record(data, episodes=3)
    assert "its dataset changed" in last_words(stopped_run)
    shutil.rmtree(data)
    shutil.copytree(tmp_path / "first", data, copy_function=shutil.copy)
    main(stopped_run)
    assert "Resuming at update 1 of 2" in capsys.readouterr().out


def test_a_resumed_run_refuses_a_new_recipe(stopped_run, tmp_path):
    (tmp_path / "recipe.yaml").write_text("batch_size: 8")
    assert "its recipe changed" in last_words(stopped_run)


def test_a_run_that_was_stopped_in_its_inspection_finishes(tmp_path, monkeypatch, capsys):
    flags = command(record(tmp_path / "data"), tmp_path / "run")
    with monkeypatch.context() as patch:
        patch.setattr(inspect, "run", raising(KeyboardInterrupt()))
        last_words(flags)
    capsys.readouterr()
    main(flags)
    printed = capsys.readouterr().out
    assert "Mean NFE" in printed and "Run the policy with" in printed


@pytest.mark.parametrize(
    ("error", "way_on"),
    [
        (KeyboardInterrupt(), r"Stopped\. Run the same command to go on\."),
        (
            RuntimeError(f"Error while serializing: {os.strerror(errno.ENOSPC)} (os error 28)"),
            r".*is full\. Free some space, and run the same command\.",
        ),
    ],
    ids=["ctrl_c", "full_disk"],
)
def test_a_stop_is_one_line_that_says_how_to_go_on(tmp_path, error, way_on):
    with in_update(1, raising(error)):
        said = last_words(command(record(tmp_path / "data"), tmp_path / "run"))
    assert re.fullmatch(way_on, said) and "\n" not in said


def test_a_folder_with_no_symbolic_links_is_refused_before_any_work(tmp_path, monkeypatch):
    flags = command(record(tmp_path / "data"), tmp_path / "run")
    monkeypatch.setattr(Path, "symlink_to", raising(PermissionError()))
    assert "Developer Mode" in last_words(flags)
    assert not (tmp_path / "run" / "data").exists()


def test_a_second_run_in_one_folder_is_refused_and_the_first_finishes(tmp_path):
    flags, said = command(record(tmp_path / "data"), tmp_path / "run"), []
    with in_update(1, lambda: said.append(last_words(flags))):
        main(flags)
    assert "Another run is at work" in said[0] and (tmp_path / "run" / POLICY).is_dir()


@pytest.mark.parametrize("name", ["take #2", "take [2]", "take: 2"])
def test_a_path_is_neither_yaml_nor_a_pattern(tmp_path, name, monkeypatch):
    monkeypatch.setattr(patterns, "HF_LEROBOT_HOME", tmp_path / "home")
    record(tmp_path / ("take 2" if "[" in name else "take"))  # what it would be mistaken for
    data = write_episodes(tmp_path / "plain", [arm_episode(0, joints=3)], None).rename(tmp_path / name)
    main(command(data, output := tmp_path / f"run {name}"))
    assert load(output / POLICY).policy.config.action_feature.shape == (3,)


def test_time_asleep_does_not_count(tmp_path, monkeypatch):
    awake, flags = time.monotonic, command(record(tmp_path / "data"), tmp_path / "run", length="--minutes=60")
    with (
        in_update(2, lambda: monkeypatch.setattr(time, "monotonic", lambda: awake() + 86400)),
        in_update(100, raising(SystemExit("It trained on."))),
    ):
        assert last_words(flags) == "It trained on."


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
