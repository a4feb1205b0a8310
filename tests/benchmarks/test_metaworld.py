import json
import os

os.environ.setdefault("MUJOCO_GL", "egl")

import numpy as np
import pytest
from builders import POLICY, RECIPES, REPO, load
from forks import run_forked

from benchmarks.metaworld.episodes import play
from benchmarks.metaworld.rooms import ROOMS, Room
from lerobot_adaflow.cli import main

SHIPPED = REPO / "examples" / "pretrained" / "metaworld_mt50"


def test_drawing_only_what_a_plan_reads_gives_lerobot_evals_episode(tmp_path):
    one_step, ticks = ["--solver=euler", "--num_inference_steps=1", "--n_action_steps=4"], 10
    run_forked(
        *("lerobot-eval", f"--policy.path={SHIPPED}", *(f"--policy.{flag[2:]}" for flag in one_step)),
        *("--env.type=metaworld", "--env.task=reach-v3", "--eval.n_episodes=1", "--eval.batch_size=1"),
        *("--seed=7", f"--eval.max_episode_steps={ticks}", f"--output_dir={tmp_path}"),
    )
    stock = json.loads((tmp_path / "eval_info.json").read_text())["overall"]["avg_sum_reward"]
    with Room("reach-v3", "stock", draw_every=4) as env:
        assert play(load(SHIPPED, *one_step), env, 7, ticks).reward == pytest.approx(stock, rel=1e-5)


def test_the_shipped_policy_is_small_and_presses_a_button():
    assert sum(file.stat().st_size for file in SHIPPED.iterdir()) < 20e6
    loaded = load(SHIPPED)
    with Room("button-press-v3", "smooth", loaded.policy.config.n_action_steps) as env:
        assert sum(play(loaded, env, seed).success for seed in range(100000, 100003)) >= 2


def test_each_room_changes_the_picture_and_nothing_else():
    seen = []
    for room in ROOMS:
        with Room("reach-v3", "plain", 1, room) as env:
            seen.append(env.reset(3)[0])
    assert len({own["pixels"].tobytes() for own in seen}) == len(ROOMS)
    np.testing.assert_array_equal([own["agent_pos"] for own in seen], [seen[0]["agent_pos"]] * len(ROOMS))


def test_collected_demonstrations_train_with_the_recipe(tmp_path, capsys):
    tasks = ["--env.type=metaworld", "--env.task=reach-v3,handle-press-v3", "--picture=plain"]
    main(["collect", *tasks, "--dataset.num_episodes=1", f"--output_dir={tmp_path / 'data'}"])
    data = ["--dataset.repo_id=local/metaworld", f"--dataset.root={tmp_path / 'data'}"]
    recipe = [f"--config_path={RECIPES / 'metaworld.yaml'}", "--steps=2", "--policy.max_image_size=64"]
    main(["train", *data, *recipe, f"--output_dir={tmp_path / 'run'}"])
    assert len(load(tmp_path / "run" / POLICY).policy.config.tasks) == 2
    assert "--env.type=metaworld" in capsys.readouterr().out
