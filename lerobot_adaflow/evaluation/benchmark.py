"""One chunk at batch 1: AdaFlow beside LeRobot's diffusion policy, on the same U-Net and encoder."""

import multiprocessing
import sys
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, replace

import torch
from lerobot.configs import PreTrainedConfig
from lerobot.policies import DiffusionConfig, get_policy_class

from ..configuration_adaflow import AdaFlowConfig
from ..modeling_adaflow import AdaFlowPolicy
from ..runtime import tuned_kernels
from .timing import Latency, time_calls

ONE_STEP, DDIM, DDPM = "AdaFlow, 1 step", "diffusion, DDIM-10", "diffusion, DDPM-100"
_SHARED_FIELDS = (
    *("input_features", "output_features", "device", "n_obs_steps"),
    *("down_dims", "kernel_size", "n_groups", "diffusion_step_embed_dim", "use_film_scale_modulation"),
    *("vision_backbone", "use_group_norm", "spatial_softmax_num_keypoints"),
    *("resize_shape", "crop_ratio", "crop_shape"),
)


@dataclass(frozen=True)
class Measurement:
    name: str
    latency: Latency
    peak_memory_mb: float | None
    parameters: int
    error_against_eager: float | None  # the largest, in the velocity and sigma


def benchmark(config: AdaFlowConfig, seconds: float) -> list[Measurement]:
    """Time each case on random weights, in a process of its own so that its peak memory is its own."""
    config = replace(config, solver="euler", pretrained_backbone_weights=None)
    diffusion = DiffusionConfig(
        horizon=config.chunk_size,
        n_action_steps=config.n_action_steps,
        pretrained_backbone_weights=None,
        **{name: getattr(config, name) for name in _SHARED_FIELDS},
    )
    cases = {
        ONE_STEP: replace(config, num_inference_steps=1),
        f"AdaFlow, worst case of {config.num_inference_steps}": config,
        DDIM: replace(diffusion, noise_scheduler_type="DDIM", num_inference_steps=10),
        DDPM: diffusion,
    }
    measurements = []
    for name, case in cases.items():
        print(f"Timing {name}", file=sys.stderr)
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
            measurements.append(process.submit(_measure, name, case, seconds).result())
    return measurements


@torch.no_grad()
def _measure(name: str, config: PreTrainedConfig, seconds: float) -> Measurement:
    torch.manual_seed(0)
    policy = get_policy_class(config.type)(config).to(config.device).eval()
    batch = {
        key: torch.rand(1, config.n_obs_steps, *feature.shape, device=config.device)
        for key, feature in config.input_features.items()
    }
    with torch.inference_mode():
        latency = time_calls(lambda: policy.predict_action_chunk(batch).cpu(), seconds)
    memory = _peak_memory_mb(torch.device(config.device))
    error = _error_against_eager(policy, batch) if isinstance(policy, AdaFlowPolicy) else None
    return Measurement(name, latency, memory, sum(p.numel() for p in policy.parameters()), error)


def _error_against_eager(policy: AdaFlowPolicy, batch: dict[str, torch.Tensor]) -> float:
    cond = policy.model.encoder(batch)
    inputs = (torch.randn(1, *policy.model.chunk_shape, device=cond.device), cond.new_zeros(1), cond)
    eager = policy.model.field(*inputs)
    with tuned_kernels(policy, cond):
        tuned = policy.model.field(*inputs)
    return max(float((a - b).abs().max()) for a, b in zip(eager, tuned, strict=True))


def _peak_memory_mb(device: torch.device) -> float | None:
    if device.type == "cuda":
        return torch.cuda.max_memory_allocated(device) / 1e6
    if sys.platform == "win32":
        return None
    import resource

    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e6
