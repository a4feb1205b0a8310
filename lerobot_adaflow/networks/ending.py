"""Whether a camera sees what the demonstrations left behind, such as the cube on the disc.

The keypoints learn to steer the arm, and once it has let go nothing makes them watch the object. So a filter
of 3 x 3 cells looks everywhere for a patch that the ends show and the first halves do not.
"""

import math

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from .pretrained import TASK_DIM, FeatureWhitener

# Shares of the task: before the first there is no result yet, and after the second it lies there.
_EARLY, _LATE = 0.5, 0.95
_LEARNED_SHARE = 1 / 8  # of a batch: it costs little, and the ends are then a good part
_SIDE, _SHARPNESS = 3, 10
_ALIKE = 0.7  # where the first halves have 0 and the ends 1
# A result may be out of a camera's sight, as in a box. So it has a say only if it knows this share of ends.
_LEAST_KNOWN = 0.9


class Ending(nn.Module):
    """A trunk's (N, h, w, ...) levels -> (N, 2): their likeness to an end, and the share of ends it knows."""

    taps: Tensor

    def __init__(self, channels: int) -> None:
        super().__init__()
        self._sizes = [_SIDE**2 * channels, 1, 1]
        self.weights = nn.Parameter(torch.zeros(sum(self._sizes)))
        self.of_task = nn.Parameter(torch.zeros(TASK_DIM, sum(self._sizes)))
        self.register_buffer("taps", torch.eye(_SIDE**2).view(1, -1, _SIDE, _SIDE), persistent=False)

    def forward(self, levels: Tensor, whitener: FeatureWhitener, task: Tensor | None) -> Tensor:
        with torch.autocast(levels.device.type, enabled=False):
            weights = self.weights.float()
            if task is not None:
                weights = weights + task.detach().float() @ self.of_task.float() / TASK_DIM**0.5
            kernel, bias, known = weights.split(self._sizes, dim=-1)
            # Each task has a kernel of its own, so the convolution only adds up its taps.
            kernel = whitener.transform.T @ kernel.unflatten(-1, (-1, _SIDE**2))
            cells = levels.flatten(1, 2)[..., : len(whitener.transform)].float()
            parts = cells @ kernel - whitener.moments.mean.unsqueeze(0) @ kernel
            parts = parts.unflatten(1, levels.shape[1:3]).permute(0, 3, 1, 2)
            logits = F.conv2d(parts, self.taps.float(), padding=_SIDE // 2).flatten(1)
            best = logits.logsumexp(dim=1, keepdim=True) / _SHARPNESS + bias
            return torch.cat([best, known.expand_as(best)], dim=1)


def looks_done(readings: Tensor) -> Tensor:
    """(B,) from (B, cameras, 2): false only if some cameras have a say, and none of them sees the end."""
    likeness, known = readings.unbind(dim=2)
    has_say = known >= _LEAST_KNOWN
    return (has_say & (likeness >= _ALIKE)).any(dim=1) | ~has_say.any(dim=1)


def telling_rows(shares: Tensor) -> Tensor:
    """The few of a batch to learn from, by the (B,) shares of the task behind them: the ends, which are
    rare, and then early ones."""
    return (2 * (shares > _LATE) + (shares < _EARLY)).topk(math.ceil(_LEARNED_SHARE * len(shares))).indices


def ending_loss(readings: Tensor, shares: Tensor) -> Tensor:
    """A share of NaN costs nothing."""
    likeness, known = readings.unbind(dim=2)
    is_early, is_late = (shares < _EARLY).unsqueeze(1), (shares > _LATE).unsqueeze(1)
    errors = (likeness - is_late.float()).square() * (is_early | is_late)
    return (errors + (known - (likeness >= _ALIKE).float()).square() * is_late).mean()
