"""How much the plugin adds to the start of `lerobot-teleoperate`: its imports, with and without ours.

python benchmarks/plugin_start.py
"""

import statistics
import subprocess
import sys
import time

RUNS = 5
WITHOUT = "import lerobot.scripts.lerobot_teleoperate as command"
WITH = (
    f"{WITHOUT}; command.register_third_party_plugins(); import sys; assert 'lerobot_adaflow' in sys.modules"
)


def seconds(code: str) -> float:
    start = time.perf_counter()
    subprocess.run([sys.executable, "-c", code], check=True)
    return time.perf_counter() - start


if __name__ == "__main__":
    seconds(WITH)  # fills the disk cache
    pairs = [(seconds(WITHOUT), seconds(WITH)) for _ in range(RUNS)]
    without, with_plugin = map(statistics.median, zip(*pairs, strict=True))
    print(
        f"{without:.2f} s without the plugin and {with_plugin:.2f} s with it: "
        f"{with_plugin / without - 1:+.0%}"
    )
