"""The README's moving picture: the first episode with a nudged cube that a second try ends within 16 s.

MUJOCO_GL=egl python -m benchmarks.so101.picture <checkpoint> docs/retry.gif
"""

import itertools
import sys

import numpy as np
from PIL import Image, ImageDraw

from lerobot_adaflow.envs.so101.config import FPS
from lerobot_adaflow.envs.so101.environment import SO101Env
from lerobot_adaflow.evaluation.checkpoints import LoadedPolicy, load_config, load_policy

from .episodes import play

_TICKS_A_FRAME, _SIZE = 6, (480, 180)


def film(loaded: LoadedPolicy, env: SO101Env, seed: int) -> list[Image.Image]:
    frames, policy = [], loaded.policy

    def watch(tick: int) -> None:
        if tick % _TICKS_A_FRAME == 0 or policy.is_done:
            frame = Image.fromarray(np.hstack(list(env.cameras.pictures().values()))).resize(_SIZE)
            caption = f"simulated   {tick / FPS:.0f} s   try {int(policy.tries)}" + "   done" * bool(
                policy.is_done
            )
            ImageDraw.Draw(frame).text((8, 6), caption, font_size=16, stroke_width=2, stroke_fill="black")
            frames.append(frame)

    play(loaded, env, seed, watch)
    return frames


def main(checkpoint: str, output: str) -> None:
    loaded = load_policy(load_config(checkpoint))
    with SO101Env(change="nudged") as env:
        for seed in itertools.count(100000):
            episode = play(loaded, env, seed)
            if episode.tries == 2 and episode.is_done and episode.seconds <= 16:
                break
        frames = film(loaded, env, seed)
    sheet = Image.fromarray(np.vstack(frames[::10]))
    palette = sheet.quantize(32, Image.Quantize.FASTOCTREE)
    first, *rest = (frame.quantize(palette=palette, dither=Image.Dither.NONE) for frame in frames)
    durations = [1000 * _TICKS_A_FRAME / FPS / 2] * len(rest) + [1500]  # at twice the speed
    first.save(output, save_all=True, append_images=rest, duration=durations, loop=0)


if __name__ == "__main__":
    main(*sys.argv[1:])
