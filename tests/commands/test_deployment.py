"""`lerobot-rollout` and `lerobot-policy-server` drive the simulated robot."""

import socket
import time
from contextlib import contextmanager, nullcontext

import draccus
import pytest
import yaml
from builders import PATIENT, POLICY, REPO, free_port, load, trained_policy
from forks import Forked, run_forked
from lerobot.remote_inference.configs import ServerConfig

from lerobot_adaflow import AdaFlowPolicy
from lerobot_adaflow.checks.robot import rtc_flags

pytestmark = pytest.mark.slow

# The real command, stopped as Ctrl-C would once the ball is well on its way, however slow the machine is.
WATCHED_ROLLOUT = """
import signal
from lerobot.scripts.lerobot_rollout import main
from lerobot_adaflow.envs.maze import MazeEnv

def watched_step(env, action, step=MazeEnv.step, seen=[]):
    result = step(env, action)
    x, y = result[0]["agent_pos"]
    if y - x > 2 and not seen:
        seen.append(print("On the way to the top left"))
        signal.raise_signal(signal.SIGINT)
    return result

MazeEnv.step = watched_step
main()
"""
ROLLOUT = [WATCHED_ROLLOUT, "--robot.type=sim", "--robot.env.type=maze"]
ROLLOUT += ["--robot.env.task=errands", "--robot.env.goal=top left", "--task=Go to the top left corner."]
PACE = ["--fps=10", "--duration=60", "--play_sounds=false", "--return_to_initial_position=false"]
ROLLOUT += PACE
COUNTED_ROLLOUT = """
import signal
from gym_pusht.envs import PushTEnv
from lerobot.scripts.lerobot_rollout import main

# The start is random, and from some the policy reaches its limits within a few ticks.
def counted_step(env, action, step=PushTEnv.step, targets=[]):
    if len(targets) < 12 and (len(set(targets)) > 1 or tuple(action) not in targets):
        targets.append(tuple(action))
        if len(targets) == 12:
            print("Moved")
            signal.raise_signal(signal.SIGINT)
    return step(env, action)

PushTEnv.step = counted_step
main()
"""
SERVER_CONFIG = REPO / "examples" / "policy_server.yaml"
PUSHT_SEMANTICS = "pusht-position-v1"
PUSHT_ROBOT = ["--robot.type=sim", "--robot.env.type=pusht", "--task=push"]
PUSHT_ROBOT += ['--rename_map={"observation.images.image": "observation.image"}']
SUCCESS = "On the way to the top left"


@pytest.mark.parametrize(("mode", "rtc_mode"), [("sync", None), ("rtc", "guided"), ("rtc", "trained")])
def test_rollout_heads_for_the_goal(errands_checkpoint, mode, rtc_mode):
    flags = [
        f"--inference.type={mode}",
        *([f"--inference.rtc.mode={rtc_mode}", *PATIENT] if rtc_mode else []),
    ]
    assert SUCCESS in run_forked(*ROLLOUT, f"--policy.path={errands_checkpoint}", *flags)


def test_the_default_policy_runs_in_real_time_and_is_told_which_flags_to_set(seeing_run):
    policy = f"--policy.path={seeing_run / POLICY}"
    robot = [COUNTED_ROLLOUT, policy, *PUSHT_ROBOT, *PACE]
    assert "trained at 10 Hz and the rollout is at 30 Hz" in run_forked(*robot, "--fps=30", exit_code=1)
    robot.append("--inference.type=rtc")
    assert "Pass --inference.queue_threshold=" in run_forked(*robot, *PATIENT)

    config = load(seeing_run / POLICY).policy.config
    printed = run_forked(*robot, *PATIENT, *rtc_flags(10, config.chunk_size, config.n_action_steps))
    assert "Moved" in printed and "Pass --" not in printed and "execution_horizon of" not in printed


@pytest.mark.parametrize("trained_at", [10, 30])
def test_a_server_at_another_rate_is_refused(trained_at, tmp_path):
    trained_policy(fps=trained_at).save_pretrained(tmp_path)
    server = draccus.parse(ServerConfig, SERVER_CONFIG, args=[])
    is_same = server.execution.action_fps == trained_at
    with nullcontext() if is_same else pytest.raises(ValueError, match=r"--execution\.action_fps=30"):
        assert AdaFlowPolicy.from_pretrained(tmp_path).config.fps == 10


def is_listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


@contextmanager
def serving(checkpoint, config):
    """The flags with which a rollout reaches a running server."""
    endpoint = f"tcp/127.0.0.1:{(port := free_port())}"
    flags = [
        f"--config_path={config}",
        f"--model.repo_or_path={checkpoint}",
        f"--zenoh.listen_endpoints=[{endpoint}]",
    ]
    with Forked("lerobot-policy-server", *flags) as server:
        while not is_listening(port):
            assert server.process.is_alive(), server.printed()
            time.sleep(0.2)
        yield [
            *PATIENT,
            "--inference.type=remote",
            f"--inference.endpoint={endpoint}",
            "--inference.mode=rtc_guided",
        ]


def test_a_served_policy_heads_for_the_goal(errands_checkpoint):
    with serving(errands_checkpoint, SERVER_CONFIG) as remote:
        names = ["--inference.deployment=maze", "--inference.semantics=maze-position-v1"]
        assert SUCCESS in run_forked(*ROLLOUT, *remote, *names)


def test_the_server_runs_the_default_policy_on_larger_frames_than_it_trained_on(seeing_run, tmp_path):
    config = yaml.safe_load(
        SERVER_CONFIG.read_text().replace("ball.", "agent.").replace("maze-position-v1", PUSHT_SEMANTICS)
    )
    camera = {"name": "observation.image", "shape": [96, 96, 3], "dtype": "uint8", "kind": "rgb"}
    config["features"].append(camera | {"semantics": PUSHT_SEMANTICS})
    (tmp_path / "server.yaml").write_text(yaml.safe_dump(config))
    with serving(seeing_run / POLICY, tmp_path / "server.yaml") as remote:
        names = ["--inference.deployment=maze", f"--inference.semantics={PUSHT_SEMANTICS}"]
        assert "Moved" in run_forked(COUNTED_ROLLOUT, *PUSHT_ROBOT, *PACE, *remote, *names)
