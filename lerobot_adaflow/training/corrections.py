"""Corrections that nobody demonstrated.

People aim early and then come straight down, so no frame shows an arm that is low and off its mark. A policy
that gets there goes on as if it were on it. Here the arm is moved aside, its keypoints change as they then
would, and the plan returns to the demonstrated path. After Zhang et al., Diffusion Meets DAgger (2024), with
keypoints in place of generated pictures.
"""

import numpy as np
import torch
from lerobot.utils.constants import OBS_STATE
from torch import Tensor

from ..configuration_adaflow import AdaFlowConfig
from ..data.recording import Recording
from ..networks import FlowModel
from ..processing.habits import measure_habits
from .aiming import find_aiming

# Keypoints of frames this near in time differ by the arm's motion, and by little else.
_PAIR_SECONDS, _PAIRS_A_SAMPLE = 0.25, 4
_JUMP = 0.05  # of half the picture's width; a keypoint that errs by more has gone to another object
_SURPRISE = 0.5  # the same for all that a keypoint gives, in its deviations
_WARM_UP_UPDATES = 500  # until the parallax is worth believing
# Exact joints would tell which demonstration this is, and so where the object lay, with no need to look.
_JOINT_BLUR = 0.05
# Most corrections are small, as most errors are. A policy that expects large ones follows its sight's noise.
_SIZE_POWER = 2.5
_RETURNING_SHARE = 1 / 8  # of a plan. Only its start is ever run, so a later return keeps being put off.
_FAR = 0.06  # a root mean square, in halves of the joints' ranges
_SHUTTING_SECONDS, _SHUTTING_SHARE = 0.1, 0.03  # to either side of a frame, and of the gripper's range


class Corrections:
    """It remembers each frame's latest keypoints, so that pairs of frames cost no second encoding."""

    def __init__(self, recording: Recording, model: FlowModel) -> None:
        spread = find_aiming(recording, model.config.chunk_size).spread
        sizes, reach = np.linalg.norm(spread, axis=1), max(1, round(_PAIR_SECONDS * recording.fps))
        self._recording, self._near = recording, [tick for tick in range(-reach, reach + 1) if tick]
        self._spread = torch.from_numpy(spread * ~_is_shutting(recording, model.config)[:, None]).float()
        self._blur = torch.from_numpy(_JOINT_BLUR * sizes / max(sizes.max(), 1e-9)).float()
        cameras, keypoints = model.encoder.frozen().values(), model.config.spatial_softmax_num_keypoints
        self._shape = (len(cameras), keypoints, next(iter(cameras)).width // keypoints)
        self._found = np.zeros((len(spread), *self._shape), np.float32)
        self._poses, self._seen_at = np.zeros(spread.shape, np.float32), np.zeros(len(spread), int)
        self._updates = 0

    def make_up(
        self,
        model: FlowModel,
        index: Tensor,
        history: dict[str, Tensor],
        keypoints: dict[str, Tensor],
        actions: Tensor,
    ) -> tuple[Tensor, Tensor, Tensor]:
        """`cond` and the chunk for each noise draw of each sample, and the parallax's own loss."""
        config, encoder, cameras = model.config, model.encoder, model.encoder.frozen()
        rows = np.searchsorted(self._recording.index, index.flatten().cpu().numpy()).clip(
            max=len(self._poses) - 1
        )
        seen = torch.cat([keypoints[key][:, -1].detach() for key in cameras], dim=1)
        slopes, loss = self.learn_slopes(model, rows, seen, history[OBS_STATE][:, -1])

        def drawn(values: Tensor) -> Tensor:
            return torch.cat([values.to(actions.device)] * config.noise_draws)

        trust = min(1, model.host.read(model.velocity_updates) / _WARM_UP_UPDATES)
        spread = drawn(self._spread[rows])
        sizes = trust * config.correction_size * 2 * torch.rand_like(spread[:, :1]) ** _SIZE_POWER
        step = sizes * spread * torch.randn_like(spread)
        changes = _changes(slopes, step.unflatten(0, (-1, len(rows))).transpose(0, 1))
        moved = {key: drawn(values) for key, values in keypoints.items()}
        for key, change in zip(cameras, changes.transpose(0, 1).flatten(0, 1).unbind(dim=1), strict=True):
            moved[key] = moved[key] + change.flatten(1).unsqueeze(1)
        on_path = {key: drawn(values) for key, values in history.items() if key not in keypoints}
        aside = on_path | {OBS_STATE: on_path[OBS_STATE] + step.unsqueeze(1)}
        blur = drawn(self._blur[rows]).unsqueeze(1) * torch.randn_like(step)
        cond = encoder(aside | {OBS_STATE: aside[OBS_STATE] + blur.unsqueeze(1)}, moved)

        shown, share = _way_back(drawn(actions), step)
        beside, back = (model.action_frame.to_flow(shown, own) for own in (on_path, aside))
        return cond, beside.lerp(back, share), loss

    def learn_slopes(
        self, model: FlowModel, rows: np.ndarray, seen: Tensor, pose: Tensor
    ) -> tuple[Tensor, Tensor]:
        """How the cameras' outputs, `seen`, change with each joint, and the loss that teaches that."""
        assert model.parallax is not None
        scales = [camera.scale for camera in model.encoder.frozen().values()]
        unit = torch.stack([scale.unit for scale in scales]).view(self._shape)
        seen = seen.unflatten(1, self._shape)
        found = seen * unit + torch.stack([scale.running_mean for scale in scales]).view(self._shape)
        flow, rest = model.parallax(seen, found[..., :2], pose)
        slopes = flow.detach() / unit + rest  # so the rest takes nothing away from the flow

        steps, changes, is_known = self._pairs(rows, found, pose)
        jumps = (_changes(flow, steps) - changes)[..., :2] / _JUMP
        surprises = (_changes(slopes, steps) - changes / unit) / _SURPRISE
        losses = jumps.square().sum(dim=-1).log1p() + surprises.square().log1p().mean(dim=-1)
        return slopes.detach(), (losses.mean(dim=(2, 3)) * is_known).mean()

    def _pairs(self, rows: np.ndarray, found: Tensor, pose: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The arm's steps to the nearby frames that were seen last, their keypoints' changes, and whether
        they were seen at all."""
        near = self._recording.windows(rows, self._near)
        newest = np.take_along_axis(near, np.argsort(self._seen_at[near])[:, -_PAIRS_A_SAMPLE:], axis=1)
        then, pose_then, is_known = (
            torch.from_numpy(own).to(pose.device)
            for own in (self._found[newest], self._poses[newest], self._seen_at[newest] > 0)
        )
        self._updates += 1
        self._found[rows], self._poses[rows] = found.cpu().numpy(), pose.cpu().numpy()
        self._seen_at[rows] = self._updates
        return pose_then - pose.unsqueeze(1), then - found.unsqueeze(1), is_known


def _is_shutting(recording: Recording, config: AdaFlowConfig) -> np.ndarray:
    """It is too late to aim by then, and every error of sight would move the jaws off their object."""
    habits = measure_habits(config, recording.demonstrations())
    reach = max(1, round(_SHUTTING_SECONDS * recording.fps))
    around = recording.columns[OBS_STATE][recording.windows(np.arange(len(recording.index)), [-reach, reach])]
    return ((around[:, 1] - around[:, 0]) * habits["shutting"] > _SHUTTING_SHARE * habits["unit"]).any(axis=1)


def _way_back(actions: Tensor, step: Tensor) -> tuple[Tensor, Tensor]:
    """The (B, T, A) path to rejoin, and the (T, 1) share of the way to it.

    From far off, the path waits for the arm. It would otherwise come down on the object before it is back."""
    ticks = torch.arange(actions.shape[1], device=actions.device)
    returning = _RETURNING_SHARE * len(ticks)
    waits = (step.square().mean(dim=1, keepdim=True).sqrt() / _FAR - 1).clamp(0, 1)
    rows = (ticks - waits * ticks.clamp(max=returning)).round().long()
    return actions.take_along_dim(rows.unsqueeze(2), dim=1), (ticks / returning).clamp(max=1).unsqueeze(1)


def _changes(slopes: Tensor, steps: Tensor) -> Tensor:
    """(B, S, cameras, keypoints, 2 + values), for (B, S, joints) steps of the arm."""
    return (steps @ slopes.flatten(2)).float().unflatten(2, slopes.shape[2:])
