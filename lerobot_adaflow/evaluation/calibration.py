"""Finding the eta for a mean NFE on a dataset, and checking sigma against the real error there."""

import json
import math
import shutil
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
from lerobot.configs.train import TrainPipelineConfig
from lerobot.datasets import LeRobotDataset, make_train_eval_datasets, resolve_delta_timestamps
from lerobot.datasets.storage import load_dataset_metadata
from torch import Tensor
from torch.utils.data import DataLoader, Subset
from tqdm import tqdm

from ..batch_checks import action_targets, observation_history
from ..flow import solve_adaptive
from ..flow.objective import chunk_squared_error
from ..networks import FlowModel
from .checkpoints import LoadedPolicy

_BATCH_SIZE = 32
_SOLVER_ROWS = 512
_BISECTIONS = 30
_NFE_TOLERANCE = 0.002
_SIGMA_BINS = 5


@dataclass(frozen=True)
class Frames:
    """Encoded frames of a dataset, a row each. The noise is fixed, so NFE depends on eta alone."""

    episode: Tensor
    cond: Tensor
    noise: Tensor
    sigma: Tensor  # at t = 0
    error: Tensor  # of the velocity at t = 0, over the chunk: what sigma predicts

    def __getitem__(self, rows: Tensor) -> "Frames":
        return Frames(**{name: values[rows] for name, values in vars(self).items()})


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
def encode_frames(
    loaded: LoadedPolicy, repo_id: str, root: Path | None, episodes: list[int] | None, max_frames: int
) -> Frames:
    """Encode up to `max_frames` frames, spread evenly over the episodes."""
    config, model = loaded.policy.config, loaded.policy.model
    meta = load_dataset_metadata(repo_id, root=root)
    if unknown := [episode for episode in episodes or [] if not 0 <= episode < meta.total_episodes]:
        raise ValueError(f"The dataset has episodes 0 to {meta.total_episodes - 1}, and not {unknown}.")
    renamed = next((step.rename_map for step in loaded.preprocessor.steps if hasattr(step, "rename_map")), {})
    dataset = LeRobotDataset(
        repo_id, root, episodes, delta_timestamps=resolve_delta_timestamps(config, meta, renamed)
    )
    chosen = np.linspace(0, len(dataset) - 1, min(max_frames, len(dataset))).astype(int).tolist()

    generator = torch.Generator().manual_seed(0)
    parts = []
    for raw in tqdm(DataLoader(Subset(dataset, chosen), _BATCH_SIZE), desc="Encoding", unit="batch"):
        batch = loaded.preprocessor(raw)
        history = observation_history(batch, config, config.n_obs_steps)
        actions, valid = action_targets(batch, model.chunk_shape)
        cond = model.encoder(history)
        noise = torch.randn(actions.shape, generator=generator).to(cond.device)
        velocity, sigma = model.field(noise, noise.new_zeros(len(noise)), cond)
        residual = model.action_frame.to_flow(actions, history) - noise - velocity
        error = chunk_squared_error(residual, valid).sqrt()
        parts.append((raw["episode_index"].to(cond.device), cond, noise, sigma, error))
    return Frames(*map(torch.cat, zip(*parts, strict=True)))


@torch.no_grad()
def mean_nfe(model: FlowModel, frames: Frames, eta: float) -> float:
    unsure = frames[frames.sigma > eta]  # the rest take one step
    extra = sum(
        int((solve_adaptive(model.field, noise, cond, eta, model.config.num_inference_steps).nfe - 1).sum())
        for noise, cond in zip(unsure.noise.split(_SOLVER_ROWS), unsure.cond.split(_SOLVER_ROWS), strict=True)
        if len(noise)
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
    config.update(
        solver="adaptive", eta=report["eta"], target_nfe=report["target_nfe"], num_inference_steps=max_steps
    )
    (folder / "config.json").write_text(json.dumps(config, indent=4), encoding="utf-8")
    (folder / "calibration.json").write_text(json.dumps({"format_version": 1, **report}, indent=1))


def _rms(values: Tensor) -> float:
    return float(values.square().mean().sqrt())
