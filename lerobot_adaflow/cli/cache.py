"""Write a decoded, memory-mapped copy of a dataset. Train any policy on it with --dataset.root=<copy>."""

import argparse

from ..data.writer import write_cache
from .flags import add_dataset_flags, add_output_flag, height_and_width, json_object


def run(parser: argparse.ArgumentParser, argv: list[str]) -> None:
    add_dataset_flags(parser)
    parser.add_argument("--dataset.revision", dest="revision")
    parser.add_argument("--dataset.video_backend", dest="video_backend", choices=("torchcodec", "pyav"))
    parser.add_argument("--resize_shape", type=height_and_width, help="[height,width] for every camera")
    parser.add_argument("--rename_map", type=json_object, help='such as {"qpos": "observation.state"}')
    add_output_flag(parser)
    args = parser.parse_args(argv)

    write_cache(**vars(args))
    flags = f"--dataset.repo_id={args.repo_id} --dataset.root={args.output_dir}"
    if args.resize_shape:
        # The robot's cameras still give full frames, so the policy must resize too.
        flags += " --policy.resize_shape='[{},{}]'".format(*args.resize_shape)
    print(f"Done. Train with: lerobot-train {flags} ...")
