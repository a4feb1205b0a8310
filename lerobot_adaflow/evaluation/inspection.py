"""Where a dataset's demonstrations disagree: sigma and NFE along each episode."""

import numpy as np
import pandas as pd
import torch
from lerobot.utils.constants import ACTION
from torch import Tensor
from tqdm import tqdm

from ..configuration_adaflow import AdaFlowConfig
from ..data.recording import Recording
from ..flow import interpolate
from ..flow.objective import chunk_squared_error
from ..flow.solver import solve
from ..modeling_adaflow import AdaFlowPolicy
from ..networks import FlowModel
from ..training.losses import latest_time
from ..training.pauses import pauses_in
from .frames import Frames
from .verdict import plan_errors


@torch.no_grad()
def trace(policy: AdaFlowPolicy, frames: Frames, draws: int) -> pd.DataFrame:
    """A row for each frame: its sigma, its NFE, and sigma over the whole flow, predicted and sampled."""
    torch.manual_seed(0)
    model, parts = policy.model, []
    for block in tqdm(frames.blocks(), desc="Sampling", unit="block"):
        nfe = solve(model.field_with_forks, block.noise, block.cond, model.step_rule()).nfe
        predicted, sampled = _over_the_flow(model, block, draws)
        columns = {"row": block.row, "episode": block.episode, "frame": block.frame, "sigma": block.sigma}
        columns |= {"nfe": nfe, "flow_sigma": predicted, "monte_carlo_sigma": sampled}
        columns["error"] = plan_errors(model, block)
        if model.sees_forks:
            _, spreads = model.field_with_forks(block.noise, torch.zeros_like(block.sigma), block.cond)
            columns["fork"] = spreads[:, 1]
        parts.append(pd.DataFrame({name: values.cpu().numpy() for name, values in columns.items()}))
    return pd.concat(parts, ignore_index=True)


def mark_frames(config: AdaFlowConfig, recording: Recording) -> pd.DataFrame:
    """For each of the dataset's rows in use, what training would make of it, and whether it has."""
    known = None if config.trained_episodes is None else set(config.trained_episodes.split())
    unseen = [
        n for n, digest in recording.digests(ACTION).items() if known is not None and digest not in known
    ]
    marks = {
        "pause": pauses_in(recording).ticks_left > 0,
        "unseen": np.isin(recording.dataset_episode, unseen),
        "learned": True,
    }
    every = np.union1d(recording.index, recording.left_out)
    return pd.DataFrame(marks, recording.index).reindex(every, fill_value=False).reset_index(names="index")


def _over_the_flow(model: FlowModel, frames: Frames, draws: int) -> tuple[Tensor, Tensor]:
    """The root of the head's mean sigma^2 over t, and of the paper's Monte-Carlo estimate of the same."""
    predicted, sampled = torch.zeros_like(frames.sigma), torch.zeros_like(frames.sigma)
    for draw in range(draws):
        t = (draw + torch.rand_like(frames.sigma)) / draws * latest_time(model)
        x_t, target = interpolate(torch.randn_like(frames.chunk), frames.chunk, t)
        velocity, sigma = model.field(x_t, t, frames.cond)
        predicted += sigma.square() / draws
        sampled += chunk_squared_error(target - velocity, frames.valid) / draws
    return predicted.sqrt(), sampled.sqrt()
