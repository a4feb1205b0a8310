"""The records of older runs of `lerobot-adaflow train`."""

from pathlib import Path
from typing import Any

RUN_FORMAT_VERSION = 2


def migrate_record(
    record: dict[str, Any], sources: dict[str, str], data: Path, dataset: Path
) -> dict[str, Any]:
    """Format 1 kept no digests of its `sources`. But its `data` has a copy of the dataset's metadata."""
    if record["format_version"] > 1:
        return record
    copies = (file for file in (data / "meta").rglob("*") if file.is_file() and file.name != "info.json")
    pairs = ((copy, dataset / copy.relative_to(data)) for copy in copies)
    is_same = all(own.is_file() and own.read_bytes() == copy.read_bytes() for copy, own in pairs)
    return record | {"sources": sources | ({} if is_same else {"dataset": ""})}
