"""How each camera's keypoints would move if the arm did. Only training uses it."""

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from .edges import turned

_GATE_WIDTH = 64
# The slopes must grow to several units, sooner than the optimiser's rate would let them.
_SLOPE_UNIT = 10


class Parallax(nn.Module):
    """A camera's keypoints share one affine flow and one turn, which are linear in the arm's step. Each
    keypoint has only a say in how much of them to follow: a finger on a wrist camera follows none.

    The demonstrations move in few directions at any one moment. Sharing the flow carries it to the others.
    """

    def __init__(self, cameras: int, keypoints: int, seen: int, joints: int) -> None:
        super().__init__()
        self.slopes = nn.Linear(joints, cameras * 7 * joints)
        for parameter in self.slopes.parameters():
            nn.init.normal_(parameter, std=0.003)
        self.gates = nn.Sequential(
            nn.Linear(seen + joints, _GATE_WIDTH), nn.SiLU(), nn.Linear(_GATE_WIDTH, cameras * keypoints * 2)
        )

    def forward(self, poses: Tensor, seen: Tensor, joints: Tensor, step: Tensor) -> Tensor:
        """The change in (B, cameras, keypoints, 6) places and edges. `seen` is all that the cameras give."""
        slopes = _SLOPE_UNIT * self.slopes(joints).view(len(joints), poses.shape[1], 7, -1)
        flow, turn = (slopes * step[:, None, None]).sum(dim=-1).split([6, 1], dim=2)
        gates = 2 * self.gates(torch.cat([seen, joints], dim=1)).sigmoid().view(*poses.shape[:3], 2)
        places, edges = poses[..., :2], poses[..., 2:]
        moves = gates[..., :1] * (F.pad(places, (0, 1), value=1) @ flow.unflatten(2, (3, 2)))
        return torch.cat([moves, turned(edges, gates[..., 1] * turn) - edges], dim=3)
