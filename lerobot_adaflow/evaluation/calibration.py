"""Finding the eta for a mean NFE on a dataset, and checking sigma against the real error there."""

import json
import math
import shutil
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd
import torch
from lerobot.configs.train import TrainPipelineConfig
from lerobot.datasets import make_train_eval_datasets
from torch import Tensor

from ..flow import solve_adaptive
from ..networks import FlowModel
from .frames import Frames

_BISECTIONS = 30
_NFE_TOLERANCE = 0.002
_SIGMA_BINS = 5


def held_out_episodes(checkpoint: Path, repo_id: str, root: Path | None) -> list[int]:
    """The episodes that the checkpoint's run left out, if it trained on this dataset."""
    if not (checkpoint / "train_config.json").is_file():
        return []
    run = TrainPipelineConfig.from_pretrained(checkpoint)
    if run.dataset.repo_id != repo_id:
        return []
    run.dataset = replace(run.dataset, root=None if root is None else str(root), streaming=False)
    trained_on, _ = make_train_eval_datasets(run)
    if trained_on.episodes is None:
        return []
    return sorted(set(range(trained_on.meta.total_episodes)) - set(trained_on.episodes))


@torch.no_grad()
def mean_nfe(model: FlowModel, frames: Frames, eta: float) -> float:
    unsure = frames[frames.sigma > eta]  # the rest take one step
    extra = sum(
        int((solve_adaptive(model.field, b.noise, b.cond, eta, model.config.max_steps).nfe - 1).sum())
        for b in unsure.blocks()
    )
    return 1 + extra / len(frames.sigma)


def find_eta(model: FlowModel, frames: Frames, target_nfe: float) -> float:
    """Bisect on a log scale, down from the eta at which every frame takes one step."""
    high = float(frames.sigma.max())
    low = high * 1e-5
    eta = float(frames.sigma.median())
    for _ in range(_BISECTIONS):
        excess = mean_nfe(model, frames, eta) - target_nfe
        if abs(excess) <= _NFE_TOLERANCE:
            return eta
        low, high = (eta, high) if excess > 0 else (low, eta)
        eta = math.sqrt(low * high)
    return high


def calibrate(model: FlowModel, frames: Frames, target_nfe: float) -> dict[str, Any]:
    """The eta for `target_nfe`, how well such a fit carries to other episodes, and how good sigma is."""
    eta = find_eta(model, frames, target_nfe)
    episodes = frames.episode.unique()
    in_fit = torch.isin(frames.episode, episodes[::2])
    nfe_elsewhere = None
    if len(episodes) > 1:
        nfe_elsewhere = mean_nfe(model, frames[~in_fit], find_eta(model, frames[in_fit], target_nfe))

    ranks = pd.DataFrame({"sigma": frames.sigma.tolist(), "error": frames.error.tolist()})
    correlation = ranks.corr(method="spearman").iloc[0, 1]
    return {
        "target_nfe": target_nfe,
        "eta": eta,
        "mean_nfe": mean_nfe(model, frames, eta),
        "mean_nfe_on_other_episodes": nfe_elsewhere,
        "frames": len(frames.sigma),
        "episodes": episodes.tolist(),
        "sigma_error_rank_correlation": None if math.isnan(correlation) else float(correlation),
        "error_over_sigma": _rms(frames.error) / _rms(frames.sigma),
        "sigma_bins": [
            {"sigma": _rms(frames.sigma[rows]), "error": _rms(frames.error[rows])}
            for rows in frames.sigma.argsort().chunk(_SIGMA_BINS)
        ],
    }


def write_calibrated(checkpoint: Path, folder: Path, report: dict[str, Any], max_steps: int) -> None:
    """Copy the checkpoint into `folder` with the new solver settings. The weights don't change."""
    for path in checkpoint.iterdir():
        if path.is_file():
            shutil.copyfile(path, folder / path.name)
    config = json.loads((folder / "config.json").read_text(encoding="utf-8"))
    config.update(solver="adaptive", eta=report["eta"], num_inference_steps=max_steps)
    (folder / "config.json").write_text(json.dumps(config, indent=4), encoding="utf-8")
    (folder / "calibration.json").write_text(json.dumps({"format_version": 1, **report}, indent=1))


def _rms(values: Tensor) -> float:
    return float(values.square().mean().sqrt())
