"""The moving picture of docs/results/state.md, from the rollouts of `make demo`.

python benchmarks/demo_picture.py outputs/demo/report.json docs/forks.gif
"""

import io
import json
import sys
from pathlib import Path

from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from PIL import Image

from lerobot_adaflow.envs.courses import SLALOM
from lerobot_adaflow.reports.courses import NFE_COLOURS, draw_course, draw_trails

EPISODES, TICKS_A_FRAME = 30, 3


def frame(panels: dict[str, dict], ticks: int) -> Image.Image:
    figure = Figure(figsize=(5.4, 2.7), layout="constrained")
    for axes, (title, result) in zip(figure.subplots(1, len(panels)), panels.items(), strict=True):
        draw_course(axes, SLALOM)
        draw_trails(axes, result["episodes"][:EPISODES], ticks)
        axes.set_title(f"{title}: NFE {result['mean_nfe']:.1f}", fontsize=9)
    keys = [Line2D([], [], color=colour, label=label) for label, colour in NFE_COLOURS.items()]
    figure.legend(
        handles=keys,
        title="network evaluations a plan",
        loc="outside lower center",
        ncols=4,
        frameon=False,
        fontsize=8,
        title_fontsize=8,
    )
    figure.savefig(png := io.BytesIO(), format="png", dpi=90)
    return Image.open(png).convert("RGB")


if __name__ == "__main__":
    adaflow, one, ten = json.loads(Path(sys.argv[1]).read_text())["results"]
    panels = {"one step": one, "AdaFlow": adaflow, "ten steps": ten}
    longest = max(len(episode["trail"]) for episode in adaflow["episodes"][:EPISODES])
    frames = [frame(panels, ticks) for ticks in range(2, longest + TICKS_A_FRAME, TICKS_A_FRAME)]
    palette = frames[-1].quantize(64)
    first, *rest = (picture.quantize(palette=palette, dither=Image.Dither.NONE) for picture in frames)
    first.save(sys.argv[2], save_all=True, append_images=rest, duration=[100] * len(rest) + [2000], loop=0)
