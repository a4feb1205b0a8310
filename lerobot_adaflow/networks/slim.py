"""The default trunk: seven convolutions, distilled from the first half of a pretrained ResNet-18.

It does a sixth of that half's arithmetic. `benchmarks/distil.py` makes its weights.
"""

from pathlib import Path

import torch.nn.functional as F
from torch import Tensor, nn

WEIGHTS = Path(__file__).with_name("slim.safetensors")
CHANNELS = 64
MEAN, STD = (0.485, 0.456, 0.406), (0.229, 0.224, 0.225)  # ImageNet's, as for its teacher


class SlimStages(nn.Module):
    """(N, 3, H, W) normalised pictures -> (N, 64, H / 8, W / 8)."""

    def __init__(self) -> None:
        super().__init__()
        half = CHANNELS // 2
        sizes = [(3, half, 5, 2), *[(half, half, 3, 1)] * 2, (half, CHANNELS, 3, 2)]
        sizes += [(CHANNELS, CHANNELS, 3, 1)] * 3
        self.layers = nn.ModuleList(nn.Conv2d(*own, padding=own[2] // 2) for own in sizes)

    def forward(self, pictures: Tensor) -> Tensor:
        stem, first, second, down, third, fourth, last = self.layers
        x = F.max_pool2d(stem(pictures), 3, 2, 1).relu_()
        x = down(second(first(x).relu_()).add_(x).relu_()).relu_()
        x = fourth(third(x).relu_()).add_(x).relu_()
        return last(x).add_(x)
