"""Reading RoboMimic's layout: `data/<episode>/<column>`, with lists of episodes under `mask/`."""

import io
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from ..envs.robomimic.tasks import INSTALL

try:
    import h5py
except ModuleNotFoundError as error:
    raise ModuleNotFoundError(f"Reading HDF5 files needs h5py. {INSTALL}") from error

Shapes = dict[str, tuple[int, ...]]
# What h5py raises on damaged bytes depends on the structure that they were part of.
_DAMAGE = (OSError, KeyError, RuntimeError)


@contextmanager
def open_file(path: Path) -> Iterator[h5py.File]:
    if not path.is_file():
        raise FileNotFoundError(f"{path} is not a file. Give the path of an .hdf5 file.")
    if not h5py.is_hdf5(path):
        raise ValueError(
            f"{path} is not an HDF5 file. If it is a link or a failed download, download it again."
        )
    try:
        file = h5py.File(path, "r")
    except OSError as error:
        if "truncated file" not in str(error):
            raise OSError(f"Cannot open {path}: {error}") from error
        raise ValueError(f"{path} is truncated: {_first_loss(path)}. Download or copy it again.") from error
    with file:
        if not isinstance(file.get("data"), h5py.Group):
            raise ValueError(
                f"{path} has no group 'data', so it is not in RoboMimic's layout. It has {list(file)}."
            )
        yield file


def episode_names(file: h5py.File, filter_key: str | None) -> list[str]:
    names = list(file["data"])
    if filter_key is not None:
        keys = list(file.get("mask", ()))
        if filter_key not in keys:
            raise ValueError(
                f"The file has no filter key {filter_key!r}. Its --filter_key can be one of {keys}."
            )
        chosen = {text(name) for name in file["mask"][filter_key][()]}
        if absent := _in_order(chosen - set(names)):
            raise ValueError(f"The filter key {filter_key!r} lists {absent[0]}, which the file lacks.")
        names = list(chosen)
    if not names:
        raise ValueError(
            "There are no episodes to import" + (f" under {filter_key!r}." if filter_key else ".")
        )
    return _in_order(names)


def text(value: Any) -> str:
    return value.decode() if isinstance(value, bytes) else str(value)


@contextmanager
def episode(file: h5py.File, name: str) -> Iterator[h5py.Group]:
    """An episode's group. An error inside the block gets the episode's name."""
    try:
        group = file["data"][name]
        if not isinstance(group, h5py.Group):
            raise ValueError("It is a single array, and an episode is a group of them.")
        yield group
    except ValueError as error:
        raise ValueError(f"In {name} of {file.filename}: {error}") from error
    except _DAMAGE as error:
        raise OSError(f"In {name} of {file.filename}: {error}") from error


def frame_shapes(group: h5py.Group, keys: Iterable[str]) -> Shapes:
    """The shape of one frame of each column, after checking that all are there and equally long."""
    lengths, shapes = {}, {}
    for key in keys:
        column = group.get(key)
        if not isinstance(column, h5py.Dataset):
            beside = group.get(key.rpartition("/")[0] or ".", ())
            raise ValueError(
                f"'{key}' is missing; in its place are {list(beside)}. Repair or remove the episode."
            )
        if column.ndim < 2 or not len(column) or column.dtype.kind not in "fiu":
            raise ValueError(
                f"'{key}' must have a row of numbers a frame, and is {column.dtype} {column.shape}."
            )
        lengths[f"'{key}'"], shapes[key] = len(column), column.shape[1:]
    if "num_samples" in group.attrs:
        lengths["num_samples"] = int(group.attrs["num_samples"])
    (first, expected), *others = lengths.items()
    for key, length in others:
        if length != expected:
            raise ValueError(
                f"{first} has {expected} frames and {key} has {length}. Repair or remove the episode."
            )
    return shapes


def read(group: h5py.Group, key: str) -> np.ndarray:
    try:
        column = group[key][()]
    except _DAMAGE as error:
        raise ValueError(f"'{key}' is damaged ({error}). Download or copy the file again.") from error
    if column.dtype.kind == "f" and not np.isfinite(column).all():
        frame = np.argwhere(~np.isfinite(column))[0, 0]
        raise ValueError(f"'{key}' has NaN or infinity in frame {frame}. Repair or remove the episode.")
    return column


def _in_order(names: Iterable[str]) -> list[str]:
    """demo_10 after demo_9."""
    return sorted(names, key=lambda name: re.sub(r"\d+", lambda number: number[0].zfill(20), name))


class _Unfinished(io.FileIO):
    """A file that claims to go on, since HDF5 will not open one that is shorter than its header says."""

    def seek(self, offset: int, whence: int = io.SEEK_SET, /) -> int:
        self._position = 2**62 if whence == io.SEEK_END else super().seek(offset, whence)
        return self._position

    def tell(self) -> int:
        return self._position

    def readinto(self, buffer: Any, /) -> int:
        if super().readinto(buffer) != len(buffer):
            raise OSError("past the end")
        return len(buffer)


def _first_loss(path: Path) -> str:
    def load(_: str, item: Any) -> None:
        if isinstance(item, h5py.Dataset):
            item[-1:] if item.ndim else item[()]

    loss = "its list of episodes is lost"
    try:
        with _Unfinished(path) as source, h5py.File(source, "r") as file:
            for name in _in_order(file["data"]):
                loss = f"the first episode that it cuts off is {name}"
                file["data"][name].visititems(load)
            loss = "it ends just after its last episode"
    except _DAMAGE:
        pass
    return loss
