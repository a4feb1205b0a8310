"""Batch-norm statistics for averaged weights.

LeRobot's EMA swaps the averages in to save, publish or evaluate them, and leaves the live weights'
statistics in place. So the cameras' statistics are measured again, on recent frames, while that lasts.
A checkpoint holds no frames, so only those since the last one count: a resumed run then has the same.
"""

from collections import deque

import torch
from torch import Tensor, nn
from torch.distributed.fsdp import FSDPModule
from torch.optim.swa_utils import update_bn

from ..networks import FlowModel
from ..networks.statistics import RunningMoments

_FRAMES_AN_UPDATE, _FRAMES_A_BATCH, _BATCHES = 2, 64, 4


class AveragedStatistics:
    def __init__(self, model: FlowModel) -> None:
        self._model = model
        self._frames: dict[nn.Module, deque[Tensor]] = {}
        self._trained: Tensor | None = None
        self._live: dict[str, Tensor] | None = None
        self._is_saved = False

    def keep_frames(self, history: dict[str, Tensor]) -> None:
        encoder = self._model.encoder
        if not encoder.training or isinstance(encoder, FSDPModule):  # a shard cannot run alone
            return
        self.restore()
        if self._is_saved:
            self._frames, self._is_saved = {}, False
        for key in encoder.camera_keys:
            if not getattr(camera := encoder.camera(key), "has_batch_norm", True):
                continue
            kept = self._frames.setdefault(camera, deque(maxlen=_FRAMES_A_BATCH * _BATCHES))
            wanted = max(_FRAMES_AN_UPDATE, _FRAMES_A_BATCH * _BATCHES - len(kept))
            frames = history[key][:wanted, -1].detach()
            kept.extend((camera.resize(frames) if camera.resize else frames).to("cpu", copy=True))

    def note_save(self) -> None:
        self._is_saved = True

    def note_update(self) -> None:
        if self._frames:
            self._trained = self._fingerprint()

    @torch.no_grad()
    def refit_if_averaged(self) -> bool:
        """Any weights but those of the last update are taken for averages. Returns whether it refitted."""
        if self._trained is None or self._live is not None or torch.equal(self._trained, self._fingerprint()):
            return False
        self._live = {name: value.clone() for name, value in self._model.encoder.cameras.named_buffers()}
        device = self._trained.device
        with torch.random.fork_rng([] if device.type == "cpu" else [device], device_type=device.type):
            for camera, frames in self._frames.items():
                _refit(camera, torch.stack(list(frames)), device)
        return True

    @torch.no_grad()
    def restore(self) -> None:
        for name, value in (self._live or {}).items():
            self._model.encoder.cameras.get_buffer(name).copy_(value)
        self._live = None

    def _fingerprint(self) -> Tensor:
        return torch.cat([next(camera.parameters()).detach().flatten() for camera in self._frames])


def _refit(camera: nn.Module, frames: Tensor, device: torch.device) -> None:
    for module in camera.modules():
        if isinstance(module, RunningMoments):  # an update would wait for processes that are not here
            module.freeze()
    live = {name: value.clone() for name, value in camera.named_buffers() if ".running_" in name}
    update_bn(frames.tensor_split(max(1, len(frames) // _FRAMES_A_BATCH)), camera, device)
    if len(frames) < _FRAMES_A_BATCH:  # too few to trust alone
        for name, value in live.items():
            camera.get_buffer(name).lerp_(value, 1 - len(frames) / _FRAMES_A_BATCH)
