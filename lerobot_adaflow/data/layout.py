"""What a cache holds on disk: LeRobot's `meta/`, a manifest, and one raw array for each column.

In place of a camera's column it may hold a frozen trunk's features, which have a manifest of their own.
"""

import json
import math
from dataclasses import asdict, dataclass
from pathlib import Path

import numpy as np

STORAGE_FORMAT = "adaflow_cache"
FORMAT_VERSION = 1
MANIFEST = "cache.json"
FEATURES_VERSION = 2
FEATURES_MANIFEST = "features.json"
_REBUILD = "Build it again with `lerobot-adaflow cache`."


@dataclass(frozen=True)
class Column:
    """A C-ordered array with a row for each frame."""

    file: str
    dtype: str  # NumPy's notation, byte order included
    shape: list[int]

    @property
    def nbytes(self) -> int:
        return math.prod(self.shape) * np.dtype(self.dtype).itemsize

    @property
    def row_bytes(self) -> int:
        return self.nbytes // self.shape[0]

    def require_whole(self, root: Path, key: str, fix: str) -> None:
        path = root / self.file
        if not path.is_file() or path.stat().st_size != self.nbytes:
            raise ValueError(f"{path}, which holds '{key}', is missing or truncated. {fix}")

    def open(self, root: Path) -> np.ndarray:
        return np.asarray(np.memmap(root / self.file, self.dtype, mode="r", shape=tuple(self.shape)))


@dataclass(frozen=True)
class Manifest:
    columns: dict[str, Column]
    strings: dict[str, list[str]]  # a text column stores positions in its list
    depth_unit: str
    format_version: int = FORMAT_VERSION

    def write(self, root: Path) -> None:
        (root / MANIFEST).write_text(json.dumps(asdict(self), indent=2))

    @classmethod
    def read(cls, root: Path) -> "Manifest":
        """Load the manifest, and check that every column is whole."""
        try:
            fields = json.loads((root / MANIFEST).read_text())
        except (FileNotFoundError, json.JSONDecodeError) as error:
            raise ValueError(f"The cache at {root} has no readable {MANIFEST}. {_REBUILD}") from error
        if fields["format_version"] > FORMAT_VERSION:
            raise ValueError(
                f"The cache at {root} has format version {fields['format_version']} and this release reads "
                f"up to {FORMAT_VERSION}. Upgrade lerobot_policy_adaflow."
            )
        columns = {key: Column(**column) for key, column in fields.pop("columns").items()}
        for key, column in columns.items():
            column.require_whole(root, key, _REBUILD)
        return cls(columns, **fields)


@dataclass(frozen=True)
class StoredFeatures:
    """Each row is one view of a frame: its pictures, varied at random and run through the trunk."""

    frames: Column  # the dataset's row that each view shows, in order
    columns: dict[str, Column]  # under their keys in a batch
    made_by: dict[str, int]  # for each camera, a fingerprint of the trunk's weights and the picture's size
    format_version: int = FEATURES_VERSION

    def write(self, root: Path) -> None:
        (root / FEATURES_MANIFEST).write_text(json.dumps(asdict(self), indent=2))

    @classmethod
    def read(cls, root: Path) -> "StoredFeatures | None":
        if not (root / FEATURES_MANIFEST).is_file():
            return None
        fields = json.loads((root / FEATURES_MANIFEST).read_text())
        if fields["format_version"] > FEATURES_VERSION:
            raise ValueError(
                f"The features in {root} have format version {fields['format_version']} and this release "
                f"reads up to {FEATURES_VERSION}. Upgrade lerobot_policy_adaflow."
            )
        columns = {key: Column(**column) for key, column in fields.pop("columns").items()}
        return cls(Column(**fields["frames"]), columns, fields["made_by"])
