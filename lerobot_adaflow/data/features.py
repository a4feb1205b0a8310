"""Storing a frozen trunk's features, so that training pays for each picture once."""

import itertools
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import torch
from lerobot.datasets import LeRobotDataset
from tqdm import tqdm

from ..host.items import read_items
from ..networks.pretrained import PretrainedEncoder
from ..networks.stored import features_key
from .layout import Column, StoredFeatures

_BATCH = {"cpu": 4}  # more would not fit in a core's cache
_GPU_BATCH = 64


class FeatureWriter:
    def __init__(
        self, source: LeRobotDataset, encoders: dict[str, PretrainedEncoder], rename_map: dict[str, str]
    ) -> None:
        """`encoders` has the policy's names for the cameras, and `rename_map` leads to those."""
        self._source, self._encoders = source, encoders
        dataset_names = {new: old for old, new in rename_map.items()}
        self._names = {camera: dataset_names.get(camera, camera) for camera in encoders}
        self.dataset_keys = list(self._names.values())

    def views(self, rows: np.ndarray) -> Iterator[dict[str, np.ndarray]]:
        """Batches with a view of each of these frames."""
        device = next(iter(self._encoders.values())).trunk.mean.device
        items = read_items(self._source, rows, self.dataset_keys)
        for batch in itertools.batched(items, _BATCH.get(device.type, _GPU_BATCH)):
            arrays = {}
            for camera, encoder in self._encoders.items():
                frames = torch.stack([item[self._names[camera]] for item in batch]).to(device)
                arrays[features_key(camera)] = encoder.stored_view(frames).cpu().contiguous().numpy()
            yield arrays

    def plan(self, views: int) -> StoredFeatures:
        columns = {
            key: Column(f"features/{number:03d}.bin", array.dtype.str, [views, *array.shape[1:]])
            for number, (key, array) in enumerate(next(self.views(np.arange(1))).items())
        }
        frames = Column("features/frames.bin", np.dtype(np.int64).str, [views])
        return StoredFeatures(frames, columns, self._made_by())

    def begin(self, folder: Path, rows: np.ndarray) -> None:
        """Plan a view of each of these ascending rows."""
        features = self.plan(len(rows))
        (folder / "features").mkdir()
        rows.astype(np.int64).tofile(folder / features.frames.file)
        features.write(folder)

    def finish(self, folder: Path) -> None:
        """Write the planned views that are not there yet."""
        features = StoredFeatures.read(folder)
        assert features is not None
        if features.made_by != self._made_by():
            raise ValueError(
                f"The features in {folder} were made with other weights than this run's. Choose another "
                "--output_dir."
            )
        rows = np.array(features.frames.open(folder))
        with ExitStack() as stack:
            files = {
                key: stack.enter_context((folder / c.file).open("ab")) for key, c in features.columns.items()
            }
            done = min(files[key].tell() // column.row_bytes for key, column in features.columns.items())
            for key, column in features.columns.items():
                files[key].truncate(done * column.row_bytes)
            progress = stack.enter_context(tqdm(total=len(rows), initial=done, unit="frame", desc="Looking"))
            for arrays in self.views(rows[done:]):
                for key, array in arrays.items():
                    files[key].write(array.data)
                progress.update(len(array))

    def _made_by(self) -> dict[str, int]:
        return {camera: encoder.fingerprint() for camera, encoder in self._encoders.items()}
