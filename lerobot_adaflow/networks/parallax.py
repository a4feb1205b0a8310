"""How each camera's keypoints would move if the arm did. Only training uses it."""

import torch
import torch.nn.functional as F
from torch import Tensor, nn

_GATE_WIDTH = 64
# The slopes must grow to several units, sooner than the optimiser's rate would let them.
_SLOPE_UNIT = 10


class Parallax(nn.Module):
    """A camera's keypoints share one affine flow, which is linear in the arm's step. Each keypoint has only
    a say in how much of it to follow: a finger on a wrist camera follows none.

    The demonstrations move in few directions at any one moment. Sharing the flow carries it to the others.
    """

    def __init__(self, cameras: int, keypoints: int, seen: int, joints: int) -> None:
        super().__init__()
        self.slopes = nn.Linear(joints, cameras * 3 * 2 * joints)
        for parameter in self.slopes.parameters():
            nn.init.normal_(parameter, std=0.003)
        self.gates = nn.Sequential(
            nn.Linear(seen + joints, _GATE_WIDTH), nn.SiLU(), nn.Linear(_GATE_WIDTH, cameras * keypoints)
        )

    def forward(self, places: Tensor, seen: Tensor, pose: Tensor) -> Tensor:
        """(B, joints, cameras, keypoints, 2): how (B, cameras, keypoints, 2) `places` change with each joint.

        `seen` is all that the cameras give."""
        slopes = self.slopes(pose).view(len(pose), places.shape[1], 3, -1)
        gates = self.gates(torch.cat([seen, pose], dim=1)).sigmoid().view(*places.shape[:3], 1)
        flow = (2 * _SLOPE_UNIT * gates * F.pad(places, (0, 1), value=1)) @ slopes
        return flow.unflatten(3, (2, -1)).movedim(4, 1).float()
