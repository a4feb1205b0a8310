"""Python programs in a process of their own, forked from one that has imported LeRobot.

That import takes longer than most commands do. This module must not import the plugin, so that each
program still has to discover it.
"""

import multiprocessing
import os
import runpy
import sys
import tempfile
from pathlib import Path

# macOS's system libraries are not safe to fork.
CONTEXT = multiprocessing.get_context("forkserver" if sys.platform == "linux" else "spawn")
CONTEXT.set_forkserver_preload(["lerobot.scripts.lerobot_train"])


def _run(program, flags, log, env):
    assert "lerobot_adaflow" not in sys.modules
    os.environ.update(env)
    with open(log, "w") as file:
        os.dup2(file.fileno(), 1)
        os.dup2(file.fileno(), 2)
    sys.argv = [program, *map(str, flags)]
    if program.startswith("lerobot-"):
        runpy.run_path(str(Path(sys.executable).with_name(program)), run_name="__main__")
    else:
        exec(program, {"__name__": "__main__"})


def run_forked(program, *flags, env=None, exit_code=0):
    """Run one of LeRobot's console scripts, or source code, and return what it printed."""
    with tempfile.NamedTemporaryFile("r") as log:
        process = CONTEXT.Process(target=_run, args=(program, flags, log.name, env or {}))
        process.start()
        process.join()
        printed = log.read()
    assert process.exitcode == exit_code, printed[-4000:]
    return printed
