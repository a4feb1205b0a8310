"""Decodes a dataset once, through LeRobot's stock reader, into a cache."""

import json
import shutil
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np
import torch
from lerobot.datasets import LeRobotDataset
from lerobot.utils.constants import DEFAULT_FEATURES
from torchvision.transforms import InterpolationMode
from torchvision.transforms.v2.functional import resize
from tqdm import tqdm

from ..checks.files import check_dataset_files
from ..files.atomic import new_directory, require_new
from ..files.streams import appending, require_disk
from ..host.items import read_items
from .layout import STORAGE_FORMAT, Column, Manifest
from .looks import AS_RECORDED, camera_looks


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

    keys = list(source.features)
    needed = sum(column.nbytes for column in plan_columns(source, keys, resize_shape).values())
    size = f"The cache of {len(source):,} frames"
    print(require_disk(output_dir, needed, size, "use another --output_dir, or pass --resize_shape=[h,w]"))
    with new_directory(output_dir) as scratch:
        write_columns(source, scratch, keys, resize_shape, rename_map)


def plan_columns(
    source: LeRobotDataset, keys: list[str], resize_shape: tuple[int, int] | None
) -> dict[str, Column]:
    first = _RowEncoder(source, resize_shape).encode(next(read_items(source, np.arange(1), keys)))
    return {
        key: Column(f"columns/{number:03d}.bin", first[key].dtype.str, [len(source), *first[key].shape])
        for number, key in enumerate(keys)
    }


def write_columns(
    source: LeRobotDataset,
    folder: Path,
    keys: list[str],
    resize_shape: tuple[int, int] | None,
    rename_map: dict[str, str],
) -> None:
    """Fill `folder` with a cache of these columns."""
    encoder, columns = _RowEncoder(source, resize_shape), plan_columns(source, keys, resize_shape)
    (folder / "columns").mkdir()
    with ExitStack() as stack:
        append = {key: stack.enter_context(appending(folder / c.file)) for key, c in columns.items()}
        items = read_items(source, np.arange(len(source)), keys)
        for item in tqdm(items, total=len(source), unit="frame", desc="Caching"):
            for key, row in encoder.encode(item).items():
                if list(row.shape) != columns[key].shape[1:] or row.dtype.str != columns[key].dtype:
                    raise ValueError(
                        f"'{key}' changes shape or type at frame {int(item['index'])}. A cache needs "
                        "uniform columns: train on the dataset itself."
                    )
                append[key](np.ascontiguousarray(row).data)
    shapes = frame_shapes(source) | {k: columns[k].shape[1:] for k in source.meta.camera_keys if k in keys}
    _copy_metadata(source, folder, shapes, rename_map)
    strings = {key: list(positions) for key, positions in encoder.strings.items()}
    Manifest(_renamed(columns, rename_map), _renamed(strings, rename_map), source.depth_output_unit).write(
        folder
    )


def frame_shapes(source: LeRobotDataset) -> dict[str, list[int]]:
    """Each camera's channels, height and width, by its first frame."""
    first = next(read_items(source, np.arange(1), source.meta.camera_keys))
    return {key: list(frame.shape) for key, frame in first.items()}


def describe_camera(feature: dict[str, Any], shape: list[int]) -> None:
    """Make a camera's metadata say what its frames are. LeRobot goes by the name of the last axis."""
    channels, height, width = shape
    names, stated = feature.get("names") or [], list(feature["shape"])
    has_names = isinstance(names, list) and len(names) == 3
    if has_names and names[2] in ("channel", "channels") and stated[2] <= 3:
        feature["shape"] = (height, width, stated[2])  # a grey video decodes as colour
    elif has_names and names[2] not in ("channel", "channels") and stated[0] <= 3:
        feature["shape"] = (stated[0], height, width)
    else:
        feature["shape"] = (height, width, min(channels, *stated))
        feature["names"] = ["height", "width", "channels"]
    if "video.height" in (feature.get("info") or {}):
        feature["info"]["video.height"], feature["info"]["video.width"] = height, width


class _RowEncoder:
    """Turns one of the stock reader's items into the arrays that are stored for it."""

    def __init__(self, source: LeRobotDataset, resize_shape: tuple[int, int] | None) -> None:
        self._cameras, self._depths = source.meta.camera_keys, source.meta.depth_keys
        self._resize_shape = resize_shape
        self.strings: dict[str, dict[str, int]] = {}

    def encode(self, item: dict[str, Any]) -> dict[str, np.ndarray]:
        return {key: self._encode(key, value) for key, value in item.items()}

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


def _renamed[T](values: dict[str, T], rename_map: dict[str, str]) -> dict[str, T]:
    return {rename_map.get(key, key): value for key, value in values.items()}


def _copy_metadata(
    source: LeRobotDataset, root: Path, shapes: dict[str, list[int]], rename_map: dict[str, str]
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
    for key, shape in shapes.items():
        describe_camera(info["features"][key], shape)
    for key, looks in camera_looks(source.meta, source, source.meta.camera_keys).items():
        info["features"][key]["info"] = (info["features"][key].get("info") or {}) | {AS_RECORDED: looks}
    info["features"] = _renamed(info["features"], rename_map)
    info_path.write_text(json.dumps(info, indent=4), encoding="utf-8")

    if rename_map and (stats_path := root / "meta" / "stats.json").is_file():
        stats = json.loads(stats_path.read_text(encoding="utf-8"))
        stats_path.write_text(json.dumps(_renamed(stats, rename_map), indent=4), encoding="utf-8")
