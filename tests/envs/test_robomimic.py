import json
import sys

import numpy as np
import pytest
from builders import RECIPES, train_flags, train_here
from forks import run_forked
from hdf5_files import column, imported, write_file
from lerobot.envs import close_envs, make_env, make_env_config

from lerobot_adaflow.cli import main

pytestmark = pytest.mark.slow

STATE, OBJECTS = "observation.state", "observation.environment_state"
SHORT = ["--env.type=robomimic", "--env.episode_length=3", "--eval.n_episodes=1", "--eval.batch_size=1"]


@pytest.mark.parametrize(
    ("task", "arms", "objects"),
    [("Lift", 1, 10), ("Can", 1, 14), ("Square", 1, 14), ("Transport", 2, 41), ("ToolHang", 1, 44)],
)
def test_each_task_resets_by_its_seed_and_steps(task, arms, objects):
    config = make_env_config("robomimic", task=task, episode_length=2)
    suites = make_env(config)
    env, rise = suites[config.task][0], np.tile([[0, 0, 1, 0, 0, 0, 1]], arms)
    np.random.seed(0)
    runs = [[env.reset(seed=seed), env.step(rise), env.step(rise)] for seed in (1, 2, 1)]
    close_envs(suites)
    assert np.random.random() == np.random.RandomState(0).random(), "the caller's generator is left alone"

    (start, _), (_, _, _, early, _), (end, reward, _, late, info) = runs[0]
    assert start[STATE].shape == (1, 9 * arms) and start[OBJECTS].shape == (1, objects)
    assert (end[STATE] - start[STATE])[0, 2::9].min() > 0.005
    assert late[0] and not (early[0] or reward[0] or info["is_success"][0])
    assert not np.allclose(start[OBJECTS], runs[1][0][0][OBJECTS], atol=1e-3)
    for key in (STATE, OBJECTS):
        np.testing.assert_array_equal(end[key], runs[2][-1][0][key])


@pytest.mark.parametrize("field", ["task", "obs_type", "control_mode"])
def test_a_wrong_name_lists_the_right_ones(field):
    with pytest.raises(ValueError, match=f"--env.{field} to one of"):
        make_env_config("robomimic", **{field: "other"})


def square(**options):
    from lerobot_adaflow.envs.robomimic.environment import RoboMimicEnv

    return RoboMimicEnv("square", **options)


@pytest.fixture(scope="module")
def raw(tmp_path_factory):
    """A file of states and actions alone, as the published raw ones are, and what the simulator showed."""
    env, actions = square(), np.random.default_rng(0).uniform(-1.2, 1.2, (20, 7))
    actions[5:8, 3:6] = 0  # robosuite 1.4 then keeps its last goal
    shown, states = [env.reset(seed=0)[0]], []
    for action in actions:
        states.append(env.simulator.robosuite.sim.get_state().flatten())
        shown.append(env.step(action)[0])
    episode = {"states": np.array(states), "actions": actions}
    return write_file(tmp_path_factory.mktemp("raw") / "demo.hdf5", [episode] * 2), shown


@pytest.fixture(scope="module")
def targets(raw):
    return imported(raw[0], raw[0].with_name("targets"), "--env.control_mode=absolute")


def test_imported_targets_move_the_arm_as_the_deltas_did(raw, targets):
    _, shown = raw
    for key, own in ((STATE, "agent_pos"), (OBJECTS, "environment_state")):
        np.testing.assert_allclose(column(targets, key)[:20], [seen[own] for seen in shown[:20]], atol=1e-6)
    env = square(control_mode="absolute")
    env.reset(seed=0)
    stretched = column(targets, "action")[:20] * [1, 1, 1, *[1.1] * 6, 1]  # as a policy's rows are
    replayed = [env.step(action)[0]["agent_pos"] for action in stretched]
    np.testing.assert_allclose(replayed, [seen["agent_pos"] for seen in shown[1:]], atol=1e-4)

    # With the nut on its peg, the episode ends in success.
    env.simulator.robosuite.sim.data.set_joint_qpos("SquareNut_joint0", [0.23, 0.1, 0.83, 1, 0, 0, 0])
    assert env.step(stretched[-1])[1:] == (1, True, False, {"is_success": True})


def test_a_file_goes_through_import_training_and_both_evaluations(targets, tmp_path):
    recipe = f"--config_path={RECIPES / 'robomimic_square.yaml'}"
    policy = f"--policy.path={train_here(recipe, *train_flags(targets.root, tmp_path / 'run'))}"
    run_forked("lerobot-eval", policy, *SHORT, "--env.control_mode=absolute", f"--output_dir={tmp_path}/eval")
    assert json.loads((tmp_path / "eval" / "eval_info.json").read_text())["overall"]["n_episodes"] == 1

    fix = "Pass --env.control_mode=absolute"
    assert fix in run_forked("lerobot-eval", policy, *SHORT, f"--output_dir={tmp_path}/no", exit_code=1)
    with pytest.raises(SystemExit, match=fix):
        main(["eval", policy, *SHORT, f"--output_dir={tmp_path}/report"])


# In a process of its own, since MuJoCo picks its OpenGL when it is first imported.
DRAW = """
import sys
import numpy as np
from lerobot.datasets import LeRobotDataset
from lerobot.envs import make_env, make_env_config
from lerobot_adaflow.cli import main

path, output = sys.argv[1:]
options = {"obs_type": "pixels_agent_pos", "observation_height": 48, "observation_width": 64}
flags = [f"--env.{name}={value}" for name, value in options.items()]
main(["import", path, "--dataset.repo_id=a/b", f"--output_dir={output}", *flags])
first = LeRobotDataset("a/b", output)[0]
seen, _ = make_env(make_env_config("robomimic", **options), 2)["square"][0].reset(seed=0)
assert [key.split(".")[-1] for key in seen] == ["agentview", "robot0_eye_in_hand", "state"]
assert "observation.environment_state" not in first
for key in list(seen)[:2]:
    stored = (first[key].permute(1, 2, 0) * 255).round().numpy()
    assert stored.shape == (48, 64, 3) and np.array_equal(stored, seen[key][0]), key
    assert not np.array_equal(seen[key][0], seen[key][1]), "the other simulator shows its own scene"
print("As recorded")
"""


def test_drawn_pictures_are_those_that_the_simulator_shows(raw, tmp_path):
    env = {"MUJOCO_GL": "egl"} if sys.platform == "linux" else {}
    assert "As recorded" in run_forked(DRAW, raw[0], tmp_path / "out", env=env)
