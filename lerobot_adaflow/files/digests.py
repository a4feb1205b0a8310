"""Telling whether files have changed, by what they hold and not by their dates."""

import hashlib
from pathlib import Path


def file_digest(file: Path) -> str:
    with file.open("rb") as opened:
        return hashlib.file_digest(opened, "sha256").hexdigest()


def dataset_files(root: Path) -> list[Path]:
    parts = (root / part for part in ("meta", "data", "videos", "columns"))
    return sorted(file for part in parts for file in part.rglob("*") if file.is_file())


def dataset_digest(root: Path) -> str:
    digests = [(file.relative_to(root).as_posix(), file_digest(file)) for file in dataset_files(root)]
    return hashlib.sha256(repr(digests).encode()).hexdigest()
