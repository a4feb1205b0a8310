"""Files that a local dataset lacks. LeRobot would go to the Hub for them, and report only that."""

import json
import logging
from pathlib import Path
from typing import Any

from huggingface_hub import repo_exists
from lerobot.datasets import LeRobotDatasetMetadata
from lerobot.datasets.storage import DEFAULT_STORAGE_FORMAT
from lerobot.datasets.utils import resolve_episode_indices
from lerobot.utils.constants import HF_LEROBOT_HOME

logger = logging.getLogger(__name__)

OLD_LAYOUT = "v2.1"


def layout_of(folder: Path) -> str | None:
    info = folder / "meta" / "info.json"
    return json.loads(info.read_bytes()).get("codebase_version") if info.is_file() else None


def check_training_files(dataset: Any) -> None:
    """For the episodes that LeRobot's `DatasetConfig` selects."""
    if isinstance(dataset.repo_id, str):
        chosen = {"episodes": dataset.episodes, "excluded": dataset.exclude_episodes}
        check_dataset_files(dataset.repo_id, dataset.root, not dataset.streaming, **chosen)


def check_dataset_files(
    repo_id: str,
    root: str | Path | None,
    needs_all: bool = True,
    episodes: list[int] | None = None,
    excluded: list[int] | None = None,
) -> None:
    """Name a missing file. It is an error if the run needs it and the Hub cannot supply it."""
    folder = Path(root).expanduser() if root else HF_LEROBOT_HOME / repo_id
    if (layout := layout_of(folder)) and layout <= OLD_LAYOUT:
        raise ValueError(
            f"{folder} has LeRobot's old {layout} layout. `lerobot-adaflow train` takes {OLD_LAYOUT}, "
            "and leaves a converted copy in its --output_dir, as dataset/."
        )
    if not layout or not (folder / "meta" / "episodes").is_dir():
        return
    meta = LeRobotDatasetMetadata(repo_id, folder)
    if meta.storage_format != DEFAULT_STORAGE_FORMAT:
        return
    missing: dict[Path, list[int]] = {}
    chosen = resolve_episode_indices(episodes, meta.total_episodes, excluded)
    for episode in range(meta.total_episodes) if chosen is None else chosen:
        videos = (meta.get_video_file_path(episode, key) for key in meta.video_keys)
        for file in (meta.get_data_file_path(episode), *videos):
            if not (folder / file).is_file():
                missing.setdefault(folder / file, []).append(episode)
    if not missing or _is_on_the_hub(repo_id):
        return
    lost = sorted({episode for held in missing.values() for episode in held}.union(excluded or []))
    message = (
        f"The dataset lacks {', '.join(map(str, list(missing)[:3]))}{' and more' * (len(missing) > 3)}. Copy "
        f"the whole folder again, or train with --dataset.exclude_episodes='{lost}'."
    )
    if needs_all:
        raise FileNotFoundError(message)
    logger.warning(message)


def _is_on_the_hub(repo_id: str) -> bool:
    try:
        return repo_exists(repo_id, repo_type="dataset")
    except Exception:  # offline, in any of the ways that the client reports it
        return False
