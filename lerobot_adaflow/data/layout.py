"""What a cache holds on disk: LeRobot's `meta/`, a manifest, and one raw array for each column."""

import json
import math
from dataclasses import asdict, dataclass
from pathlib import Path

import numpy as np

STORAGE_FORMAT = "adaflow_cache"
FORMAT_VERSION = 1
MANIFEST = "cache.json"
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
            path = root / column.file
            if not path.is_file() or path.stat().st_size != column.nbytes:
                raise ValueError(f"{path}, which holds '{key}', is missing or truncated. {_REBUILD}")
        return cls(columns, **fields)
