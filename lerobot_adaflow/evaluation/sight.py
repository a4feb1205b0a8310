"""Where each camera's encoder looks."""

from dataclasses import dataclass

import torch
import torch.nn.functional as F
from lerobot.datasets import LeRobotDataset
from torch import Tensor
from torch.utils.data import default_collate
from torchvision.transforms.functional import center_crop, resize

from ..checks.batch import observation_history
from ..networks.cameras import cropped_shape, resized_shape
from .checkpoints import LoadedPolicy
from .frames import Frames

_VIEWS = 4


@dataclass(frozen=True)
class View:
    episode: int
    frame: int
    picture: Tensor  # (C, H, W) from 0 to 1, as the encoder sees it
    attention: Tensor  # (H, W) from 0 to 1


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
        maps = encoder.attention(key, history).amax(dim=1, keepdim=True)
        maps = F.interpolate(maps, crop, mode="bilinear")[:, 0].cpu()  # on one scale: a flat map stays dark
        pictures = center_crop(resize(pictures.cpu(), list(resized_shape(config, key))), list(crop))
        pictures = (pictures - pictures.min()) / (pictures.max() - pictures.min()).clamp(min=1e-9)
        seen[key] = [View(*place, *both) for place, *both in zip(places, pictures, maps.sqrt(), strict=True)]
    return seen
