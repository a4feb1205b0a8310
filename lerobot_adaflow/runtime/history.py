"""The last observations of an episode. A picture is copied only for a plan, and encoded at most once."""

from dataclasses import dataclass, field
from typing import Self

import torch
from torch import Tensor

from ..networks.encoder import ObservationEncoder, Sight


@dataclass(eq=False)
class _Tick:
    shapes: dict[str, torch.Size]
    inputs: dict[str, Tensor]  # (B, 1, ...). Pictures go as soon as they can, so that their memory is reused.
    keypoints: dict[str, Tensor] = field(default_factory=dict)


class History:
    """Adding a frame gives a new history, so that a frame which is then refused leaves no trace."""

    def __init__(self, encoder: ObservationEncoder, ticks: tuple[_Tick, ...] = ()) -> None:
        self._encoder, self._steps, self._ticks = encoder, encoder.n_obs_steps, ticks
        self._picture_steps = self._steps if encoder.use_image_history else 1

    def in_use(self, frame: dict[str, Tensor], ticks_to_plan: int) -> dict[str, Tensor]:
        """`frame`, without its pictures if they will be too old for the next plan."""
        unread = self._encoder.camera_keys if ticks_to_plan >= self._picture_steps else ()
        return {key: value for key, value in frame.items() if key not in unread}

    def then(self, frame: dict[str, Tensor], ticks_to_plan: int) -> Self:
        shapes = {key: value.shape for key, value in frame.items()}
        if self._ticks and shapes != self._ticks[-1].shapes:
            raise ValueError("The batch or image size changed within an episode. Call policy.reset() first.")
        # Drivers reuse their buffers, so copy what a later tick reads. A plan keeps its pictures' keypoints.
        later = self.in_use(frame, ticks_to_plan or self._picture_steps) if self._steps > 1 else {}
        # With earlier pictures, a plan that comes early may still read this one.
        kept = frame if self._picture_steps > 1 else self.in_use(frame, ticks_to_plan)
        tick = _Tick(shapes, kept | {key: value.clone() for key, value in later.items()})
        ticks = (*(self._ticks or [tick] * self._steps), tick)
        return type(self)(self._encoder, ticks[-self._steps :])

    def gather(self) -> tuple[dict[str, Tensor], Sight]:
        """The (B, steps, ...) inputs, with only the latest of each camera's pictures, and what they show."""
        encoder, seen = self._encoder, self._ticks[-self._picture_steps :]
        inputs = {
            key: value if key in encoder.camera_keys else torch.cat([t.inputs[key] for t in self._ticks], 1)
            for key, value in self._ticks[-1].inputs.items()
        }
        sight = Sight({}, {}, encoder.task(inputs))
        for key in encoder.camera_keys:
            new = [tick for tick in dict.fromkeys(seen) if key not in tick.keypoints]
            pictures = [tick.inputs[key] for tick in new]
            frames = torch.cat(pictures, 1) if len(new) > 1 else pictures[0]
            found, sight.levels[key] = encoder.read_camera(key, frames, sight.task)
            for tick, own in zip(new, found.split(1, dim=1), strict=True):
                tick.keypoints[key] = own
                del tick.inputs[key]
            sight.keypoints[key] = torch.cat([tick.keypoints[key] for tick in seen], 1)
        return inputs, sight
