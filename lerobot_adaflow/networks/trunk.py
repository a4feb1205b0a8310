"""The slim trunk, or the first stages of a timm network. It never trains, so its output can be stored."""

import hashlib
from pathlib import Path
from typing import Any, Self

import torch
from safetensors.torch import load_file
from torch import Tensor, nn

from . import slim
from .blocks import run_tuned

# Pixels a cell. Later stages cost as much again, and blur positions.
STRIDE = 8
# What the Hub holds under a name can change, and a run must repeat.
REVISIONS = {"timm/resnet18.a1_in1k": "491b427b45c94c7fb0e78b5474cc919aff584bbf"}


class Trunk(nn.Module):
    """(N, C, H, W) pictures from 0 to 1 -> (N, H / 8, W / 8, channels) features."""

    mean: Tensor
    std: Tensor

    def __init__(self, source: str, architecture: str | None, download_weights: bool) -> None:
        """`source` is `slim`, a Hub id, a timm name or a folder. A checkpoint needs only `architecture`."""
        super().__init__()
        with torch.random.fork_rng([]):  # the policy's own weights start the same whatever the trunk
            self.stages, made_for = (
                _slim() if source == "slim" else _timm(source, architecture, download_weights)
            )
        self.architecture: str = made_for["architecture"]
        self.channels: int = made_for["channels"]
        for name in ("mean", "std"):
            self.register_buffer(name, torch.tensor(made_for[name]).view(3, 1, 1))
        # As buffers, the weights are out of reach of the optimiser, of EMA and of `requires_grad_`.
        for module in self.stages.modules():
            for name, weight in list(module.named_parameters(recurse=False)):
                delattr(module, name)
                module.register_buffer(name, weight.detach())
        self._digest: str | None = None
        self.eval()

    def train(self, mode: bool = True) -> Self:
        return super().train(False)

    def forward(self, pictures: Tensor) -> Tensor:
        inputs = ((pictures - self.mean) / self.std).to(self.mean.dtype)
        stages = run_tuned(self.stages, inputs.contiguous(memory_format=torch.channels_last))
        return (stages if isinstance(stages, Tensor) else stages[-1]).permute(0, 2, 3, 1)

    def fingerprint(self) -> str:
        """It differs for any other weights."""
        if self._digest is None:
            digest = hashlib.sha256(self.architecture.encode())
            for value in self.state_dict().values():
                digest.update(value.float().cpu().contiguous().numpy().tobytes())
            self._digest = digest.hexdigest()
        return self._digest

    def _load_from_state_dict(self, *args: Any, **kwargs: Any) -> None:
        self._digest = None
        super()._load_from_state_dict(*args, **kwargs)


def _slim() -> tuple[Any, dict[str, Any]]:
    stages = slim.SlimStages()
    stages.load_state_dict(load_file(slim.WEIGHTS))
    return stages, {"architecture": "slim", "channels": slim.CHANNELS, "mean": slim.MEAN, "std": slim.STD}


def _timm(source: str, architecture: str | None, download_weights: bool) -> tuple[Any, dict[str, Any]]:
    import timm  # it takes seconds

    is_folder = Path(source).expanduser().is_dir()
    name = (
        f"local-dir:{Path(source).expanduser()}"
        if is_folder
        else f"hf-hub:{source}@{REVISIONS.get(source, 'main')}"
        if "/" in source
        else source
    )
    if architecture and not download_weights:
        name = architecture
    try:
        with torch.device("meta"):
            whole: Any = timm.create_model(name, features_only=True)
        reductions = whole.feature_info.reduction()
        if STRIDE not in reductions:
            raise RuntimeError(f"its stages shrink a picture by {reductions}, and none by {STRIDE}")
        stage = whole.feature_info.out_indices[reductions.index(STRIDE)]
        stages: Any = timm.create_model(name, download_weights, features_only=True, out_indices=(stage,))
    except (OSError, ValueError, RuntimeError) as error:
        raise _explained(source, is_folder, error) from error
    if getattr(getattr(stages, "output_fmt", None), "value", "NCHW") != "NCHW":
        raise _explained(source, is_folder, RuntimeError("it is not convolutional"))
    return stages, stages.pretrained_cfg | {"channels": stages.feature_info.channels()[-1]}


def _explained(source: str, is_folder: bool, error: Exception) -> Exception:
    if isinstance(error, OSError) and not is_folder and not source.startswith((".", "/", "~")):
        repo = source if "/" in source else f"timm/{source}"
        return ConnectionError(
            f"Could not get the camera encoder's weights, {repo}, from the Hub or its cache. On a machine "
            f"that is online, run `hf download {repo} --local-dir backbone`, copy that folder here, and "
            "pass --policy.vision_backbone=backbone. The default needs no download."
        )
    return ValueError(
        f"vision_backbone={source} cannot be used: {error}. Leave it out, or give a convolutional timm "
        "model: a Hub id such as timm/resnet18.a1_in1k, or a folder with its config.json and weights."
    )
