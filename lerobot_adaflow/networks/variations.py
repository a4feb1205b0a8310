"""Random changes to pictures that leave the task as it is, so that a policy copes with a room that changes.

Each takes and gives (N, C, H, W) from 0 to 1. Lengths are shares of the picture's longer side.
"""

import torch
import torch.nn.functional as F
from torch import Tensor

_EXPOSURE, _GAMMA, _COLOUR_MIX = 0.25, 0.15, 0.05
_SHARPENING = (-0.5, 1.0)
_MOST_STRAYS = 8
_STRAY_RADII = (0.015, 0.07)


def vary(pictures: Tensor, shift: float) -> Tensor:
    """`shift` is a standard deviation."""
    return _tone(_refocus(shifted(_add_strays(pictures), random_steps(pictures, shift))))


def _add_strays(pictures: Tensor) -> Tensor:
    """Shaded blobs of any colour, anywhere."""
    pictures = pictures.clone()
    count, channels, height, width = pictures.shape
    side = max(height, width)
    reach = min(round(1.5 * _STRAY_RADII[1] * side), (min(height, width) - 1) // 2)
    owners = torch.arange(count).repeat_interleave(torch.randint(_MOST_STRAYS + 1, (count,)))
    span = torch.arange(-reach, reach + 1.0)
    places = torch.complex(*torch.meshgrid(span, span, indexing="ij"))
    places = places * torch.exp(2j * torch.pi * torch.rand(len(owners), 1, 1))
    radii = side * torch.empty(len(owners), 2, 1, 1).uniform_(*_STRAY_RADII)
    along = torch.stack([places.real, places.imag], dim=1) / radii
    is_round = torch.rand(len(owners), 1, 1) < 0.5
    masks = torch.where(is_round, along.square().sum(dim=1), along.abs().amax(dim=1)) < 1
    is_shaded = along.sum(dim=1, keepdim=True) > torch.randn(len(owners), 1, 1, 1)
    colours = torch.rand(len(owners), channels, 1, 1) * (
        1 - 0.6 * torch.rand(len(owners), 1, 1, 1) * is_shaded
    )
    corners = (torch.rand(len(owners), 2) * torch.tensor([height, width])).long() - reach
    masks, colours = masks.to(pictures.device), colours.to(pictures)
    for owner, (top, left), mask, colour in zip(
        owners.tolist(), corners.tolist(), masks, colours, strict=True
    ):
        window = pictures[owner, :, max(top, 0) : top + len(span), max(left, 0) : left + len(span)]
        rows, columns = (
            slice(max(-start, 0), max(-start, 0) + size)
            for start, size in zip((top, left), window.shape[1:], strict=True)
        )
        window.copy_(torch.where(mask[rows, columns], colour[:, rows, columns], window))
    return pictures


def random_steps(pictures: Tensor, shift: float) -> Tensor:
    """(N, 2) whole pixels: resampling would blur a small object, or move it against the rest."""
    return (shift * max(pictures.shape[2:]) * torch.randn(len(pictures), 2)).round().long()


def shifted(pictures: Tensor, steps: Tensor) -> Tensor:
    """As a camera sees them from so many pixels further down and right."""
    (height, width), reach = pictures.shape[2:], int(steps.abs().max())
    padded = F.pad(pictures, [reach] * 4, mode="replicate")
    return torch.stack(
        [
            picture[:, top : top + height, left : left + width]
            for picture, (top, left) in zip(padded, (steps + reach).tolist(), strict=True)
        ]
    )


def _refocus(pictures: Tensor) -> Tensor:
    """Softer or sharper. Video blurs a recording, while a live frame is sharp."""
    blurred = F.pad(pictures, (1, 1, 1, 1), mode="replicate")
    blurred = blurred[..., :-2, :] + 2 * blurred[..., 1:-1, :] + blurred[..., 2:, :]
    detail = pictures - (blurred[..., :-2] + 2 * blurred[..., 1:-1] + blurred[..., 2:]) / 16
    return pictures + detail * torch.empty(len(pictures), 1, 1, 1).uniform_(*_SHARPENING).to(pictures)


def _tone(pictures: Tensor) -> Tensor:
    """Another response curve, exposure and mix of the colours."""
    count, channels = pictures.shape[:2]
    gamma, exposure = (
        torch.exp(spread * torch.randn(count, 1, 1)).to(pictures) for spread in (_GAMMA, _EXPOSURE)
    )
    mix = (torch.eye(channels) + _COLOUR_MIX * torch.randn(count, channels, channels)).to(pictures)
    curved = (pictures.flatten(2).clamp(min=1e-3).log_() * gamma).exp_()
    return ((exposure * mix) @ curved).clamp_(0, 1).view(pictures.shape)
