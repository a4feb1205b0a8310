"""Time one chunk beside LeRobot's diffusion policy on the same network, or find what fits a deadline.

The default is the 251M U-Net with one 96 px camera. --policy.path takes the features and network from a
checkpoint, and other --policy.* flags change them. --ticks times a robot's whole ticks instead.
"""

import argparse
import json
import math
from dataclasses import asdict

import draccus
import torch
from lerobot.configs import FeatureType, PolicyFeature
from lerobot.utils.constants import ACTION, OBS_IMAGES, OBS_STATE

from ..configuration_adaflow import AdaFlowConfig
from ..evaluation.checkpoints import LoadedPolicy, load_config, load_policy
from ..files.atomic import new_directory, require_new
from ..latency.benchmark import CASES, DDIM, DDPM, FLOOR, Measurement, benchmark
from ..latency.deadline import Fit, fit_deadline
from ..latency.ticks import ACT, Ticks, time_policies
from ..modeling_adaflow import AdaFlowPolicy
from ..processor_adaflow import make_adaflow_pre_post_processors
from ..reports.tables import format_table
from ..runtime.engine import has_int8_layers, start_engine
from ..settings.rules import encoder_kind
from .flags import add_output_flag, height_and_width, integer_list, parse_with_overrides, positive_integer


def run(parser: argparse.ArgumentParser, argv: list[str]) -> None:
    parser.add_argument("--policy.path", dest="path")
    parser.add_argument(
        "--deadline_ms", type=float, help="find the steps and precision that hold this at p99"
    )
    parser.add_argument(
        "--ticks", action="store_true", help="each policy's own defaults, on two 480 x 640 cameras"
    )
    parser.add_argument("--cameras", type=positive_integer, default=1, help="default: %(default)s")
    parser.add_argument("--image_shape", type=height_and_width, default=(96, 96), help="default: [96,96]")
    parser.add_argument("--action_dim", type=positive_integer, default=2, help="default: %(default)s")
    parser.add_argument(
        "--cases",
        nargs="+",
        choices=CASES,
        default=list(CASES),
        help="default: all; --ticks always has AdaFlow and ACT",
    )
    parser.add_argument("--batch_sizes", type=integer_list, default=[1, 10, 100], help="default: [1,10,100]")
    parser.add_argument("--seconds", type=float, default=12, help="for each timing; default: %(default)s")
    add_output_flag(parser, required=False)
    args, overrides = parse_with_overrides(parser, argv, "policy")
    if args.output_dir:
        require_new(args.output_dir)

    results: list[Ticks] | list[Measurement] | list[Fit]
    if args.ticks:
        results = _compare_ticks(args, overrides["policy"])
    else:
        config = _config(args, overrides["policy"])
        results = _compare(config, args) if args.deadline_ms is None else _fit_deadline(config, args)
    if args.output_dir:
        report = {"format_version": 1, "results": [asdict(result) for result in results]}
        with new_directory(args.output_dir) as folder:
            (folder / "bench.json").write_text(json.dumps(report, indent=1))


def _config(args: argparse.Namespace, overrides: list[str]) -> AdaFlowConfig:
    if args.path:
        config = load_config(args.path, overrides)
        if not isinstance(config, AdaFlowConfig):
            raise ValueError(
                f"{args.path} is a {config.type} policy. `lerobot-adaflow eval` times any policy."
            )
        return config
    papers = ["--backbone=unet", "--vision_backbone=resnet18", "--pretrained_backbone_weights=null"]
    config = draccus.parse(AdaFlowConfig, args=[*papers, *overrides])
    camera = PolicyFeature(FeatureType.VISUAL, (3, *args.image_shape))
    config.input_features = {OBS_STATE: PolicyFeature(FeatureType.STATE, (args.action_dim,))}
    config.input_features |= {f"{OBS_IMAGES}.camera{number}": camera for number in range(args.cameras)}
    config.output_features = {ACTION: PolicyFeature(FeatureType.ACTION, (args.action_dim,))}
    return config


def _compare_ticks(args: argparse.Namespace, overrides: list[str]) -> list[Ticks]:
    if args.path or args.deadline_ms is not None:
        raise ValueError("--ticks times new policies. For a checkpoint, use --deadline_ms without --ticks.")
    parsed = draccus.parse(AdaFlowConfig, args=overrides)
    names = [flag[2:].partition("=")[0] for flag in overrides if flag.startswith("--")]
    timed = time_policies({name: getattr(parsed, name) for name in names}, args.seconds, args.cases)
    act = next(row for row in timed if row.name == ACT)
    print(f"Whole ticks on {parsed.device}, with {torch.get_num_threads()} CPU threads:")
    rows = [
        {
            "name": row.name,
            "image": "{} x {}".format(*row.image_shape),
            "ticks a plan": str(row.ticks_a_plan),
            "plans": str(row.plans),
            "plan ms": f"{row.plan_ms:.1f}",
            "slowest ms": f"{row.slowest_ms:.1f}",
            "mean tick ms": f"{row.mean_ms:.1f}",
            "plan vs ACT": f"{act.plan_ms / row.plan_ms:.2f}x",
            "tick vs ACT": f"{act.mean_ms / row.mean_ms:.2f}x",
        }
        for row in timed
    ]
    print(format_table(rows))
    return timed


def _compare(config: AdaFlowConfig, args: argparse.Namespace) -> list[Measurement]:
    is_shared = encoder_kind(config.vision_backbone) == "resnet"
    if config.backbone != "unet" or (config.image_features and not is_shared):
        raise ValueError(
            "The comparison needs backbone=unet and a torchvision ResNet, which the diffusion policy "
            "shares. --deadline_ms times any AdaFlow checkpoint."
        )
    measurements = benchmark(config, args.cases, args.batch_sizes, args.seconds)
    if not measurements:
        raise ValueError("No case could run here; the reasons are above.")
    print(f"One chunk of {config.chunk_size} on {config.device}, with {torch.get_num_threads()} CPU threads:")
    medians = {row.name: row.latency.median_ms for row in measurements if row.batch_size == 1}
    print(format_table([_table_row(row, medians) for row in measurements]))
    for row in measurements:
        if row.error_against_eager is not None:
            print(f"The tuned path differs from eager by at most {row.error_against_eager:.1e}.")
    return measurements


def _table_row(row: Measurement, medians: dict[str, float]) -> dict[str, str]:
    median = row.latency.median_ms
    cells = {"name": row.name, "batch": str(row.batch_size), "runs": str(row.latency.samples)}
    cells |= {"median ms": f"{median:.1f}", "p99 ms": f"{row.latency.p99_ms:.1f}"}
    cells["MB, peak"] = "" if row.memory_mb is None else f"{row.memory_mb:.0f}, {row.peak_memory_mb:.0f}"
    for title, name, power in (
        ("vs DDIM-10", DDIM, 1),
        ("vs DDPM-100", DDPM, 1),
        ("over the floor", FLOOR, -1),
    ):
        if name in medians:
            cells[title] = f"{(medians[name] / median) ** power:.1f}x" if row.batch_size == 1 else ""
    return cells


def _fit_deadline(config: AdaFlowConfig, args: argparse.Namespace) -> list[Fit]:
    if not 0 < args.deadline_ms < math.inf:
        raise ValueError(f"--deadline_ms must be more than 0, got {args.deadline_ms}.")
    config.inference_precision = "fp32"
    if args.path:
        loaded = load_policy(config)
    else:
        loaded = LoadedPolicy(
            AdaFlowPolicy(config).to(config.device).eval(), *make_adaflow_pre_post_processors(config)
        )
        start_engine(loaded.policy.model)
    fits = [fit_deadline(loaded, args.deadline_ms, args.seconds)]
    model = loaded.policy.model
    if config.device == "cpu" and (has_int8_layers(model) or model.encoder.resnets()):
        if has_int8_layers(model):
            config.inference_precision = "int8"
        else:  # a ResNet has no int8, and gains from the engine alone
            config.use_onnx_runtime = True
        start_engine(model)
        fits.append(fit_deadline(loaded, args.deadline_ms, args.seconds))

    rows = [
        {
            "precision": fit.precision + (", ONNX Runtime" if fit.use_onnx_runtime else ""),
            "most steps": str(fit.num_inference_steps or "none"),
            "runs": str(fit.latency.samples),
            "p99 ms": f"{fit.latency.p99_ms:.1f}",
            "Hz, waiting for plans": f"{fit.control_hz:.0f}",
            "Hz, planning in the background": f"{fit.background_control_hz:.0f}",
        }
        for fit in fits
    ]
    print(format_table(rows))
    best = max(fits, key=lambda fit: fit.num_inference_steps)  # the first wins a tie
    if best.num_inference_steps:
        print(
            f"Use --policy.num_inference_steps={best.num_inference_steps} "
            f"--policy.inference_precision={best.precision}"
            + (" --policy.use_onnx_runtime=true" if best.use_onnx_runtime else "")
        )
    else:
        print(
            f"Even one step takes more than {args.deadline_ms:g} ms. Use a smaller network or smaller images."
        )
    return fits
