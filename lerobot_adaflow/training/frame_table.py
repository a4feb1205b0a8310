"""Numbers about each frame of a dataset, looked up by a batch's `index`."""

import numpy as np
import torch
from torch import Tensor


class FrameTable:
    """The last row is spare: it answers for any later frame."""

    def __init__(self, rows: np.ndarray) -> None:
        self._rows = torch.from_numpy(rows).float()

    def at(self, index: Tensor, device: torch.device) -> Tensor:
        self._rows = self._rows.to(device)
        return self._rows[index.flatten().clamp(max=len(self._rows) - 1)]
