"""Show where a dataset's demonstrations disagree: sigma and NFE along each episode, and what cameras add."""

import argparse

import torch

from ..evaluation.checkpoints import load_config, load_with_trained_head
from ..evaluation.frames import encode_frames, open_dataset
from ..evaluation.inspection import paused_frames, trace
from ..evaluation.sight import camera_dependence, verdict, views
from ..files.atomic import new_directory, require_new
from ..reports.inspection import write_inspection
from .flags import (
    add_dataset_flags,
    add_output_flag,
    integer_list,
    json_object,
    parse_with_overrides,
    positive_integer,
)


def run(parser: argparse.ArgumentParser, argv: list[str]) -> None:
    parser.add_argument("--policy.path", dest="path", required=True)
    add_dataset_flags(parser)
    parser.add_argument("--dataset.episodes", dest="episodes", type=integer_list)
    parser.add_argument("--max_frames", type=positive_integer, default=30000, help="default: %(default)s")
    parser.add_argument(
        "--draws",
        type=positive_integer,
        default=20,
        help="of noise and time for each frame; default: %(default)s",
    )
    parser.add_argument("--rename_map", type=json_object)
    add_output_flag(parser)
    args, overrides = parse_with_overrides(parser, argv, "policy")
    require_new(args.output_dir)

    loaded = load_with_trained_head(load_config(args.path, overrides["policy"]), args.rename_map)
    dataset = open_dataset(loaded, args.repo_id, args.root, args.episodes)
    frames = encode_frames(loaded, dataset, args.max_frames)
    table = trace(loaded.policy, frames, args.draws)
    table["pause"] = paused_frames(loaded.policy.config, dataset, args.rename_map)[table.row]
    dependence = camera_dependence(loaded.policy.model, frames, torch.tensor(table.pause.to_numpy()))
    with new_directory(args.output_dir) as folder:
        write_inspection(
            folder, table, dataset, loaded.policy.model, dependence, views(loaded, dataset, frames)
        )
    for camera in loaded.policy.config.image_features:
        print(verdict(camera, dependence.get(camera, {})))
    print(f"Mean NFE {table.nfe.mean():.2f} on {len(table)} frames. Open {args.output_dir}/inspect.html")
