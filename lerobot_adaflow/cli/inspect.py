"""Judge a policy on a dataset: whether it sees, where it is weak, and which episodes look spoiled."""

import argparse

import torch

from ..evaluation.checkpoints import load_config, load_with_trained_head
from ..evaluation.frames import encode_frames, open_dataset, rename_map_of
from ..evaluation.inspection import mark_frames, trace
from ..evaluation.sight import views
from ..evaluation.suspects import find_suspects
from ..evaluation.verdict import judge
from ..files.atomic import new_directory, require_new
from ..reports.inspection import Inspection, summary, write_inspection
from ..training.dataset import TrainingData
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
    policy, data = loaded.policy, TrainingData(dataset.meta, rename_map_of(loaded), dataset.episodes, None)
    if (recording := data.read(policy.config)) is None:
        raise ValueError("This needs a dataset in LeRobot's own format, or a cache of one.")
    marks = mark_frames(policy.config, recording)
    frames = encode_frames(loaded, dataset, args.max_frames, marks.unseen.to_numpy())
    table = trace(policy, frames, args.draws).join(marks.drop(columns="index"), on="row")
    is_usable, is_unseen = (
        torch.tensor(own.to_numpy()) for own in (table.learned & ~table.pause, table.unseen)
    )
    found = find_suspects(policy.config, recording)
    inspection = Inspection(
        table,
        judge(policy.model, frames, is_usable, is_unseen),
        views(loaded, dataset, frames),
        [(suspect, int(marks["index"].searchsorted(suspect.index))) for suspect in found],
        sorted(set(range(dataset.meta.total_episodes)) - set(dataset.episodes)) if dataset.episodes else [],
    )
    with new_directory(args.output_dir) as folder:
        write_inspection(folder, inspection, dataset, policy.model)
    print(*summary(inspection), sep="\n")
    print(f"Mean NFE {table.nfe.mean():.2f} on {len(table)} frames. Open {args.output_dir}/inspect.html")
