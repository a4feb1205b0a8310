"""Folders whose names LeRobot would read as patterns: to the `datasets` library, "take [2]" is "take 2"."""

import hashlib
import re
from contextlib import suppress
from pathlib import Path

from lerobot.utils.constants import HF_LEROBOT_HOME


def literal(folder: Path) -> Path:
    """The folder, or a lasting link to it that has a plain name."""
    target = folder.resolve()
    if not re.search(r"[*?[]|::", str(target)):
        return folder
    link = HF_LEROBOT_HOME / "adaflow_links" / hashlib.sha256(bytes(target)).hexdigest()[:16]
    link.parent.mkdir(parents=True, exist_ok=True)
    with suppress(FileExistsError):
        link.symlink_to(target, target_is_directory=True)
    return link
