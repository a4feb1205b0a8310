"""Whitening and relative actions, fitted on the first training batches and stored as buffers.

Fitting on batches works with any reader, normalisation or episode subset, and sees no held-out data.
"""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import torch
import torch.distributed as dist
from lerobot.utils.constants import OBS_STATE
from torch import Tensor

from ..flow.buffers import Float32Buffers, HostValues

if TYPE_CHECKING:
    from ..configuration_adaflow import AdaFlowConfig

# The statistics freeze after this many samples, and stay frozen through resume and fine-tuning.
FIT_SAMPLES = 8192
# Variation below this, in normalised units squared, is treated as sensor noise.
_VARIANCE_FLOOR = 1e-5
_LEAST_MOTION = 0.05
_PLACES_A_PICTURE = 16
# At unit spread, a joint that mostly trembles would fill the loss with noise and look like a fork.
_LEAST_SCALE_IN_BENDS = 6
# An action follows the state if a line explains this share of its variance.
_EXPLAINED_SHARE = 0.9
# Keeps the slopes small where columns repeat each other, as a gripper's two fingers do.
_RIDGE = 1e-3


class RunningMoments(Float32Buffers):
    """Mean and covariance of (N, dim) rows, merged over batches and processes."""

    count: Tensor
    mean: Tensor
    covariance: Tensor

    def __init__(self, dim: int) -> None:
        super().__init__()
        self.register_buffer("count", torch.zeros((), dtype=torch.long))
        self.register_buffer("mean", torch.zeros(dim))
        self.register_buffer("covariance", torch.zeros(dim, dim))
        self._host = HostValues()

    @property
    def is_frozen(self) -> bool:
        return self._host.read(self.count) >= FIT_SAMPLES

    def freeze(self) -> None:
        self.count.clamp_(min=FIT_SAMPLES)

    def update(self, rows: Tensor) -> None:
        # Sums in fp64 on the CPU: autocast leaves them alone, and MPS has no fp64.
        offsets = rows.cpu().double() - self.mean.cpu().double()
        sums = [(len(rows), offsets.sum(dim=0), offsets.T @ offsets)]
        if dist.is_available() and dist.is_initialized():
            own, sums = sums[0], sums * dist.get_world_size()
            dist.all_gather_object(sums, own)
        added, first, second = (sum(parts) for parts in zip(*sums, strict=True))

        seen = int(self.count)
        total = seen + added
        shift = torch.div(first, total)
        self.covariance.copy_((self.covariance.cpu().double() * seen + second) / total - shift.outer(shift))
        self.mean.add_(shift.to(self.mean.dtype).to(self.mean.device))
        self.count.fill_(total)

    def update_from_some(self, places: Tensor) -> None:
        """Of each picture's (N, places, dim) pixels or cells, a few at random."""
        chosen = torch.randint(places.shape[1], (len(places), _PLACES_A_PICTURE, 1), device=places.device)
        self.update(places.take_along_dim(chosen, dim=1).flatten(0, 1))

    def whitening(self, least_variance: float, most_gain: float) -> Tensor:
        """It lifts faint directions by at most `most_gain` against the usual one."""
        variances, axes = torch.linalg.eigh(self.covariance.cpu().double())
        floor = variances.mean().clamp(min=least_variance) / most_gain**2  # a covered lens has no variance
        return (axes * (variances.clamp(min=0) + floor).rsqrt()) @ axes.T


class Whitener(Float32Buffers):
    """Gives small, informative directions of the history, such as velocities, the scale of large ones."""

    transform: Tensor

    def __init__(self, dim: int) -> None:
        super().__init__()
        self.moments = RunningMoments(dim)
        self.register_buffer("transform", torch.zeros(dim, dim))

    def fit(self, rows: Tensor, noise_std: float) -> None:
        if self.moments.is_frozen:
            return
        self.moments.update(rows)
        variances, axes = torch.linalg.eigh(self.moments.covariance.cpu().double())
        variances = variances.clamp(min=0)
        # 1 / std where the data moves, falling to 0 where it doesn't: a still joint is not amplified.
        gains = variances.sqrt() / (variances + _VARIANCE_FLOOR + noise_std**2)
        # Rotating back (ZCA) keeps the output's meaning steady while the estimate settles.
        self.transform.copy_((axes * gains) @ axes.T)

    def forward(self, rows: Tensor) -> Tensor:
        with torch.autocast(rows.device.type, enabled=False):
            whitened = (rows - self.moments.mean).float() @ self.transform.float()
        return whitened.asinh()  # rare fast motions would otherwise dwarf the other inputs


class AbsoluteFrame(Float32Buffers):
    """The flow works on the normalised actions as they are."""

    def fit(self, actions: Tensor, valid: Tensor, history: dict[str, Tensor]) -> None:
        pass

    def to_flow(self, actions: Tensor, history: dict[str, Tensor]) -> Tensor:
        return actions

    def to_actions(self, chunk: Tensor, history: dict[str, Tensor]) -> Tensor:
        return chunk


class MotionSize(Float32Buffers):
    """How far a chunk typically moves from its first step. Relative actions are scaled to 1 instead."""

    def __init__(self) -> None:
        super().__init__()
        self.squares = RunningMoments(1)

    def fit(self, chunk: Tensor) -> None:
        if not self.squares.is_frozen:
            self.squares.update((chunk - chunk[:, :1]).square().mean(dim=(1, 2)).unsqueeze(1))

    def forward(self) -> Tensor:
        return self.squares.mean.sqrt().clamp(min=_LEAST_MOTION)


class RelativeFrame(AbsoluteFrame):
    """The flow works on each joint's offset from the current state, scaled to unit spread.

    State and action are normalised apart, so a least-squares line takes each joint's state to its
    action's units. Where the state says nothing about the action, the line is flat and the joint
    stays absolute.
    """

    slope: Tensor
    intercept: Tensor
    scale: Tensor
    is_relative: Tensor

    def __init__(self, is_relative: list[bool], damps_tremor: bool = False) -> None:
        super().__init__()
        action_dim = len(is_relative)
        self.register_buffer("is_relative", torch.tensor(is_relative), persistent=False)
        self.pairs = RunningMoments(2 * action_dim)
        self.offsets = RunningMoments(action_dim)
        self.bends = RunningMoments(action_dim) if damps_tremor else None
        self.register_buffer("slope", self.is_relative.float())
        self.register_buffer("intercept", torch.zeros(action_dim))
        self.register_buffer("scale", torch.ones(action_dim))

    def fit(self, actions: Tensor, valid: Tensor, history: dict[str, Tensor]) -> None:
        if self.pairs.is_frozen:
            return
        self.pairs.update(torch.cat([history[OBS_STATE][:, -1].flatten(1), actions[:, 0]], dim=1))
        self._fit_anchor()
        self.offsets.update((actions - self._anchor(history))[valid])
        mean_square = self.offsets.covariance.diagonal() + self.offsets.mean.square()
        self.scale.copy_((mean_square + _VARIANCE_FLOOR).sqrt())
        if self.bends is not None:
            bends = actions.diff(n=2, dim=1).abs()
            self.bends.update(bends.sum(dim=1) / max(1, bends.shape[1]))
            self.scale.clamp_(min=_LEAST_SCALE_IN_BENDS * self.bends.mean)

    def to_flow(self, actions: Tensor, history: dict[str, Tensor]) -> Tensor:
        return (actions - self._anchor(history)) / self.scale

    def to_actions(self, chunk: Tensor, history: dict[str, Tensor]) -> Tensor:
        return chunk * self.scale + self._anchor(history)

    def reading(self, joints: Tensor) -> Tensor:
        """The actions whose anchors read any joint in this mask of the state."""
        return joints

    def _fit_anchor(self) -> None:
        covariance, mean, dim = self.pairs.covariance, self.pairs.mean, len(self.scale)
        self.slope.copy_(covariance.diagonal(dim) / (covariance.diagonal()[:dim] + _VARIANCE_FLOOR))
        self.slope.mul_(self.is_relative)
        self.intercept.copy_(mean[dim:] - self.slope * mean[:dim])

    def _anchor(self, history: dict[str, Tensor]) -> Tensor:
        return history[OBS_STATE][:, -1:] * self.slope + self.intercept


class FittedFrame(RelativeFrame):
    """For a state with other joints than the action: each action's line goes through the whole state.

    A pose target so becomes an offset from the hand, whatever the order or form of its columns. An action
    that the state does not explain, such as a velocity, is left as it is.
    """

    def __init__(self, is_relative: list[bool], state_dim: int) -> None:
        super().__init__(is_relative, damps_tremor=True)
        self.pairs = RunningMoments(state_dim + len(is_relative))
        self.slope = torch.zeros(state_dim, len(is_relative))

    def fit(self, actions: Tensor, valid: Tensor, history: dict[str, Tensor]) -> None:
        super().fit(actions, valid, history)
        self.scale.masked_fill_(~self.slope.any(dim=0), 1)

    def reading(self, joints: Tensor) -> Tensor:
        return self.slope.any(dim=0) & joints.any()

    def _fit_anchor(self) -> None:
        covariance, mean, dim = self.pairs.covariance.cpu().double(), self.pairs.mean.cpu(), len(self.slope)
        shared = covariance[:dim, dim:]
        slope = torch.linalg.solve(covariance[:dim, :dim] + _RIDGE * torch.eye(dim), shared)
        explained = (slope * shared).sum(dim=0) / (covariance.diagonal()[dim:] + _VARIANCE_FLOOR)
        by_chance = dim / int(self.pairs.count)  # a line through few samples explains anything
        follows = explained - by_chance > _EXPLAINED_SHARE
        # Unless most do, the actions are no targets, and the few that follow are accidents of the recording.
        follows &= (follows.float().mean() > 0.5) & self.is_relative.cpu()
        self.slope.copy_(slope.float() * follows)
        self.intercept.copy_((mean[dim:] - mean[:dim].double() @ slope).float() * follows)

    def _anchor(self, history: dict[str, Tensor]) -> Tensor:
        state = history[OBS_STATE][:, -1].flatten(1).unsqueeze(2)
        # Autocast would round a matrix product.
        return (state * self.slope).sum(dim=1, keepdim=True) + self.intercept


def make_action_frame(config: AdaFlowConfig, may_fit: bool, damps_tremor: bool) -> AbsoluteFrame:
    if config.plans_offsets:
        return RelativeFrame(config.relative_joints, damps_tremor)
    if may_fit and (state := config.vector_features.get(OBS_STATE)):
        return FittedFrame(config.relative_joints, math.prod(state.shape))
    return AbsoluteFrame()
