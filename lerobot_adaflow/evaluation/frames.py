"""A dataset's frames as a policy sees them, for calibration and inspection."""

import math
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from lerobot.datasets import LeRobotDataset, resolve_delta_timestamps
from lerobot.datasets.storage import load_dataset_metadata
from torch import Tensor
from torch.utils.data import DataLoader, Subset
from tqdm import tqdm

from ..checks.batch import action_targets, observation_history, read_if_finite
from ..checks.features import check_same_joints
from ..checks.files import check_dataset_files
from ..checks.robot import check_rate
from ..flow.objective import chunk_squared_error
from .checkpoints import LoadedPolicy

SOLVER_ROWS = 512
_BATCH_SIZE = 32


@dataclass(frozen=True)
class Frames:
    """Encoded frames, a row each. The noise is fixed, so NFE depends on eta alone."""

    row: Tensor  # in the dataset
    episode: Tensor
    frame: Tensor  # in the episode
    cond: Tensor
    chunk: Tensor  # the demonstrated one, in the flow's units
    valid: Tensor
    noise: Tensor
    sigma: Tensor  # at t = 0
    error: Tensor  # of the velocity at t = 0, over the chunk: what sigma predicts

    def __getitem__(self, rows: Tensor | slice) -> "Frames":
        return Frames(**{name: values[rows] for name, values in vars(self).items()})

    def blocks(self) -> list["Frames"]:
        return [self[start : start + SOLVER_ROWS] for start in range(0, len(self.row), SOLVER_ROWS)]


def rename_map_of(loaded: LoadedPolicy) -> dict[str, str]:
    return next((step.rename_map for step in loaded.preprocessor.steps if hasattr(step, "rename_map")), {})


def open_dataset(
    loaded: LoadedPolicy, repo_id: str, root: Path | None, episodes: list[int] | None
) -> LeRobotDataset:
    """The dataset with the history and chunks that this policy trains on."""
    check_dataset_files(repo_id, root, needs_all=episodes is None)
    meta = load_dataset_metadata(repo_id, root=root)
    check_rate(loaded.policy.config.fps, meta.fps, "this dataset", "Use a dataset at the policy's rate.")
    if unknown := [episode for episode in episodes or [] if not 0 <= episode < meta.total_episodes]:
        raise ValueError(f"The dataset has episodes 0 to {meta.total_episodes - 1}, and not {unknown}.")
    renamed = rename_map_of(loaded)
    features = {renamed.get(key, key): feature for key, feature in meta.features.items()}
    config = loaded.policy.config
    trained = config.output_features | config.input_features
    for key in (*config.output_features, *config.vector_features):
        check_same_joints(key, config.joint_names(key), math.prod(trained[key].shape), features)
    windows = resolve_delta_timestamps(config, meta, renamed)
    return LeRobotDataset(repo_id, root, episodes, delta_timestamps=windows)


@torch.no_grad()
def encode_frames(
    loaded: LoadedPolicy, dataset: LeRobotDataset, max_frames: int, favoured: np.ndarray | None = None
) -> Frames:
    """Encode up to `max_frames` frames, spread evenly. The mask `favoured` gets half of them or more."""
    config, model = loaded.policy.config, loaded.policy.model
    is_first = np.zeros(len(dataset), bool) if favoured is None else favoured
    first = _evenly(np.flatnonzero(is_first), max(max_frames // 2, int(max_frames * is_first.mean())))
    chosen = torch.from_numpy(np.union1d(first, _evenly(np.flatnonzero(~is_first), max_frames - len(first))))
    loader = DataLoader(Subset(dataset, chosen.tolist()), _BATCH_SIZE)

    generator = torch.Generator().manual_seed(0)
    parts = []
    for raw, rows in zip(tqdm(loader, desc="Encoding", unit="batch"), chosen.split(_BATCH_SIZE), strict=True):
        batch = loaded.preprocessor(raw)
        history = observation_history(batch, config, config.n_obs_steps)
        actions, valid = action_targets(batch, model.chunk_shape)
        read_if_finite(history | {"action": actions})
        cond, chunk = model.encoder(history), model.action_frame.to_flow(actions, history)
        noise = torch.randn(actions.shape, generator=generator).to(cond.device)
        velocity, sigma = model.field(noise, noise.new_zeros(len(noise)), cond)
        error = chunk_squared_error(chunk - noise - velocity, valid).sqrt()
        places = [index.to(cond.device) for index in (rows, raw["episode_index"], raw["frame_index"])]
        parts.append((*places, cond, chunk, valid, noise, sigma, error))
    return Frames(*map(torch.cat, zip(*parts, strict=True)))


def _evenly(rows: np.ndarray, most: int) -> np.ndarray:
    return rows[np.linspace(0, len(rows) - 1, min(most, len(rows))).astype(int)]
