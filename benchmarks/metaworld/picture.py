"""MT50's moving picture: six episodes in which the shipped policy succeeds, as its camera shows them.

MUJOCO_GL=egl python -m benchmarks.metaworld.picture docs/seeing.gif
"""

import sys
from pathlib import Path

import numpy as np
from PIL import Image

from lerobot_adaflow.evaluation.checkpoints import load_config, load_policy

from .episodes import play
from .rooms import Room

_POLICY = Path(__file__).parents[2] / "examples" / "pretrained" / "metaworld_mt50"
_TASKS = ("sweep", "bin-picking", "door-open", "drawer-open", "pick-place", "faucet-open")
_SIDE, _TICKS = 240, 160

if __name__ == "__main__":
    loaded, films = load_policy(load_config(str(_POLICY))), []
    for task in _TASKS:
        with Room(f"{task}-v3", "stock", loaded.policy.config.n_action_steps) as env:
            episode = play(loaded, env, 100000, _TICKS)
        print(task, "succeeded" if episode.success else "failed")
        films.append([np.array(Image.fromarray(p).resize((_SIDE, _SIDE))) for p in episode.pictures])
    frames = []
    for plan in range(max(map(len, films))):
        tiles = [film[min(plan, len(film) - 1)] for film in films]
        frames.append(Image.fromarray(np.vstack([np.hstack(tiles[:3]), np.hstack(tiles[3:])])))
    palette = frames[0].quantize(255, Image.Quantize.FASTOCTREE)
    first, *rest = (frame.quantize(palette=palette, dither=Image.Dither.NONE) for frame in frames)
    first.save(sys.argv[1], save_all=True, append_images=rest, duration=[200] * len(rest) + [1000], loop=0)
