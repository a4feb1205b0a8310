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
_LOOK_ALIKES, _CLOSEST_SHARE, _LEAST_JUDGED = 6, 0.2, 8
_ANOTHER_TASK = 1e9
_SEEING_GAIN = 0.25  # docs/results/cameras.md has policies on both sides of it


@dataclass(frozen=True)
class View:
    episode: int
    frame: int
    picture: Tensor  # (C, H, W) from 0 to 1, as the encoder sees it
    attention: Tensor  # (H, W) from 0 to 1


@torch.no_grad()
def camera_dependence(model: FlowModel, frames: Frames, is_paused: Tensor) -> dict[str, dict[str, float]]:
    """What happens to the plan when one camera shows other episodes of the task, with nearly the same joints.

    `mean` and `top` are how far it moves, as a share of the plans' own spread. `gain` is the share of its
    error that the true picture removes. That counts only where the joints are closest, so that the pictures
    differ in the scene and hardly in the robot, and not in pauses, which a policy is taught to skip.
    """
    encoder, every = model.encoder, -(-len(frames.row) // _MOST_FRAMES)
    frames, is_paused = frames[::every], is_paused[::every].to(frames.cond.device)
    if not encoder.camera_keys or frames.episode.unique().numel() < 2:
        return {}
    distance, others = _look_alikes(model, frames)
    is_usable = distance.isfinite() & ~is_paused
    is_judged = is_usable.clone()
    if is_usable.any():
        is_judged &= distance <= distance[is_usable].quantile(_CLOSEST_SHARE)

    def one_step(cond: Tensor) -> Tensor:
        blocks = zip(frames.noise.split(256), cond.split(256), strict=True)
        return torch.cat([z + model.field(z, z.new_zeros(len(z)), c)[0] for z, c in blocks])

    def error(plans: Tensor) -> Tensor:
        return ((plans - frames.chunk).square().mean(dim=2).sqrt() * frames.valid)[is_judged].sum()

    plans, dependence = one_step(frames.cond), {}
    spread = plans.var(dim=0).mean().sqrt().clamp(min=1e-9)
    for key in encoder.camera_keys:
        swapped, columns, misled = frames.cond.clone(), encoder.columns(key), []
        for other in others.T:
            swapped[:, columns] = frames.cond[other][:, columns]
            misled.append(one_step(swapped))
        change = (misled[0] - plans).square().mean(dim=(1, 2)).sqrt() / spread
        dependence[key] = {"mean": change.mean().item(), "top": change.quantile(0.95).item()}
        if is_judged.sum() >= _LEAST_JUDGED:  # their mean is what the joints alone would plan
            blind = error(torch.stack(misled).mean(dim=0)).clamp(min=1e-9)
            dependence[key]["gain"] = (1 - error(plans) / blind).item()
    return dependence


def verdict(camera: str, dependence: dict[str, float]) -> str:
    if (gain := dependence.get("gain")) is None:
        return f"{camera}: too few frames of different episodes to tell whether the policy uses this camera."
    if gain >= _SEEING_GAIN:
        return f"{camera}: the policy sees. This picture removes {gain:.0%} of the error of the joints alone."
    return (
        f"{camera}: the policy hardly uses this camera. Its picture removes {max(gain, 0):.0%} of the error "
        f"of the joints alone, and {_SEEING_GAIN:.0%} would pass. If the task needs it, train for longer, "
        "and check that the objects are in view and in a new place in each demonstration."
    )


def _look_alikes(model: FlowModel, frames: Frames) -> tuple[Tensor, Tensor]:
    """Each frame's nearest by the joints, in other episodes of its task: their mean distance and rows."""
    encoder, cond = model.encoder, frames.cond
    joints = torch.cat([cond[:, :0], *(cond[:, encoder.columns(key)] for key in encoder.vector_keys)], dim=1)
    ties = torch.rand(len(cond), len(cond), generator=torch.Generator().manual_seed(0)).to(cond.device)
    distance = torch.cdist(joints, joints) + 1e-6 * ties
    if encoder.task_embedding is not None:
        task = cond[:, encoder.task_column]
        distance[task.unsqueeze(1) != task] = _ANOTHER_TASK
    distance[frames.episode.unsqueeze(1) == frames.episode] = torch.inf
    nearest = distance.topk(min(_LOOK_ALIKES, int(distance.isfinite().sum(dim=1).min())), largest=False)
    is_alone = nearest.values[:, -1] >= _ANOTHER_TASK
    return nearest.values.mean(dim=1).masked_fill(is_alone, torch.inf), nearest.indices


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
