import json
import os
import sys

import numpy as np
import pytest
from builders import RECIPES, STATE, train_flags, train_here
from forks import run_forked
from lerobot.datasets import LeRobotDataset
from lerobot.envs import make_env

from lerobot_adaflow.cli import main
from lerobot_adaflow.envs.configs import AlohaStateEnvConfig
from lerobot_adaflow.envs.maze import MazeEnv
from lerobot_adaflow.envs.maze_layouts import LAYOUTS


@pytest.mark.parametrize("name", LAYOUTS)
def test_the_maze_expert_reaches_the_goal(name):
    env = MazeEnv(name)
    for seed in range(3):
        first, _ = env.reset(seed=seed)
        assert tuple(env.layout.grid_coordinates(first["agent_pos"]).astype(int)) == env.trip[0]
        assert env.observation_space.contains(first)
        *_, last = (env.step(action) for action in env.demonstrate(np.random.default_rng(seed)))
        assert last[-1]["is_success"]


def test_routes_are_counted_exactly_and_walls_hold():
    assert [len(LAYOUTS[n].routes(*LAYOUTS[n].trips[0])) for n in ("rings", "blocks")] == [2 * 2, 6]
    env = MazeEnv("rings")
    goal = env.reset(seed=0)[0]["environment_state"]
    assert not any(env.step(goal)[-1]["is_success"] for _ in range(60))


def test_collected_aloha_actions_replay_to_success(tmp_path):
    main(
        [
            "collect",
            "--env.type=aloha_state",
            "--dataset.num_episodes=1",
            "--seed=4",
            f"--output_dir={tmp_path}",
        ]
    )
    dataset = LeRobotDataset("local/aloha_state", tmp_path)
    assert not dataset.meta.camera_keys and "Scripted" in (tmp_path / "README.md").read_text()
    (env,) = next(iter(make_env(AlohaStateEnvConfig()).values())).values()
    observation, _ = env.reset(seed=4)
    np.testing.assert_array_equal(observation[STATE][0], dataset[0][STATE])
    assert max(env.step(frame["action"][None].numpy())[1][0] for frame in dataset) == 4


@pytest.mark.parametrize(
    ("flags", "complaint"),
    [
        (["--env.type=pusht"], "no scripted expert"),
        (["--env.type=maze", "--env.task=spiral"], "rings, blocks"),
        (["--env.type=maze", "--env.episode_length=2"], "episode_length"),
    ],
)
def test_collect_names_bad_input_and_writes_nothing(tmp_path, flags, complaint):
    with pytest.raises(SystemExit, match=complaint):
        main(["collect", *flags, f"--output_dir={tmp_path / 'data'}"])
    assert list(tmp_path.iterdir()) == []


@pytest.mark.slow
def test_the_camera_recipe_trains_and_runs_in_the_stock_simulator(tmp_path):
    joints = {"dtype": "float32", "shape": (14,), "names": None}
    top = {"dtype": "image", "shape": (480, 640, 3), "names": ["height", "width", "channels"]}
    features = {STATE: joints, "action": joints, "observation.images.top": top}
    dataset = LeRobotDataset.create("local/test", 50, features, tmp_path / "data")
    for step in range(2):
        dataset.add_frame(
            {key: np.full(f["shape"], step, "f4") for key, f in features.items()} | {"task": "t"}
        )
    dataset.save_episode()
    dataset.finalize()
    checkpoint = train_here(
        f"--config_path={RECIPES / 'aloha_transfer_cube.yaml'}",
        *train_flags(tmp_path / "data", tmp_path / "run"),
        "--policy.pretrained_backbone_weights=null",
    )
    run_forked(
        *(
            "lerobot-eval",
            f"--policy.path={checkpoint}",
            "--env.type=aloha",
            "--env.task=AlohaTransferCube-v0",
        ),
        *(
            "--env.episode_length=3",
            "--eval.n_episodes=1",
            "--eval.batch_size=1",
            f"--output_dir={tmp_path}/eval",
        ),
        env=({"MUJOCO_GL": "egl"} if sys.platform == "linux" else {}) | dict(os.environ),
    )
    assert json.loads((tmp_path / "eval" / "eval_info.json").read_text())["overall"]["n_episodes"] == 1


def test_collect_adds_a_persons_pauses_and_tremor_and_still_says_scripted(tmp_path):
    def collect(name, *flags):
        main(
            [
                "collect",
                "--env.type=posts",
                "--dataset.num_episodes=1",
                *flags,
                f"--output_dir={tmp_path / name}",
            ]
        )
        return np.array(LeRobotDataset("local/posts", tmp_path / name).hf_dataset["action"])

    script, paused = collect("script"), collect("paused", "--idle_start_s=1", "--hesitations=2")
    trembling = collect("trembling", "--tremor=0.001")
    assert not paused[:30].any() and 12 <= len(paused) - len(script) - 30 <= 48
    assert (trembling - script).std() == pytest.approx(0.001, rel=0.25)
    assert "Scripted" in (tmp_path / "paused" / "README.md").read_text()
    with pytest.raises(SystemExit, match="idle_start_s"):
        collect("wrong", "--idle_start_s=[3,1]")
