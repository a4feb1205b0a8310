"""Reading some columns of some frames, in order, with flat memory."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from lerobot.datasets import LeRobotDataset
from lerobot.datasets.storage import DEFAULT_STORAGE_FORMAT
from lerobot.datasets.video_utils import convert_image_depth_units

# Frames are decoded in blocks of about this size, which the allocator reuses.
_BLOCK_BYTES = 16 << 20
_MAX_BLOCK_FRAMES = 512


def read_items(source: LeRobotDataset, rows: np.ndarray, keys: list[str]) -> Iterator[dict[str, Any]]:
    """What the dataset's items hold under `keys`, for each of the ascending `rows` of a whole dataset."""
    frame_bytes = sum(math.prod(source.features[key]["shape"]) for key in keys)
    block = max(1, min(_MAX_BLOCK_FRAMES, _BLOCK_BYTES // max(frame_bytes, 1)))
    read = _block_reader(source, keys)
    ends = np.searchsorted(rows, np.array(source.meta.episodes["dataset_to_index"]))
    for episode, own in enumerate(np.split(rows, ends[:-1])):
        for start in range(0, len(own), block):
            wanted, repeats = np.unique(own[start : start + block], return_inverse=True)
            columns = read(episode, wanted)
            for place in repeats:
                yield {key: columns[key][place] for key in keys}


def _block_reader(source: LeRobotDataset, keys: list[str]) -> Any:
    """A function from an episode and some of its rows to their columns."""
    reader, meta = source.reader, source.meta

    def from_items(episode: int, rows: np.ndarray) -> dict[str, Any]:
        items = source.__getitems__(rows.tolist())
        return {key: [item[key] for item in items] for key in keys}

    if meta.storage_format != DEFAULT_STORAGE_FORMAT:
        return (
            (lambda _, rows: reader.read_block(keys, rows)) if hasattr(reader, "read_block") else from_items
        )
    videos = [key for key in keys if key in meta.video_keys]
    table = source.hf_dataset.select_columns(list({"timestamp", *keys} - set(videos)))

    def decoded_in_order(episode: int, rows: np.ndarray) -> dict[str, Any]:
        """The stock reader would seek for each frame, and decode from the keyframe before it."""
        columns = table[rows.tolist()]
        times = [float(time) for time in columns["timestamp"]]
        for key in reader._image_depth_units.keys() & columns.keys():
            frames = [{key: frame} for frame in columns[key]]
            for frame in frames:
                convert_image_depth_units(frame, reader._image_depth_units, source.depth_output_unit)
            columns[key] = [frame[key] for frame in frames]
        for key, frames in reader._query_videos(dict.fromkeys(videos, times), episode).items():
            columns[key] = frames if frames.ndim == 4 else frames.unsqueeze(0)
        return columns

    return decoded_in_order
