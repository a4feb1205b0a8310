"""Each test draws in a process of its own, as OpenGL is chosen when MuJoCo is imported."""

import json
import sys

import pytest
from builders import POLICY, RECIPES, REPO, load
from forks import run_forked

from lerobot_adaflow.cli import main

pytestmark = pytest.mark.slow

SHIPPED = REPO / "examples" / "pretrained" / "metaworld_mt50"
DRAWING = {"MUJOCO_GL": "egl"} if sys.platform == "linux" else {}
START = f"""
import sys
sys.path.insert(0, {str(REPO)!r})
from benchmarks.metaworld.episodes import play
from benchmarks.metaworld.rooms import ROOMS, Room
from lerobot_adaflow.evaluation.checkpoints import load_config, load_policy
loaded = load_policy(load_config({str(SHIPPED)!r}, sys.argv[1:]))
"""
SPARINGLY = """
with Room("reach-v3", "stock", draw_every=4) as env:
    print("Reward", play(loaded, env, seed=7, ticks=10).reward)
"""
PRESSES = """
with Room("button-press-v3", "smooth", loaded.policy.config.n_action_steps) as env:
    print("Pressed", sum(play(loaded, env, seed).success for seed in range(100000, 100003)))
"""
IN_EACH_ROOM = """
seen = []
for room in ROOMS:
    with Room("reach-v3", "plain", 1, room) as env:
        seen.append(env.reset(3)[0])
print("Distinct", *(len({own[key].tobytes() for own in seen}) for key in ("pixels", "agent_pos")))
"""


def test_drawing_only_what_a_plan_reads_gives_lerobot_evals_episode(tmp_path):
    one_step = ["--solver=euler", "--num_inference_steps=1", "--n_action_steps=4"]  # it ignores the noise
    run_forked(
        *("lerobot-eval", f"--policy.path={SHIPPED}", *(f"--policy.{flag[2:]}" for flag in one_step)),
        *("--env.type=metaworld", "--env.task=reach-v3", "--eval.n_episodes=1", "--eval.batch_size=1"),
        *("--seed=7", "--eval.max_episode_steps=10", f"--output_dir={tmp_path}"),
        env=DRAWING,
    )
    stock = json.loads((tmp_path / "eval_info.json").read_text())["overall"]["avg_sum_reward"]
    ours = run_forked(START + SPARINGLY, *one_step, env=DRAWING).partition("Reward")[2].split()[0]
    assert float(ours) == pytest.approx(stock, rel=1e-5)


def test_the_shipped_policy_presses_a_button_and_each_room_changes_only_the_picture():
    assert sum(file.stat().st_size for file in SHIPPED.iterdir()) < 20e6
    printed = run_forked(START + PRESSES + IN_EACH_ROOM, env=DRAWING)
    assert int(printed.partition("Pressed")[2].split()[0]) >= 2 and "Distinct 4 1" in printed


def test_collected_demonstrations_train_with_the_recipe(tmp_path, capsys):
    tasks = ["--env.type=metaworld", "--env.task=door-unlock-v3,handle-press-v3", "--picture=plain"]
    output = ["--dataset.num_episodes=1", f"--output_dir={tmp_path / 'data'}"]
    run_forked("lerobot-adaflow", "collect", *tasks, *output, env=DRAWING)
    data = ["--dataset.repo_id=local/metaworld", f"--dataset.root={tmp_path / 'data'}"]
    recipe = [f"--config_path={RECIPES / 'metaworld.yaml'}", "--steps=2", "--policy.max_image_size=48"]
    main(["train", *data, *recipe, f"--output_dir={tmp_path / 'run'}"])
    assert len(load(tmp_path / "run" / POLICY).policy.config.tasks) == 2
    assert "--env.type=metaworld" in capsys.readouterr().out
