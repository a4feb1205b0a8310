"""Python programs in a process of their own, forked from one that has imported LeRobot.

That import takes longer than most commands do. This module must not import the plugin, so that each
program still has to discover it.
"""

import gc
import multiprocessing
import os
import runpy
import sys
import tempfile
from pathlib import Path

# macOS's system libraries are not safe to fork.
CONTEXT = multiprocessing.get_context("forkserver" if sys.platform == "linux" else "spawn")
CONTEXT.set_forkserver_preload(
    [*(f"lerobot.scripts.lerobot_{name}" for name in ("train", "eval", "rollout")), "diffusers.optimization"]
)
GC_THRESHOLD = 50_000  # torch and LeRobot hold so many objects that frequent collections are slow


def _run(program, flags, log, env, cwd):
    assert "lerobot_adaflow" not in sys.modules
    gc.set_threshold(GC_THRESHOLD)
    os.environ.update(env)
    os.chdir(cwd)
    with open(log, "w") as file:
        os.dup2(file.fileno(), 1)
        os.dup2(file.fileno(), 2)
    sys.argv = [program, *map(str, flags)]
    if program.startswith("lerobot-"):
        runpy.run_path(str(Path(sys.executable).with_name(program)), run_name="__main__")
    else:
        exec(program, {"__name__": "__main__"})


class Forked:
    """One of LeRobot's console scripts, or source code, that runs until the `with` block ends at most."""

    def __init__(self, program, *flags, env=None, cwd="."):
        self._log = tempfile.NamedTemporaryFile("r")  # noqa: SIM115
        self.process = CONTEXT.Process(target=_run, args=(program, flags, self._log.name, env or {}, cwd))

    def __enter__(self):
        self.process.start()
        return self

    def __exit__(self, *error):
        self.process.kill()
        self.process.join()
        self._log.close()

    def printed(self):
        return Path(self._log.name).read_text()

    def finish(self, exit_code=0, timeout=None):
        self.process.join(timeout)
        assert self.process.exitcode == exit_code, self.printed()[-4000:]
        return self.printed()


def run_forked(program, *flags, env=None, exit_code=0):
    """Run a program to its end, and return what it printed."""
    with Forked(program, *flags, env=env) as forked:
        return forked.finish(exit_code)
