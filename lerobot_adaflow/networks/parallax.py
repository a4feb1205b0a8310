"""How each camera's keypoints would change if the arm moved. Only training uses it."""

import torch
import torch.nn.functional as F
from torch import Tensor, nn

_WIDTH = 64
# The slopes must grow to several units, sooner than the optimiser's rate would let them.
_FLOW_UNIT, _REST_UNIT = 20, 3


class Parallax(nn.Module):
    """A camera's keypoints share one affine flow, which is linear in the arm's step. Each keypoint has only
    a say in how much of it to follow: a finger on a wrist camera follows none. The demonstrations move in
    few directions at any one moment, and sharing the flow carries it to the others.

    A second network learns the rest. An object's angle, for one, is in a keypoint's values and not its place.
    """

    def __init__(self, cameras: int, keypoints: int, seen: int, joints: int) -> None:
        super().__init__()
        self.slopes = nn.Linear(joints, cameras * 3 * 2 * joints)
        for parameter in self.slopes.parameters():
            nn.init.normal_(parameter, std=0.003)
        self.gates, self.rest = (
            nn.Sequential(nn.Linear(seen + joints, _WIDTH), nn.SiLU(), nn.Linear(_WIDTH, outputs))
            for outputs in (cameras * keypoints, joints * seen)
        )
        for parameter in self.rest[-1].parameters():
            nn.init.zeros_(parameter)

    def forward(self, seen: Tensor, places: Tensor, pose: Tensor) -> tuple[Tensor, Tensor]:
        """The flow and the rest: the (B, joints, cameras, keypoints, 2 + values) change with each joint.

        `seen` is (B, cameras, keypoints, 2 + values), scaled, and the rest is in its units. The flow is in
        those of `places`, which are (B, cameras, keypoints, 2)."""
        inputs = torch.cat([seen.flatten(1), pose], dim=1)
        slopes = self.slopes(pose).view(*places.shape[:2], 3, -1)
        gates = self.gates(inputs).sigmoid().view(*places.shape[:3], 1)
        flow = (_FLOW_UNIT * gates * F.pad(places, (0, 1), value=1)) @ slopes
        flow = F.pad(flow.unflatten(3, (2, -1)).movedim(4, 1).float(), (0, seen.shape[3] - 2))
        return flow, _REST_UNIT * self.rest(inputs).float().view(flow.shape)
