"""Writing a file or a folder so that it appears whole or not at all."""

import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path


def require_new(path: Path) -> None:
    if path.exists() and (not path.is_dir() or any(path.iterdir())):
        raise FileExistsError(f"{path} already exists. Choose another --output_dir, or remove it first.")


@contextmanager
def new_directory(path: Path) -> Iterator[Path]:
    """Yield a scratch folder beside `path`, which takes that name only if the block finishes."""
    require_new(path)
    path = path.resolve()
    scratch = path.with_name(f"{path.name}.partial-{uuid.uuid4().hex[:8]}")
    scratch.mkdir(parents=True)
    try:
        yield scratch
        if path.exists():
            path.rmdir()  # fails unless it is still empty
        scratch.rename(path)
    finally:
        shutil.rmtree(scratch, ignore_errors=True)


def replace_text(path: Path, text: str) -> None:
    scratch = path.with_name(f"{path.name}.partial")
    scratch.write_text(text, encoding="utf-8")
    scratch.replace(path)
