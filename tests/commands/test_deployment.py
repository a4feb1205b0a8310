"""`lerobot-rollout` and `lerobot-policy-server` drive the simulated robot."""

import socket
import subprocess
import sys
import time
from pathlib import Path

import pytest
from builders import REPO, free_port
from forks import run_forked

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
ROLLOUT += ["--fps=10", "--duration=60", "--play_sounds=false", "--return_to_initial_position=false"]
PATIENT = [
    f"--inference.{limit}_s=60"
    for limit in ("max_observation_age", "action_timeout", "action_starvation_grace")
]
SUCCESS = "On the way to the top left"


@pytest.mark.parametrize(("mode", "rtc_mode"), [("sync", None), ("rtc", "guided"), ("rtc", "trained")])
def test_rollout_heads_for_the_goal(errands_checkpoint, mode, rtc_mode):
    flags = [
        f"--inference.type={mode}",
        *([f"--inference.rtc.mode={rtc_mode}", *PATIENT] if rtc_mode else []),
    ]
    assert SUCCESS in run_forked(*ROLLOUT, f"--policy.path={errands_checkpoint}", *flags)


def is_listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def test_a_served_policy_heads_for_the_goal(errands_checkpoint):
    endpoint = f"tcp/127.0.0.1:{(port := free_port())}"
    flags = [
        f"--config_path={REPO}/examples/policy_server.yaml",
        f"--model.repo_or_path={errands_checkpoint}",
    ]
    command = [
        Path(sys.executable).with_name("lerobot-policy-server"),
        *flags,
        f"--zenoh.listen_endpoints=[{endpoint}]",
    ]
    with subprocess.Popen(command) as server:
        try:
            while not is_listening(port):
                assert server.poll() is None
                time.sleep(0.2)
            log = run_forked(
                *(*ROLLOUT, *PATIENT, "--inference.type=remote", f"--inference.endpoint={endpoint}"),
                *(
                    "--inference.deployment=maze",
                    "--inference.semantics=maze-position-v1",
                    "--inference.mode=rtc_guided",
                ),
            )
        finally:
            server.terminate()
    assert SUCCESS in log
