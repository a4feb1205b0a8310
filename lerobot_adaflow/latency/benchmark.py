"""One chunk: AdaFlow beside LeRobot's diffusion policy on the same U-Net and encoder, and beside ACT."""

import sys
import tempfile
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import psutil
import torch
from lerobot.configs import PreTrainedConfig
from lerobot.policies import ACTConfig, DiffusionConfig, PreTrainedPolicy, get_policy_class

from ..configuration_adaflow import AdaFlowConfig
from ..evaluation.timing import Latency, time_calls
from ..modeling_adaflow import AdaFlowPolicy
from ..networks.cameras import resized_shape
from ..processor_adaflow import make_adaflow_pre_post_processors
from ..runtime.engine import start_engine
from ..training.from_diffusion import CAMERA_FIELDS, UNET_FIELDS
from .isolation import run_alone

ONE_STEP, FLOOR = "AdaFlow, 1 step", "floor: read the fp32 weights once"
DDIM, DDPM = "diffusion, DDIM-10", "diffusion, DDPM-100"
CASES = ("adaflow", "int8", "onnx", "onnx_int8", "act", "ddim", "compiled", "ddpm")


@dataclass(frozen=True)
class Measurement:
    name: str
    latency: Latency
    batch_size: int = 1
    parameters: int | None = None
    peak_memory_mb: float | None = None  # loading included
    memory_mb: float | None = None  # while running
    error_against_eager: float | None = None  # the largest, in the velocity and sigma


def benchmark(
    config: AdaFlowConfig, cases: list[str], batch_sizes: list[int], seconds: float
) -> list[Measurement]:
    """Time each case on random weights, in a process of its own so that its memory is its own."""
    config = replace(
        config, solver="euler", pretrained_backbone_weights=None, diffusion_path=None, tasks=None
    )
    config.inference_precision = "fp32"
    if config.image_features:
        config.resize_shape = resized_shape(config, next(iter(config.image_features)))
    else:
        config.vision_backbone = "resnet18"  # unused, but the diffusion config checks it
    shared = {name: getattr(config, name) for name in ("input_features", "output_features", "device")}
    shared |= {"n_action_steps": config.n_action_steps, "pretrained_backbone_weights": None}
    network = {
        name: getattr(config, name) for name in (*UNET_FIELDS, *CAMERA_FIELDS, "resize_shape", "crop_ratio")
    }
    ddpm = DiffusionConfig(horizon=config.chunk_size, **shared, **network)
    ddim = replace(ddpm, noise_scheduler_type="DDIM", num_inference_steps=10)

    with tempfile.TemporaryDirectory() as folder:
        jobs: dict[str, list[Callable[[float], list[Measurement]]]] = {
            "adaflow": [partial(_adaflow, config, batch_sizes, False)],
            "int8": [partial(_adaflow, config, batch_sizes, True)],
            "onnx": [partial(_export, config, Path(folder), False), partial(_onnx, Path(folder), "")],
            "onnx_int8": [
                partial(_export, config, Path(folder), True),
                partial(_onnx, Path(folder), ", int8"),
            ],
            "act": [partial(_baseline, "ACT", ACTConfig(chunk_size=config.chunk_size, **shared))],
            "ddim": [partial(_baseline, DDIM, ddim)],
            "compiled": [partial(_baseline, f"{DDIM}, compile_model", replace(ddim, compile_model=True))],
            "ddpm": [partial(_baseline, DDPM, ddpm)],
        }
        measurements = []
        for case in cases:
            print(f"Timing {case}", file=sys.stderr)
            try:
                for job in jobs[case]:
                    measurements += run_alone(job, seconds)
            except Exception as error:  # a missing compiler or package shouldn't cost the other rows
                if case == "adaflow":
                    raise
                print(f"Left out {case}: {error}", file=sys.stderr)
    return measurements


def _build(config: PreTrainedConfig) -> PreTrainedPolicy:
    torch.manual_seed(0)
    return get_policy_class(config.type)(config).to(config.device).eval()


@torch.inference_mode()
def _time_chunks(policy: PreTrainedPolicy, seconds: float, rows: int = 1) -> Latency:
    config = policy.config
    size = (rows,) if isinstance(config, ACTConfig) else (rows, config.n_obs_steps)
    batch = {
        key: torch.rand(*size, *f.shape, device=config.device) for key, f in config.input_features.items()
    }
    return time_calls(lambda: policy.predict_action_chunk(batch).cpu(), seconds)


def _baseline(name: str, config: PreTrainedConfig, seconds: float) -> list[Measurement]:
    policy = _build(config)
    latency = _time_chunks(policy, seconds)
    return [Measurement(name, latency, 1, _count_parameters(policy), *_memory_mb(config.device))]


@torch.no_grad()
def _adaflow(config: AdaFlowConfig, batch_sizes: list[int], int8: bool, seconds: float) -> list[Measurement]:
    policy = _build(replace(config, num_inference_steps=1))
    parameters, suffix = _count_parameters(policy), ", int8" if int8 else ""
    difference = _start_engine(policy, "int8" if int8 else "fp32")
    first = Measurement(
        ONE_STEP + suffix, _time_chunks(policy, seconds), 1, parameters, *_memory_mb(config.device)
    )
    rows = [first if int8 else replace(first, error_against_eager=difference)]
    rows += [
        Measurement(first.name, _time_chunks(policy, seconds / 4, size), size)
        for size in batch_sizes
        if size > 1
    ]
    policy.config.num_inference_steps = most = config.num_inference_steps
    rows.append(Measurement(f"AdaFlow, worst case of {most}{suffix}", _time_chunks(policy, seconds / 2)))
    if not int8:
        weights = list(policy.parameters())
        rows.append(
            Measurement(FLOOR, time_calls(lambda: torch.stack([w.sum() for w in weights]).cpu(), seconds / 4))
        )
    return rows


def _export(config: AdaFlowConfig, folder: Path, int8: bool, seconds: float) -> list[Measurement]:
    from ..export.writer import export_policy

    config = replace(config, num_inference_steps=1, n_action_steps=1)
    config.device = "cpu"
    export_policy(_build(config), *make_adaflow_pre_post_processors(config), folder, int8)
    return []


def _onnx(folder: Path, suffix: str, seconds: float) -> list[Measurement]:
    from ..export.adaflow_onnx import OnnxPolicy

    policy = OnnxPolicy(folder, threads=torch.get_num_threads())
    latency = time_calls(lambda: policy.select_action(policy._blank_frame), seconds)
    return [Measurement(f"{ONE_STEP}, ONNX Runtime{suffix}", latency, 1, None, *_memory_mb("cpu"))]


def _start_engine(policy: AdaFlowPolicy, precision: str) -> float:
    """As loading a checkpoint does. Returns the largest change in the velocity and sigma."""
    history = {key: torch.rand_like(blank) for key, blank in policy.model.blank_history().items()}
    noise = torch.randn(1, *policy.model.chunk_shape, device=policy.config.device)

    def evaluate() -> tuple[torch.Tensor, torch.Tensor]:
        return policy.model.field(noise, noise.new_zeros(1), policy.model.encoder(history))

    eager = evaluate()
    policy.config.inference_precision = precision
    start_engine(policy.model)
    return max(float((a - b).abs().max()) for a, b in zip(eager, evaluate(), strict=True))


def _count_parameters(policy: PreTrainedPolicy) -> int:
    return sum(parameter.numel() for parameter in policy.parameters())


def _memory_mb(device: str) -> tuple[float, float]:
    """The peak so far, and the use now."""
    if device.startswith("cuda"):
        return torch.cuda.max_memory_allocated(device) / 1e6, torch.cuda.memory_allocated(device) / 1e6
    memory = psutil.Process().memory_info()
    if sys.platform == "win32":
        return memory.peak_wset / 1e6, memory.rss / 1e6
    import resource

    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e6, memory.rss / 1e6
