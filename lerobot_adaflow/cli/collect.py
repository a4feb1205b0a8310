"""Record scripted demonstrations as an ordinary LeRobot dataset.

It takes lerobot-eval's --env.* flags. There are experts for --env.type=so101, maze, posts, metaworld, and
ALOHA's transfer-cube, from state (aloha_state) or with a camera (aloha_camera, aloha).
"""

import argparse

import av

from ..envs.demonstrations import record_demonstrations
from ..envs.imperfections import Imperfections
from .flags import add_output_flag, number_range, parse_env, parse_with_overrides, positive_integer


def run(parser: argparse.ArgumentParser, argv: list[str]) -> None:
    parser.add_argument("--dataset.repo_id", dest="repo_id", help="default: local/<env.type>")
    parser.add_argument(
        "--dataset.num_episodes",
        dest="episodes",
        type=positive_integer,
        default=100,
        help="of each task; default: %(default)s",
    )
    parser.add_argument("--seed", type=int, default=0, help="of the first episode; default: %(default)s")
    parser.add_argument(
        "--idle_start_s", type=number_range, default=(0, 0), help="seconds at rest first, such as [0.5,3]"
    )
    parser.add_argument("--hesitations", type=int, default=0, help="stops of 0.2 to 0.8 s in each episode")
    parser.add_argument("--tremor", type=float, default=0, help="a standard deviation, in the action's units")
    parser.add_argument(
        "--tremor_time_s",
        type=float,
        default=Imperfections.tremor_time_s,
        help="the tremor's correlation time; 1 is a hand that drifts; default: %(default)s",
    )
    parser.add_argument(
        "--picture",
        choices=("stock", "smooth", "plain"),
        default="stock",
        help="Meta-World's frames: LeRobot's own of 480 x 480, or quicker ones of 160 x 160",
    )
    add_output_flag(parser)
    args, overrides = parse_with_overrides(parser, argv, "env")
    env = parse_env(parser, overrides["env"])

    av.logging.set_libav_level(av.logging.WARNING)  # or the encoder prints a page for each episode
    repo_id = args.repo_id or f"local/{env.type}"
    imperfections = Imperfections(args.idle_start_s, args.hesitations, args.tremor, args.tremor_time_s)
    failed = record_demonstrations(
        env, repo_id, args.output_dir, args.episodes, args.seed, imperfections, args.picture
    )
    print(f"Recorded {args.episodes} scripted episodes of each task, and left out {failed} that failed.")
    print(
        f"Train with: lerobot-adaflow train --dataset.repo_id={repo_id} --dataset.root={args.output_dir} ..."
    )
