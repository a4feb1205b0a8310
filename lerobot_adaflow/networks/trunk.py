"""The first stages of a timm image network. They never train, so their output can be stored."""

import hashlib
from pathlib import Path
from typing import Any, Self

import torch
from torch import Tensor, nn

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
        """`source` is a Hub id, a timm name or a folder. A checkpoint needs only its `architecture`."""
        super().__init__()
        self.stages = _stages(source, architecture, download_weights)
        made_for = self.stages.pretrained_cfg
        self.architecture: str = made_for["architecture"]
        self.channels: int = self.stages.feature_info.channels()[-1]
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


def _stages(source: str, architecture: str | None, download_weights: bool) -> Any:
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
        with torch.random.fork_rng([]):  # the policy's own weights start the same whatever the trunk
            with torch.device("meta"):
                whole: Any = timm.create_model(name, features_only=True)
            reductions = whole.feature_info.reduction()
            if STRIDE not in reductions:
                raise RuntimeError(f"its stages shrink a picture by {reductions}, and none by {STRIDE}")
            stage = whole.feature_info.out_indices[reductions.index(STRIDE)]
            stages = timm.create_model(name, download_weights, features_only=True, out_indices=(stage,))
    except (OSError, ValueError, RuntimeError) as error:
        raise _explained(source, is_folder, error) from error
    if getattr(getattr(stages, "output_fmt", None), "value", "NCHW") != "NCHW":
        raise _explained(source, is_folder, RuntimeError("it is not convolutional"))
    return stages


def _explained(source: str, is_folder: bool, error: Exception) -> Exception:
    if isinstance(error, OSError) and not is_folder and not source.startswith((".", "/", "~")):
        repo = source if "/" in source else f"timm/{source}"
        return ConnectionError(
            f"Could not get the camera encoder's weights, {repo}, from the Hub or its cache. On a machine "
            f"that is online, run `hf download {repo} --local-dir backbone`, copy that folder here, and "
            "pass --policy.vision_backbone=backbone. With no download: --policy.vision_backbone=compact."
        )
    return ValueError(
        f"vision_backbone={source} cannot be used: {error}. Give a convolutional timm model, as a Hub id "
        "such as timm/resnet18.a1_in1k or a folder with its config.json and model.safetensors, or compact."
    )
