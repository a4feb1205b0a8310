"""Corrections that nobody demonstrated.

People aim early and then come straight down, so no frame shows an arm that is low and off its mark. A policy
that gets there goes on as if it were on it. Here the arm is moved aside, its keypoints move and turn as
they then would, and the plan returns to the demonstrated path. After Zhang et al., Diffusion Meets DAgger
(2024), with keypoints in place of generated pictures.
"""

import numpy as np
import torch
from lerobot.utils.constants import OBS_STATE
from torch import Tensor

from ..data.recording import Recording
from ..networks import FlowModel
from ..networks.edges import EdgeEncoder
from .aiming import find_aiming

# Keypoints of frames this near in time differ by the arm's motion, and by little else.
_PAIR_SECONDS, _PAIRS_A_SAMPLE = 0.25, 4
# A keypoint that errs by more has gone to another object: in its place, as a share of half the picture's
# width, and in each order of its edges.
_JUMPS = (0.05, 0.2, 0.2)
_WARM_UP_UPDATES = 500  # until the parallax is worth believing
# Exact joints would tell which demonstration this is, and so where the object lay, with no need to look.
_JOINT_BLUR, _BLUR_OF_SPREAD = 0.05, 0.2
# In half ranges. An arm strays even where all the demonstrations go to one place.
_LEAST_SPREAD = 0.25


class Corrections:
    """It remembers each frame's latest keypoints, so that pairs of frames cost no second encoding."""

    def __init__(self, recording: Recording, model: FlowModel) -> None:
        spread = find_aiming(recording, model.config.chunk_size).spread
        sizes, reach = np.linalg.norm(spread, axis=1), max(1, round(_PAIR_SECONDS * recording.fps))
        self._recording, self._near = recording, [tick for tick in range(-reach, reach + 1) if tick]
        self._spread = torch.from_numpy(np.hypot(spread, _LEAST_SPREAD)).float()
        blur = _JOINT_BLUR * sizes[:, None] / max(sizes.max(), 1e-9) + _BLUR_OF_SPREAD * spread
        self._blur = torch.from_numpy(blur).float()
        cameras, keypoints = len(model.encoder.frozen()), model.config.spatial_softmax_num_keypoints
        self._poses = torch.zeros(len(spread), cameras, keypoints, 2 * len(_JUMPS))
        self._joints, self._seen_at = torch.zeros_like(self._spread), np.zeros(len(spread), int)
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
        assert model.parallax is not None
        config, encoder = model.config, model.encoder
        cameras = {key: own for key, own in encoder.frozen().items() if isinstance(own, EdgeEncoder)}
        rows = np.searchsorted(self._recording.index, index.flatten().cpu().numpy()).clip(
            max=len(self._joints) - 1
        )
        latest = {key: keypoints[key][:, -1].detach() for key in cameras}
        poses = torch.stack([camera.poses(latest[key]) for key, camera in cameras.items()], dim=1)
        view = (poses, torch.cat(list(latest.values()), dim=1), history[OBS_STATE][:, -1])
        loss = self._parallax_loss(model, rows, view)

        def drawn(values: Tensor) -> Tensor:
            return torch.cat([values.to(actions.device)] * config.noise_draws)

        trust = min(1, model.host.read(model.velocity_updates) / _WARM_UP_UPDATES)
        spread = drawn(self._spread[rows])
        step = (
            trust
            * config.correction_size
            * spread
            * torch.randn_like(spread)
            * 2
            * torch.rand_like(spread[:, :1])
        )
        with torch.no_grad():
            moves = dict(
                zip(cameras, model.parallax(*map(drawn, view), step).float().unbind(dim=1), strict=True)
            )
        moved = {key: drawn(values) for key, values in keypoints.items()}
        moved |= {key: moved[key] + cameras[key].change(moves[key]).unsqueeze(1) for key in cameras}
        on_path = {key: drawn(values) for key, values in history.items() if key not in keypoints}
        aside = on_path | {OBS_STATE: on_path[OBS_STATE] + step.unsqueeze(1)}
        blur = drawn(self._blur[rows]) * torch.randn_like(step)
        cond = encoder(aside | {OBS_STATE: aside[OBS_STATE] + blur.unsqueeze(1)}, moved)

        # It is back on the path halfway through the plan.
        share = torch.linspace(0, 2, config.chunk_size, device=step.device).clamp(max=1).unsqueeze(1)
        beside, back = (model.action_frame.to_flow(drawn(actions), own) for own in (on_path, aside))
        return cond, beside.lerp(back, share), loss

    def _parallax_loss(
        self, model: FlowModel, rows: np.ndarray, view: tuple[Tensor, Tensor, Tensor]
    ) -> Tensor:
        assert model.parallax is not None
        near = self._recording.windows(rows, self._near)
        newest = np.take_along_axis(
            near, np.argsort(self._seen_at[near])[:, -_PAIRS_A_SAMPLE:], axis=1
        ).T.ravel()
        poses, seen, joints = (torch.cat([own] * (len(newest) // len(rows))) for own in view)
        then, joints_then, is_known = (
            own.to(joints.device)
            for own in (
                self._poses[newest],
                self._joints[newest],
                torch.from_numpy(self._seen_at[newest] > 0),
            )
        )
        errors = model.parallax(poses, seen, joints, joints_then - joints).float() - (then - poses)
        self._updates += 1
        self._poses[rows], self._joints[rows], self._seen_at[rows] = (
            view[0].cpu(),
            view[2].cpu(),
            self._updates,
        )
        squares = errors.unflatten(-1, (-1, 2)).square().sum(dim=-1) / errors.new_tensor(_JUMPS).square()
        return (squares.log1p().mean(dim=(1, 2)).sum(dim=1) * is_known).mean()
