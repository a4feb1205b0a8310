"""Decodes a dataset once, through LeRobot's stock reader, into a cache."""

import json
import shutil
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np
import torch
from lerobot.datasets import LeRobotDataset
from lerobot.datasets.storage import DEFAULT_STORAGE_FORMAT
from lerobot.datasets.video_utils import convert_image_depth_units
from lerobot.utils.constants import DEFAULT_FEATURES
from torchvision.transforms import InterpolationMode
from torchvision.transforms.v2.functional import resize
from tqdm import tqdm

from ..checks.files import check_dataset_files
from ..files.atomic import new_directory, require_new
from ..files.streams import appending
from .layout import STORAGE_FORMAT, Column, Manifest

# Frames are decoded and appended in blocks of about this size, which the allocator reuses.
_BLOCK_BYTES = 16 << 20
_MAX_BLOCK_FRAMES = 512
_SPARE_DISK_BYTES = 64 << 20


def write_cache(
    repo_id: str,
    root: Path | None,
    output_dir: Path,
    resize_shape: tuple[int, int] | None = None,
    rename_map: dict[str, str] | None = None,
    **dataset_options: Any,
) -> None:
    """Write a copy of the dataset that `lerobot-train --dataset.root=<output_dir>` reads."""
    require_new(output_dir)
    if resize_shape is not None and min(resize_shape) < 1:
        raise ValueError(f"resize_shape must be a positive [height, width], got {resize_shape}.")
    check_dataset_files(repo_id, root)
    source = LeRobotDataset(repo_id, root=root, return_uint8=True, **dataset_options)
    if source.meta.has_language_columns:
        raise ValueError("A cache cannot hold language annotation columns. Train on the dataset itself.")
    if resize_shape is not None and not source.meta.camera_keys:
        raise ValueError("The dataset has no camera to resize. Leave out --resize_shape.")

    rename_map = rename_map or {}
    if unknown := [key for key in rename_map if key not in source.features or key in DEFAULT_FEATURES]:
        raise ValueError(f"Cannot rename {unknown}. The dataset has {list(source.features)}.")
    if len({rename_map.get(key, key) for key in source.features}) < len(source.features):
        raise ValueError(
            f"--rename_map gives two features one name. The dataset has {list(source.features)}."
        )

    encoder = _RowEncoder(source, resize_shape)
    columns = {
        key: Column(f"columns/{number:03d}.bin", row.dtype.str, [len(source), *row.shape])
        for number, (key, row) in enumerate(encoder.encode(source[0]).items())
    }
    _require_disk(output_dir, sum(column.nbytes for column in columns.values()), len(source))

    with new_directory(output_dir) as scratch:
        (scratch / "columns").mkdir()
        with ExitStack() as stack:
            append = {key: stack.enter_context(appending(scratch / c.file)) for key, c in columns.items()}
            for item in tqdm(_items(source), total=len(source), unit="frame", desc="Caching"):
                for key, row in encoder.encode(item).items():
                    if list(row.shape) != columns[key].shape[1:] or row.dtype.str != columns[key].dtype:
                        raise ValueError(
                            f"'{key}' changes shape or type at frame {int(item['index'])}. A cache needs "
                            "uniform columns: train on the dataset itself."
                        )
                    append[key](np.ascontiguousarray(row).data)
        _copy_metadata(source, scratch, resize_shape, rename_map)
        strings = {key: list(positions) for key, positions in encoder.strings.items()}
        Manifest(
            _renamed(columns, rename_map), _renamed(strings, rename_map), source.depth_output_unit
        ).write(scratch)


class _RowEncoder:
    """Turns one of the stock reader's items into the arrays that are stored for it."""

    def __init__(self, source: LeRobotDataset, resize_shape: tuple[int, int] | None) -> None:
        self._keys = list(source.features)
        self._cameras, self._depths = source.meta.camera_keys, source.meta.depth_keys
        self._resize_shape = resize_shape
        self.strings: dict[str, dict[str, int]] = {}

    def encode(self, item: dict[str, Any]) -> dict[str, np.ndarray]:
        return {key: self._encode(key, item[key]) for key in self._keys}

    def _encode(self, key: str, value: Any) -> np.ndarray:
        if isinstance(value, str):
            positions = self.strings.setdefault(key, {})
            return np.array(positions.setdefault(value, len(positions)), dtype=np.int64)
        if not isinstance(value, torch.Tensor):
            raise ValueError(f"A cache holds numbers, images and text; '{key}' is {type(value).__name__}.")
        if key in self._cameras:
            is_depth = key in self._depths
            if not is_depth and value.is_floating_point() and value.max() <= 1:
                value = (value * 255).round().to(torch.uint8)  # still images arrive as 8 bits over 255
            if self._resize_shape is not None:
                # Blending depths across an edge would invent surfaces.
                mode = InterpolationMode.NEAREST if is_depth else InterpolationMode.BILINEAR
                value = resize(value, list(self._resize_shape), mode)
        return value.contiguous().numpy()  # quicker than NumPy at putting the channels first


def _items(source: LeRobotDataset) -> Iterator[dict[str, Any]]:
    frame_bytes = sum(value.nbytes for value in source[0].values() if isinstance(value, torch.Tensor))
    block = max(1, min(_MAX_BLOCK_FRAMES, _BLOCK_BYTES // frame_bytes))
    has_videos = source.meta.video_keys and source.meta.storage_format == DEFAULT_STORAGE_FORMAT
    for episode, end in enumerate(source.meta.episodes["dataset_to_index"]):
        for start in range(source.meta.episodes[episode]["dataset_from_index"], end, block):
            rows = list(range(start, min(start + block, end)))
            yield from _decoded_in_order(source, episode, rows) if has_videos else source.__getitems__(rows)


def _decoded_in_order(source: LeRobotDataset, episode: int, rows: list[int]) -> Iterator[dict[str, Any]]:
    """The stock reader's items. It would seek for each frame, and decode from the keyframe before it."""
    reader, columns = source.reader, source.hf_dataset[rows]
    times = [float(time) for time in columns["timestamp"]]
    for key, frames in reader._query_videos(dict.fromkeys(source.meta.video_keys, times), episode).items():
        columns[key] = frames if frames.ndim == 4 else frames.unsqueeze(0)
    for values in zip(*columns.values(), strict=True):
        item = dict(zip(columns, values, strict=True))
        convert_image_depth_units(item, reader._image_depth_units, source.depth_output_unit)
        yield item


def _require_disk(output_dir: Path, needed: int, frames: int) -> None:
    volume = next(folder for folder in output_dir.resolve().parents if folder.exists())
    free = shutil.disk_usage(volume).free
    size = f"The cache of {frames:,} frames takes {needed / 1e6:,.1f} MB; {free / 1e6:,.0f} MB are free."
    if needed + _SPARE_DISK_BYTES > free:
        raise OSError(f"{size} Free some space, use another --output_dir, or pass --resize_shape=[h,w].")
    print(size)


def _renamed[T](values: dict[str, T], rename_map: dict[str, str]) -> dict[str, T]:
    return {rename_map.get(key, key): value for key, value in values.items()}


def _copy_metadata(
    source: LeRobotDataset, root: Path, resize_shape: tuple[int, int] | None, rename_map: dict[str, str]
) -> None:
    # File by file, so that a read-only source doesn't pass its permissions on.
    for path in (source.root / "meta").rglob("*"):
        if path.is_file():
            copy = root / path.relative_to(source.root)
            copy.parent.mkdir(parents=True, exist_ok=True)
            shutil.copyfile(path, copy)

    info_path = root / "meta" / "info.json"
    info = json.loads(info_path.read_text(encoding="utf-8"))
    info["storage_format"] = STORAGE_FORMAT
    if resize_shape is not None:
        for key in source.meta.camera_keys:
            feature = info["features"][key]
            channels_last = feature["names"][2] in ("channel", "channels")
            feature["shape"][slice(0, 2) if channels_last else slice(1, 3)] = resize_shape
            if "video.height" in (feature.get("info") or {}):
                feature["info"]["video.height"], feature["info"]["video.width"] = resize_shape
    info["features"] = _renamed(info["features"], rename_map)
    info_path.write_text(json.dumps(info, indent=4), encoding="utf-8")

    if rename_map and (stats_path := root / "meta" / "stats.json").is_file():
        stats = json.loads(stats_path.read_text(encoding="utf-8"))
        stats_path.write_text(json.dumps(_renamed(stats, rename_map), indent=4), encoding="utf-8")
