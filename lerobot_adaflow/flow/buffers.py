"""Keeping fitted numbers exact, and cheap to branch on."""

from collections.abc import Callable
from typing import Self

from torch import Tensor, nn


class Float32Buffers(nn.Module):
    """A module of statistics, which follows `.to(device)` but not `.half()`."""

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        def keeping_dtype(tensor: Tensor) -> Tensor:
            moved = fn(tensor)
            return moved if moved.dtype == tensor.dtype else tensor.to(moved.device)

        return super()._apply(keeping_dtype, recurse)


class HostValues:
    """Scalar buffers' values, remembered until something changes them. Reading one from a GPU stalls it."""

    def __init__(self) -> None:
        self._known: dict[int, tuple[Tensor, int, float]] = {}

    def read(self, buffer: Tensor) -> float:
        if buffer.is_inference():  # it has no version to watch
            return buffer.item()
        known, version, _ = self._known.get(id(buffer), (None, -1, 0.0))
        if known is not buffer or version != buffer._version:
            self._known[id(buffer)] = (buffer, buffer._version, buffer.item())
        return self._known[id(buffer)][2]

    def write(self, buffer: Tensor, value: float) -> None:
        buffer.fill_(value)
        self._known[id(buffer)] = (buffer, buffer._version, value)
