"""Find the eta that gives a mean NFE on a dataset, and write a checkpoint that uses it.

It uses the episodes that training held out, if any.
"""

import argparse
from pathlib import Path
from typing import Any

from huggingface_hub import snapshot_download

from ..evaluation.calibration import calibrate, held_out_episodes, write_calibrated
from ..evaluation.checkpoints import load_config, load_with_trained_head
from ..evaluation.frames import encode_frames, open_dataset
from ..files.atomic import new_directory, require_new
from ..reports.tables import format_table
from .flags import add_dataset_flags, add_output_flag, integer_list, positive_integer


def run(parser: argparse.ArgumentParser, argv: list[str]) -> None:
    parser.add_argument("--policy.path", dest="path", required=True)
    parser.add_argument("--policy.device", dest="device")
    parser.add_argument("--policy.num_inference_steps", dest="num_inference_steps", type=positive_integer)
    add_dataset_flags(parser)
    parser.add_argument("--dataset.episodes", dest="episodes", type=integer_list)
    parser.add_argument("--target_nfe", type=float, default=1.2, help="default: %(default)s")
    parser.add_argument("--max_frames", type=positive_integer, default=4000, help="default: %(default)s")
    add_output_flag(parser)
    args = parser.parse_args(argv)
    require_new(args.output_dir)

    given = [name for name in ("device", "num_inference_steps") if getattr(args, name)]
    config = load_config(args.path, [f"--{name}={getattr(args, name)}" for name in given])
    loaded = load_with_trained_head(config)
    if not 1 <= args.target_nfe <= config.num_inference_steps:
        raise ValueError(
            f"--target_nfe must be from 1 to num_inference_steps ({config.num_inference_steps}), "
            f"got {args.target_nfe}."
        )

    checkpoint = Path(args.path if Path(args.path).is_dir() else snapshot_download(args.path))
    episodes = args.episodes or held_out_episodes(checkpoint, args.repo_id, args.root) or None
    if episodes is None:
        print("Training held out no episodes of this dataset, so all are used. If it trained on them,")
        print("sigma will look better than it is: hold some out with --dataset.eval_split=0.1.")
    frames = encode_frames(loaded, open_dataset(loaded, args.repo_id, args.root, episodes), args.max_frames)
    report = calibrate(loaded.policy.model, frames, args.target_nfe)
    with new_directory(args.output_dir) as folder:
        write_calibrated(checkpoint, folder, report, config.num_inference_steps)
    _print(report)
    if config.solver == "fork":
        print(
            "The copy takes steps by the paper's rule, which eta belongs to. The original uses the fork rule."
        )
    print(f"Wrote {args.output_dir}")


def _print(report: dict[str, Any]) -> None:
    print(
        f"eta = {report['eta']:.4g} gives a mean NFE of {report['mean_nfe']:.3f} on {report['frames']} "
        f"frames of {len(report['episodes'])} episodes."
    )
    if (elsewhere := report["mean_nfe_on_other_episodes"]) is not None:
        print(f"Fitted on half of those episodes, it gives {elsewhere:.3f} on the other half.")
    print(f"The real error is {report['error_over_sigma']:.2f} times sigma.")
    if (correlation := report["sigma_error_rank_correlation"]) is not None:
        print(f"Their rank correlation is {correlation:.2f}. Frames in equal groups, by sigma:")
    print(format_table([{key: f"{rms:.3f}" for key, rms in row.items()} for row in report["sigma_bins"]]))
