"""Does a policy use its cameras? How much its plan depends on each, and where each encoder looks."""

from dataclasses import dataclass

import torch
import torch.nn.functional as F
from lerobot.datasets import LeRobotDataset
from torch import Tensor
from torch.utils.data import default_collate
from torchvision.transforms.functional import center_crop, resize

from ..checks.batch import observation_history
from ..networks import FlowModel
from ..networks.cameras import cropped_shape, resized_shape
from .checkpoints import LoadedPolicy
from .frames import Frames

_MOST_FRAMES = 2000
_VIEWS = 4


@dataclass(frozen=True)
class View:
    episode: int
    frame: int
    picture: Tensor  # (C, H, W) from 0 to 1, as the encoder sees it
    attention: Tensor  # (H, W) from 0 to 1


@torch.no_grad()
def camera_dependence(model: FlowModel, frames: Frames) -> dict[str, dict[str, float]]:
    """How far the plan moves when one camera shows another episode, as a share of the plans' own spread.

    The other frame is the one with the nearest joints, so it differs in the scene and hardly in the robot.
    Most moments need no picture, so the top twentieth says more than the mean.
    """
    encoder = model.encoder
    frames = frames[:: -(-len(frames.row) // _MOST_FRAMES)]
    if not encoder.camera_keys or frames.episode.unique().numel() < 2:
        return {}
    joints = torch.cat(
        [frames.cond[:, :0], *(frames.cond[:, encoder.columns(k)] for k in encoder.vector_keys)], 1
    )
    distance = torch.cdist(joints, joints) + 1e-6 * torch.rand(len(joints), len(joints), device=joints.device)
    other = distance.masked_fill(frames.episode.unsqueeze(1) == frames.episode, torch.inf).argmin(dim=1)

    def one_step(cond: Tensor) -> Tensor:
        blocks = zip(frames.noise.split(256), cond.split(256), strict=True)
        return torch.cat([z + model.field(z, z.new_zeros(len(z)), c)[0] for z, c in blocks]).flatten(1)

    plans, dependence = one_step(frames.cond), {}
    spread = plans.var(dim=0).mean().sqrt().clamp(min=1e-9)
    for key in encoder.camera_keys:
        swapped, columns = frames.cond.clone(), encoder.columns(key)
        swapped[:, columns] = frames.cond[other][:, columns]
        change = (one_step(swapped) - plans).square().mean(dim=1).sqrt() / spread
        dependence[key] = {"mean": change.mean().item(), "top": change.quantile(0.95).item()}
    return dependence


@torch.no_grad()
def views(loaded: LoadedPolicy, dataset: LeRobotDataset, frames: Frames) -> dict[str, list[View]]:
    """For each camera, the start and the middle of a few episodes."""
    config, encoder = loaded.policy.config, loaded.policy.model.encoder
    if not encoder.camera_keys:
        return {}
    episodes = [frames.row[frames.episode == number] for number in frames.episode.unique()[:_VIEWS]]
    rows = [int(own[share * len(own) // 2]) for share in (0, 1) for own in episodes]
    raw = default_collate([dataset[row] for row in rows])
    places = list(zip(raw["episode_index"].tolist(), raw["frame_index"].tolist(), strict=True))
    history, seen = observation_history(loaded.preprocessor(raw), config, config.n_obs_steps), {}
    for key in encoder.camera_keys:
        pictures, crop = history[key][:, -1], cropped_shape(config, key)
        maps = encoder.camera(key).attention(pictures).amax(dim=1, keepdim=True)
        maps = F.interpolate(maps, crop, mode="bilinear")[:, 0].cpu()  # on one scale: a flat map stays dark
        pictures = center_crop(resize(pictures.cpu(), list(resized_shape(config, key))), list(crop))
        pictures = (pictures - pictures.min()) / (pictures.max() - pictures.min()).clamp(min=1e-9)
        seen[key] = [View(*place, *both) for place, *both in zip(places, pictures, maps.sqrt(), strict=True)]
    return seen
