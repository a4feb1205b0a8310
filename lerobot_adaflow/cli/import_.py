"""Write a LeRobot dataset from an HDF5 file of RoboMimic, MimicGen or LIBERO.

The --env.* flags are those of --env.type=robomimic: evaluate a policy with the ones that made its data.
"""

import argparse
from pathlib import Path

from ..envs.robomimic.tasks import CONTROL_MODES, OBS_TYPES
from ..importing.writer import Request, import_file
from .flags import add_output_flag, positive_integer


def run(parser: argparse.ArgumentParser, argv: list[str]) -> None:
    parser.add_argument("path", metavar="FILE.hdf5", type=lambda text: Path(text).expanduser())
    parser.add_argument("--dataset.repo_id", dest="repo_id", required=True)
    parser.add_argument("--dataset.single_task", dest="sentence", help="default: the task's own sentence")
    parser.add_argument("--filter_key", help="only the episodes listed under it, such as train or valid")
    parser.add_argument(
        "--redraw",
        nargs="?",
        const="true",
        default="false",
        choices=("true", "false"),
        help="take the observations from the simulator's states; a file that holds none needs no flag",
    )
    parser.add_argument(
        "--env.control_mode",
        dest="control_mode",
        choices=CONTROL_MODES,
        default="relative",
        help="absolute writes pose targets in place of deltas",
    )
    parser.add_argument(
        "--env.obs_type",
        dest="obs_type",
        choices=OBS_TYPES,
        help="default: all that are held, or state if drawn",
    )
    for side in ("height", "width"):
        parser.add_argument(f"--env.observation_{side}", dest=side, type=positive_integer, help="if drawn")
    add_output_flag(parser)
    args = parser.parse_args(argv)

    dataset = f"--dataset.repo_id={args.repo_id} --dataset.root={args.output_dir}"
    print(import_file(Request(**vars(args) | {"redraw": args.redraw == "true"})))
    print(f"Train with: lerobot-adaflow train {dataset} ...")
