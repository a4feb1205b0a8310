"""Time one chunk at batch 1, beside LeRobot's diffusion policy on the same U-Net and encoder.

The default is the 251M U-Net with one 96 px camera. --policy.path takes the features and network from a
checkpoint, and other --policy.* flags change them.
"""

import argparse
import json
from dataclasses import asdict

import draccus
import torch
from lerobot.configs import FeatureType, PolicyFeature
from lerobot.utils.constants import ACTION, OBS_IMAGES, OBS_STATE

from ..atomic import new_directory, require_new
from ..configuration_adaflow import AdaFlowConfig
from ..evaluation.benchmark import DDIM, DDPM, Measurement, benchmark
from ..evaluation.checkpoints import load_config
from ..evaluation.tables import format_table
from .flags import add_output_flag, height_and_width, parse_with_overrides, positive_integer


def run(parser: argparse.ArgumentParser, argv: list[str]) -> None:
    parser.add_argument("--policy.path", dest="path")
    parser.add_argument("--cameras", type=positive_integer, default=1, help="default: %(default)s")
    parser.add_argument("--image_shape", type=height_and_width, default=(96, 96), help="default: [96,96]")
    parser.add_argument("--action_dim", type=positive_integer, default=2, help="default: %(default)s")
    parser.add_argument("--seconds", type=float, default=20, help="for each row; default: %(default)s")
    add_output_flag(parser, required=False)
    args, overrides = parse_with_overrides(parser, argv, "policy")
    if args.output_dir:
        require_new(args.output_dir)

    if args.path:
        config = load_config(args.path, overrides["policy"])
    else:
        config = draccus.parse(AdaFlowConfig, args=["--backbone=unet", *overrides["policy"]])
        camera = PolicyFeature(FeatureType.VISUAL, (3, *args.image_shape))
        config.input_features = {OBS_STATE: PolicyFeature(FeatureType.STATE, (args.action_dim,))}
        config.input_features |= {f"{OBS_IMAGES}.camera{number}": camera for number in range(args.cameras)}
        config.output_features = {ACTION: PolicyFeature(FeatureType.ACTION, (args.action_dim,))}
    if (
        not isinstance(config, AdaFlowConfig)
        or config.backbone != "unet"
        or config.vision_backbone == "compact"
    ):
        raise ValueError(
            "bench needs an adaflow policy with backbone=unet and a ResNet vision_backbone, which the "
            "diffusion policy shares. `lerobot-adaflow eval` gives the latency of any checkpoint."
        )

    measurements = benchmark(config, args.seconds)
    print(f"One chunk of {config.chunk_size} on {config.device}, with {torch.get_num_threads()} CPU threads:")
    print(format_table(_table_rows(measurements)))
    print(f"The tuned path differs from eager by at most {measurements[0].error_against_eager:.1e}.")
    if args.output_dir:
        report = {"format_version": 1, "results": list(map(asdict, measurements))}
        with new_directory(args.output_dir) as folder:
            (folder / "bench.json").write_text(json.dumps(report, indent=1))


def _table_rows(measurements: list[Measurement]) -> list[dict[str, str]]:
    medians = {row.name: row.latency.median_ms for row in measurements}
    return [
        {
            "name": row.name,
            "parameters": f"{row.parameters / 1e6:.1f}M",
            "runs": str(row.latency.samples),
            "median ms": f"{row.latency.median_ms:.1f}",
            "p99 ms": f"{row.latency.p99_ms:.1f}",
            "peak MB": "n/a" if row.peak_memory_mb is None else f"{row.peak_memory_mb:.0f}",
            "vs DDIM-10": f"{medians[DDIM] / medians[row.name]:.1f}x",
            "vs DDPM-100": f"{medians[DDPM] / medians[row.name]:.1f}x",
        }
        for row in measurements
    ]
