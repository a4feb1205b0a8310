"""`lerobot-adaflow train`."""

import json
import shutil
import signal
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from builders import (
    IMAGE,
    POLICY,
    STATE,
    arm_episode,
    cached,
    fetch_episode,
    load,
    train_flags,
    train_here,
    write_episodes,
)
from forks import run_forked
from safetensors.torch import load_file

from lerobot_adaflow import AdaFlowPolicy
from lerobot_adaflow.cli import main
from lerobot_adaflow.data.features import FeatureWriter
from lerobot_adaflow.data.reader import CacheReader
from lerobot_adaflow.host import trainer
from lerobot_adaflow.runs import legs
from lerobot_adaflow.runs.budget import Budget, Costs
from lerobot_adaflow.runs.clock import AwakeClock
from lerobot_adaflow.runs.folder import RunFolder
from lerobot_adaflow.runs.views import frame_shares, spread

pytestmark = pytest.mark.slow

KILLED_AT_UPDATE_12 = """
import itertools, signal
from torch.optim.optimizer import register_optimizer_step_post_hook
from lerobot_adaflow.cli import main

updates = itertools.count(1)
register_optimizer_step_post_hook(lambda *_: next(updates) < 12 or signal.raise_signal(signal.SIGKILL))
main()
"""


@pytest.fixture(scope="module")
def small(tmp_path_factory):
    return write_episodes(
        tmp_path_factory.mktemp("data") / "small", [fetch_episode(n) for n in range(4)], None
    )


def command(dataset, output, *flags):
    return [
        "train",
        "--dataset.repo_id=local/test",
        f"--dataset.root={dataset}",
        f"--output_dir={output}",
        *flags,
    ]


def miss(loaded, episodes):
    """How far from the square a first plan ends, in the mean."""
    batch = {key: torch.tensor(np.stack([own[key][0] for own in episodes])) for key in (STATE, IMAGE)}
    batch = loaded.preprocessor(
        batch | {STATE: batch[STATE].float(), "task": [own["task"] for own in episodes]}
    )
    ends = loaded.postprocessor(loaded.policy.predict_action_chunk(batch)[:, 7]).numpy()
    return np.linalg.norm(ends - [own["action"][-1] for own in episodes], axis=1).mean()


def test_the_policy_finds_a_square_in_new_places_and_inspect_says_that_it_sees(seeing_run, tmp_path, capsys):
    unseen = [fetch_episode(seed) for seed in range(100, 130)]
    goals = np.array([own["action"][-1] for own in unseen])
    blind = np.linalg.norm(goals - goals.mean(axis=0), axis=1).mean()
    assert miss(load(seeing_run / POLICY), unseen) < 0.4 * blind
    printed = (seeing_run / "printed.txt").read_text()
    assert "Judged on episodes" in printed and "train for more --minutes" in printed
    new = write_episodes(tmp_path / "new", unseen, ["agent.x", "agent.y"], fps=10)
    main(["inspect", *command(new, tmp_path / "page", f"--policy.path={seeing_run / POLICY}")[1:]])
    assert f"{IMAGE}: the policy sees" in capsys.readouterr().out


def test_scripted_data_ends_with_the_command_for_its_own_simulator(tmp_path, capsys):
    maze = ["--env.type=maze", "--env.task=city"]
    main(["collect", *maze, "--dataset.num_episodes=2", f"--output_dir={tmp_path / 'data'}"])
    data = ["--dataset.repo_id=local/maze", f"--dataset.root={tmp_path / 'data'}"]
    main(["train", *data, "--steps=2", f"--output_dir={tmp_path / 'run'}"])
    assert capsys.readouterr().out.split()[-4:] == [
        "lerobot-eval",
        f"--policy.path={tmp_path / 'run' / POLICY}",
        *maze,
    ]


def test_inspect_flags_a_policy_that_does_not_look(seeing_run, fetch_dataset, tmp_path, capsys):
    loaded = load(RunFolder(seeing_run).judged_policy())
    loaded.policy.model.backbone.embed.weight.data[:, loaded.policy.model.encoder.columns(IMAGE)] *= 0.01
    for part in (loaded.policy, loaded.preprocessor, loaded.postprocessor):
        part.save_pretrained(tmp_path / "blind")
    flags = command(fetch_dataset, tmp_path / "inspect", f"--policy.path={tmp_path / 'blind'}", "--draws=1")
    main(["inspect", *flags[1:]])
    assert f"{IMAGE}: the policy hardly uses it" in capsys.readouterr().out


def test_a_finished_run_and_a_strangers_folder_are_never_overwritten(seeing_run, fetch_dataset, tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    for folder, complaint in ((seeing_run, "holds a finished run"), (tmp_path, "exists")):
        with pytest.raises(SystemExit, match=complaint):
            main(command(fetch_dataset, folder, "--steps=300"))
    assert [file.name for file in tmp_path.iterdir()] == ["notes.txt"]


def test_it_resumes_in_the_preparation_and_in_the_training(small, tmp_path, monkeypatch, capsys):
    flags, views = command(small, tmp_path / "run", "--steps=16"), FeatureWriter.views

    def interrupted(self, rows):
        for number, batch in enumerate(views(self, rows)):
            if number == 10:
                raise KeyboardInterrupt
            yield batch

    with monkeypatch.context() as patch, pytest.raises(SystemExit, match="Run the same command to go on"):
        patch.setattr(FeatureWriter, "views", interrupted)
        main(flags)
    begun = (features := tmp_path / "run/data/features/000.bin").read_bytes()
    with pytest.raises(SystemExit, match="unfinished run with other flags"):
        main([*flags, "--seed=5"])
    run_forked(KILLED_AT_UPDATE_12, *flags, exit_code=-signal.SIGKILL)
    assert 0 < len(begun) < features.stat().st_size and features.read_bytes().startswith(begun)
    main(flags)
    assert "Resuming at update 10 of 16" in capsys.readouterr().out
    assert load_file(tmp_path / "run" / POLICY / "model.safetensors")["model.velocity_updates"] == 16


def test_features_are_not_reused_for_other_data_or_other_weights(small, seeing_run, tmp_path, monkeypatch):
    dataset = shutil.copytree(small, tmp_path / "dataset")
    flags = command(dataset, tmp_path / "run", "--steps=2")
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(legs, "train_to_the_end", lambda *_: 1 / 0)
        main(flags)
    shutil.rmtree(dataset)
    write_episodes(dataset, [fetch_episode(n) for n in range(4, 8)], None)
    with pytest.raises(SystemExit, match="its dataset changed"):
        main(flags)
    other = ["--policy.type=adaflow", "--policy.vision_backbone=timm/resnet18.a1_in1k"]
    with pytest.raises(ValueError, match="made with other weights"):
        train_here(*train_flags(seeing_run / "data", tmp_path / "other"), *other)


@pytest.mark.parametrize(
    ("text", "complaint"),
    [("", "holds no settings"), ("steps=10", "holds no settings"), ("policy:\n\ttype: x", "not valid YAML")],
)
def test_a_recipe_that_cannot_be_read_is_named(small, tmp_path, text, complaint):
    (recipe := tmp_path / "recipe.yaml").write_text(text)
    with pytest.raises(SystemExit, match=f"recipe.yaml.* {complaint}"):
        main(command(small, tmp_path / "run", f"--config_path={recipe}"))
    assert not (tmp_path / "run").exists()


def test_too_little_time_or_disk_is_reported_before_any_work(small, tmp_path, monkeypatch):
    with pytest.raises(SystemExit, match=r"does not fit in 0.01 minutes.*--minutes=\d"):
        main(command(small, tmp_path / "run", "--minutes=0.01"))
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=1000))
    with pytest.raises(SystemExit, match="free"):
        main(command(small, tmp_path / "run"))
    assert list(tmp_path.iterdir()) == []


def test_the_run_is_sized_by_its_measured_speed_and_resized_when_that_drifts(
    keypoint_dataset, tmp_path, monkeypatch
):
    """On a clock that only updates move: a second each, and two from the thirtieth."""
    clock, run = SimpleNamespace(now=0.0, lengths=[]), trainer.run

    def timed(job, first, should_stop):
        def after_update(step):
            clock.now += 1 + (step > 30)
            return should_stop(step)

        clock.lengths.append(job.steps)
        run(job, first, after_update)

    monkeypatch.setattr(trainer, "run", timed)
    monkeypatch.setattr(AwakeClock, "__call__", lambda _: clock.now)
    main(command(keypoint_dataset, tmp_path / "run", "--minutes=3", "--policy.mlp_dim=32"))
    assert clock.lengths[1] > 160 > clock.lengths[-1] and clock.now == pytest.approx(180, rel=0.1)


def test_it_stops_when_more_passes_would_not_help(keypoint_dataset, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(Budget, "most_updates", lambda *_: 7)
    main(command(keypoint_dataset, tmp_path / "run", "--minutes=600"))
    assert (
        RunFolder(tmp_path / "run").saved_step() == 7
        and "more passes would not help" in capsys.readouterr().out
    )


def test_the_judged_weights_never_saw_the_held_out_episodes_and_the_last_did(tmp_path, monkeypatch):
    data, seen, forward = (
        cached(write_episodes(tmp_path / "data", [arm_episode(n) for n in range(15)])),
        [],
        AdaFlowPolicy.forward,
    )
    monkeypatch.setattr(
        AdaFlowPolicy,
        "forward",
        lambda self, batch: seen.append(batch["episode_index"]) or forward(self, batch),
    )
    main(command(data, tmp_path / "run", "--steps=10"))
    judged = json.loads((tmp_path / "run/inspect/inspect.json").read_text())["judged_episodes"]
    step = RunFolder(tmp_path / "run").judged_step()
    assert (step, judged) == (6, [2, 7, 12])
    assert set(torch.cat(seen[step + 1 :]).tolist()) - set(torch.cat(seen[:step]).tolist()) == set(judged)


def test_the_first_motion_of_each_episode_gets_more_views_and_no_frame_is_left_out():
    episode, is_paused = np.repeat([3, 7], 50), np.zeros(100, bool)
    is_paused[50:60] = True  # an idle start
    counts = np.bincount(spread(frame_shares(episode, is_paused, plan=2), 1000))
    expected = np.full(100, 7)
    expected[[0, 1, 60, 61]] += [100, 50, 100, 50]
    assert counts.tolist() == expected.tolist()
    assert spread(frame_shares(episode, np.ones(100, bool), plan=2), 100).tolist() == list(range(100))


@pytest.mark.parametrize("frames", [2_000, 25_000, 250_000])
def test_the_preparation_leaves_most_of_the_time_for_training(frames):
    budget = Budget(1200, Costs(spent=10, caching=frames * 2e-4, view=0.016, inspecting=0.02), frames, fps=30)
    assert budget.least_seconds < 1200 and frames / 15 <= budget.views <= 4 * frames
    assert budget.views * 0.016 + budget.closing_seconds < 0.4 * 1200


def test_bare_lerobot_train_makes_the_same_network(seeing_run, fetch_dataset, tmp_path):
    bare = train_here("--policy.type=adaflow", *train_flags(fetch_dataset, tmp_path / "run"))
    configs = [json.loads((folder / "config.json").read_text()) for folder in (bare, seeing_run / POLICY)]
    assert {name for name in configs[0] if configs[0][name] != configs[1][name]} == {
        "trained_episodes"
    }  # their order
    ours, theirs = (load_file(folder / "model.safetensors") for folder in (bare, seeing_run / POLICY))
    assert {name: value.shape for name, value in ours.items()} == {n: v.shape for n, v in theirs.items()}
    assert all(torch.equal(ours[name], theirs[name]) for name in ours if ".trunk." in name)


def test_it_fine_tunes_on_a_task_that_gives_the_picture_another_meaning(seeing_run, tmp_path):
    tasks = ("Go to the red square.", "Go to the blue square.")
    episodes = [fetch_episode(seed, task) for task in tasks for seed in range(16)]
    dataset = write_episodes(tmp_path / "both", episodes, ["agent.x", "agent.y"], fps=10)
    main(command(dataset, tmp_path / "run", f"--policy.path={seeing_run / POLICY}", "--steps=300"))
    loaded = load(tmp_path / "run" / POLICY)
    assert all(miss(loaded, [fetch_episode(seed, task) for seed in range(100, 120)]) < 80 for task in tasks)


def test_a_camera_that_is_left_out_is_neither_cached_nor_read(small, tmp_path, monkeypatch):
    blind = f'--policy.exclude_inputs=["{IMAGE}"]'
    main(command(small, tmp_path / "run", blind, "--steps=2"))
    assert IMAGE not in json.loads((tmp_path / "run/data/cache.json").read_text())["columns"]
    keys, read = set(), CacheReader.read
    flags = train_flags(cached(small), tmp_path / "bare")
    monkeypatch.setattr(CacheReader, "read", lambda self, key, rows: keys.add(key) or read(self, key, rows))
    train_here("--policy.type=adaflow", blind, *flags)
    assert STATE in keys and IMAGE not in keys
