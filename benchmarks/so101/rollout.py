"""Count the successes of stock `lerobot-rollout` on the simulated table, with the flags that `train` prints.

MUJOCO_GL=egl python -m benchmarks.so101.rollout <the --output_dir of train>
"""

import argparse
import itertools
import shlex
import signal
import subprocess
import sys
from pathlib import Path

from ..commands import rate, run_record

_VERDICT = "The simulator counts this episode as a"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("run", type=Path)
    parser.add_argument("--attempts", type=int, default=30)
    args, more = parser.parse_known_args()
    name, *flags = shlex.split(run_record(args.run)["command"])
    program, flags = Path(sys.executable).with_name(name), [*flags, "--play_sounds=false", *more]
    with subprocess.Popen([program, *flags], stderr=subprocess.PIPE, text=True) as rollout:
        assert rollout.stderr is not None
        lines = (print(line, end="", file=sys.stderr) or line for line in rollout.stderr)
        verdicts = list(itertools.islice((line for line in lines if _VERDICT in line), args.attempts))
        rollout.send_signal(signal.SIGINT)  # a policy cannot end a rollout
        rollout.communicate()
    if len(verdicts) < args.attempts:
        sys.exit(f"lerobot-rollout ended after {len(verdicts)} attempts.")
    successes = sum(f"{_VERDICT} success" in line for line in verdicts)
    print(f"RESULT {successes} of {len(verdicts)}: {rate(successes, len(verdicts))}")


if __name__ == "__main__":
    main()
