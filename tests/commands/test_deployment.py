"""`lerobot-rollout` and `lerobot-policy-server` drive the simulated robot to its goal."""

import socket
import subprocess
import sys
import time
from pathlib import Path

import pytest
from builders import REPO, free_port, run_command

# An episode may last 150 ticks, so one that ends within these 80 has succeeded.
ROLLOUT = ["lerobot-rollout", "--robot.type=sim", "--robot.env.type=maze", "--robot.env.task=errands"]
ROLLOUT += ["--robot.env.goal=top left", "--task=Go to the top left corner.", "--fps=10", "--duration=8"]
ROLLOUT += ["--play_sounds=false", "--return_to_initial_position=false"]
SUCCESS = "Sim episode ended"


@pytest.mark.parametrize(("mode", "rtc_mode"), [("sync", None), ("rtc", "guided"), ("rtc", "trained")])
def test_rollout_reaches_the_goal(errands_checkpoint, mode, rtc_mode):
    flags = [f"--inference.type={mode}", *([f"--inference.rtc.mode={rtc_mode}"] if rtc_mode else [])]
    assert SUCCESS in run_command(*ROLLOUT, f"--policy.path={errands_checkpoint}", *flags)


def is_listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def test_a_served_policy_reaches_the_goal(errands_checkpoint):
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
            log = run_command(
                *(*ROLLOUT, "--inference.type=remote", f"--inference.endpoint={endpoint}"),
                *(
                    "--inference.deployment=maze",
                    "--inference.semantics=maze-position-v1",
                    "--inference.mode=rtc_guided",
                ),
            )
        finally:
            server.terminate()
    assert SUCCESS in log
