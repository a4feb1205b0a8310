"""What episodes that a policy has not trained on say of it: whether it sees."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import torch
from scipy.stats import t as student
from torch import Tensor

from ..networks import FlowModel
from .frames import Frames

ALL_CAMERAS = "all cameras"
SEES, BLIND, UNSURE = "sees", "hardly uses", "cannot tell"
_MOST_FRAMES = 2000
_LOOK_ALIKES, _RIDGE = 12, 0.05
# Most of a task, such as carrying to a fixed place, needs no sight.
_TELLING_SHARE = 1 / 3
_ANOTHER_TASK = 1e9
LEAST_EPISODES = 3
# Among fewer episodes of a task, none has the arm in the same place, so a picture of it passes for sight.
_LEAST_COMPARED = 10
# Most of the error is the demonstrator's own unevenness, so a policy that works gains only a part of it.
_LEAST_GAIN = 0.04


@dataclass(frozen=True)
class Ratio:
    """With a 95% interval over the episodes."""

    value: float
    low: float
    high: float


@dataclass(frozen=True)
class _LookAlikes:
    """For each frame, some of other episodes."""

    rows: Tensor  # (N, K), the nearest first
    weights: Tensor  # (N, K), which add up to 1
    distance: Tensor  # their mean; infinite if its task has too few


@dataclass(frozen=True)
class Verdict:
    episodes: list[int]  # that it rests on
    cameras: dict[str, dict[str, float]]

    def sight(self, camera: str) -> str:
        low, high = (self.cameras.get(camera, {}).get(f"gain_{end}", np.nan) for end in ("low", "high"))
        return SEES if low > _LEAST_GAIN else BLIND if high < _LEAST_GAIN else UNSURE

    def of_camera(self, camera: str) -> str:
        if "gain" not in (own := self.cameras.get(camera, {})):
            return (
                f"{camera}: cannot tell whether the policy uses it. That takes {_LEAST_COMPARED} episodes of "
                f"a task, and {LEAST_EPISODES} that it has not trained on."
            )
        opening = {SEES: "the policy sees", BLIND: "the policy hardly uses it", UNSURE: "cannot tell"}
        return (
            f"{camera}: {opening[self.sight(camera)]}. It removes {own['gain']:.0%} ({own['gain_low']:.0%} "
            f"to {own['gain_high']:.0%}) of the error, where it counts most."
        )

    @property
    def basis(self) -> str:
        if len(self.episodes) < LEAST_EPISODES:
            return (
                f"Fewer than {LEAST_EPISODES} of these episodes are surely new to the policy, so it is not "
                "judged: on the others it could be going by memory. Record a few more, and inspect those."
            )
        return f"Judged on episodes {self.episodes}, which these weights have not trained on."

    @property
    def advice(self) -> str:
        if not self.cameras or any(self.sight(camera) != BLIND for camera in self.cameras):
            return ""
        return (
            "If the task needs a camera, move it so that the objects are in plain view, and put them in a "
            "new place in each demonstration."
        )


@torch.no_grad()
def plan_errors(model: FlowModel, frames: Frames) -> Tensor:
    """For each frame, how far one step's plan leads from where the demonstration went."""
    return _miss(_one_step(model, frames, frames.cond), frames)


@torch.no_grad()
def judge(model: FlowModel, frames: Frames, is_usable: Tensor, is_unseen: Tensor) -> Verdict:
    """A frame is not usable in a pause, which a policy is taught to skip, or if training leaves it out."""
    rows = is_usable.nonzero().flatten()
    rows = rows[:: max(1, -(-len(rows) // _MOST_FRAMES))].to(frames.row.device)
    frames, is_unseen = frames[rows], is_unseen.to(rows.device)[rows]
    if frames.episode.unique().numel() < 2:
        return Verdict([], {})
    cameras = _camera_dependence(model, frames, is_unseen) if model.encoder.camera_keys else {}
    return Verdict(frames.episode[is_unseen].unique().tolist(), cameras)


def _camera_dependence(model: FlowModel, frames: Frames, is_unseen: Tensor) -> dict[str, dict[str, float]]:
    """What happens to the plan when a camera shows other episodes of the task.

    Any episode's picture shows where the arm is, and how much time has gone by. Neither is sight. So the
    others have nearly the same joints, and then nearly the same time, and the lesser gain counts.

    `mean` and `top` are how far the plan moves, as a share of the plans' own spread. `gain` is the share of
    its error that the true picture removes, on the frames where it tells the most that the joints do not.
    """
    encoder, cond = model.encoder, frames.cond
    joints = torch.cat([cond[:, :0], *(cond[:, encoder.columns(key)] for key in encoder.vector_keys)], dim=1)
    by_joints, by_time = (_look_alikes(model, frames, own) for own in (joints, frames.frame[:, None].float()))
    judged = (is_unseen & by_joints.distance.isfinite() & _has_peers(model, frames)).nonzero().flatten()
    has_enough_episodes = frames.episode[judged].unique().numel() >= LEAST_EPISODES
    columns = {key: encoder.columns(key) for key in encoder.camera_keys}
    if len(columns) > 1:  # one can stand in for another
        columns[ALL_CAMERAS] = torch.cat(list(columns.values()))

    plans, dependence = _one_step(model, frames, cond), {}
    spread = plans.var(dim=0).mean().sqrt().clamp(min=1e-9)
    for key, own in columns.items():
        change = _apart(_misled(model, frames, own, cond[by_joints.rows[:, 0]]), plans) / spread
        dependence[key] = {"mean": change.mean().item(), "top": change.quantile(0.95).item()}
        if not has_enough_episodes:
            continue
        blind = _blind(model, frames, own, by_joints, judged)
        news = _apart(blind, plans[judged]) / (by_joints.distance[judged] + 1e-6)
        is_telling = _is_among_highest(news, frames.episode[judged])
        rows = judged[is_telling]
        telling = frames[rows]
        seeing = _miss(plans[rows], telling)
        ratios = (
            _ratio(seeing, _miss(guess, telling), telling.episode)
            for guess in (blind[is_telling], _blind(model, frames, own, by_time, rows))
        )
        left = max(ratios, key=lambda ratio: ratio.high)
        dependence[key] |= {"gain": 1 - left.value, "gain_low": 1 - left.high, "gain_high": 1 - left.low}
    return dependence


def _has_peers(model: FlowModel, frames: Frames) -> Tensor:
    """Whether each frame's task has enough episodes to compare."""
    encoder, episode = model.encoder, frames.episode
    task = 0 * episode if encoder.task_embedding is None else frames.cond[:, encoder.task_column]
    counts = pd.Series(episode.cpu().numpy()).groupby(task.cpu().numpy()).transform("nunique")
    return torch.tensor(counts.to_numpy() >= _LEAST_COMPARED, device=episode.device)


def _blind(model: FlowModel, frames: Frames, columns: Tensor, alikes: _LookAlikes, rows: Tensor) -> Tensor:
    """What it would plan for these rows without their own episode's pictures."""
    own = frames[rows]
    plans = torch.stack([_misled(model, own, columns, frames.cond[other]) for other in alikes.rows[rows].T])
    return torch.einsum("bk,kbta->bta", alikes.weights[rows], plans)


def _misled(model: FlowModel, frames: Frames, columns: Tensor, other_cond: Tensor) -> Tensor:
    swapped = frames.cond.clone()
    swapped[:, columns] = other_cond[:, columns]
    return _one_step(model, frames, swapped)


def _miss(plans: Tensor, frames: Frames) -> Tensor:
    """Over the last quarter. Sight tells where a motion leads, while its start follows from the joints."""
    is_shown = frames.valid > 0  # past an episode's end, nothing was taught
    is_late = is_shown & (4 * is_shown.cumsum(dim=1) > 3 * is_shown.sum(dim=1, keepdim=True))
    return (((plans - frames.chunk).square().mean(dim=2) * is_late).sum(dim=1) / is_late.sum(dim=1)).sqrt()


def _apart(plans: Tensor, others: Tensor) -> Tensor:
    return (plans - others).square().mean(dim=(1, 2)).sqrt()


def _is_among_highest(values: Tensor, episode: Tensor) -> Tensor:
    """Of its own episode, so that the episodes stay independent."""
    ranks = pd.Series(values.cpu().numpy()).groupby(episode.cpu().numpy()).rank("first", pct=True)
    return torch.tensor(ranks.to_numpy() > 1 - _TELLING_SHARE, device=values.device)


def _ratio(above: Tensor, below: Tensor, episode: Tensor) -> Ratio:
    """The geometric mean, which a few wild frames do not sway. An episode's frames err together, so the
    interval is over the episodes."""
    _, owner = np.unique(episode.cpu().numpy(), return_inverse=True)
    logs = np.bincount(owner, ((above + 1e-9) / (below + 1e-9)).log().cpu().numpy()) / np.bincount(owner)
    margin = student.ppf(0.975, len(logs) - 1) * logs.std(ddof=1) / np.sqrt(len(logs))
    return Ratio(*np.exp(logs.mean() + np.array([0, -margin, margin])).tolist())


def _one_step(model: FlowModel, frames: Frames, cond: Tensor) -> Tensor:
    blocks = zip(frames.noise.split(256), cond.split(256), strict=True)
    return torch.cat([z + model.field(z, z.new_zeros(len(z)), c)[0] for z, c in blocks])


def _look_alikes(model: FlowModel, frames: Frames, points: Tensor) -> _LookAlikes:
    """Each frame's nearest by its point, in other episodes of its task."""
    encoder, cond = model.encoder, frames.cond
    ties = torch.rand(len(cond), len(cond), generator=torch.Generator().manual_seed(0)).to(cond.device)
    distance = torch.cdist(points, points) + 1e-6 * ties
    if encoder.task_embedding is not None:
        task = cond[:, encoder.task_column]
        distance[task.unsqueeze(1) != task] = _ANOTHER_TASK
    distance[frames.episode.unsqueeze(1) == frames.episode] = torch.inf
    nearest = distance.topk(min(_LOOK_ALIKES, int(distance.isfinite().sum(dim=1).min())), largest=False)
    is_alone = nearest.values[:, -1] >= _ANOTHER_TASK
    weights = _centring_weights(points[nearest.indices] - points.unsqueeze(1))
    return _LookAlikes(nearest.indices, weights, nearest.values.mean(dim=1).masked_fill(is_alone, torch.inf))


def _centring_weights(offsets: Tensor) -> Tensor:
    """(N, K) weights under which (N, K, D) offsets nearly cancel, as in locally linear embedding.

    Among few frames, the nearest are not near. Their pictures then put the arm in the wrong place, and a
    plain mean would credit the true picture with that."""
    precise = offsets.cpu().double()
    gram = precise @ precise.mT
    ridge = _RIDGE * gram.diagonal(dim1=1, dim2=2).mean(dim=1) + 1e-12
    weights = (gram + ridge.view(-1, 1, 1) * torch.eye(gram.shape[1])).inverse().sum(dim=2)
    return (weights / weights.sum(dim=1, keepdim=True)).to(offsets)
