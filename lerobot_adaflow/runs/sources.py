"""From the datasets that the user names to one that LeRobot reads. The originals stay as they are."""

import json
import shutil
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from huggingface_hub import snapshot_download
from lerobot.datasets import LeRobotDataset
from lerobot.datasets.dataset_tools import merge_datasets, modify_features
from lerobot.datasets.storage import DEFAULT_STORAGE_FORMAT, load_dataset_metadata
from lerobot.datasets.utils import BackwardCompatibilityError
from lerobot.utils.constants import ACTION, DEFAULT_FEATURES, HF_LEROBOT_HOME, OBS_ENV_STATE, OBS_STATE

from ..checks.files import OLD_LAYOUT, check_dataset_files, layout_of
from ..data.recording import read_recording
from ..data.roles import ROLE
from ..files.atomic import new_directory
from ..files.digests import dataset_files
from ..files.patterns import literal
from ..files.streams import require_disk

_COPIES = 3  # converted, with its columns changed, and merged


@dataclass(frozen=True)
class Source:
    repo_id: str
    root: Path

    @property
    def is_old(self) -> bool:
        return layout_of(self.root) == OLD_LAYOUT


def fetch(repo_id: str, root: Path | None, revision: str | None) -> Source:
    """A dataset on this disk, from the Hub if need be."""
    if layout_of(folder := root or HF_LEROBOT_HOME / repo_id) == OLD_LAYOUT:
        return Source(repo_id, folder)
    check_dataset_files(repo_id, root)
    try:
        return Source(repo_id, LeRobotDataset(repo_id, root, revision=revision).root)
    except BackwardCompatibilityError:
        return Source(repo_id, Path(snapshot_download(repo_id, repo_type="dataset", revision=OLD_LAYOUT)))


def combine(sources: list[Source], folder: Path) -> None:
    """Write them into `folder` as one dataset of today's layout, with their episodes in this order."""
    size = sum(file.stat().st_size for source in sources for file in dataset_files(source.root))
    print(require_disk(folder, _COPIES * size, "Copying the datasets", "or use another --output_dir"))
    with new_directory(folder) as merged, new_directory(folder.with_name("parts")) as parts:
        parts = literal(parts)
        current = [_converted(own, parts / str(n)) if own.is_old else own for n, own in enumerate(sources)]
        merged.rmdir()  # LeRobot wants to create it
        if len(current) == 1:
            shutil.move(current[0].root, merged)
        else:
            _merge(current, parts, literal(merged))
    shutil.rmtree(folder.with_name("parts"))


def _converted(source: Source, copy: Path) -> Source:
    from lerobot.scripts.convert_dataset_v21_to_v30 import convert_dataset

    print(f"{source.repo_id} has LeRobot's {OLD_LAYOUT} layout, so a copy is converted.")
    for file in (*dataset_files(source.root), *source.root.glob("images/**/*.*")):
        (own := copy / file.relative_to(source.root)).parent.mkdir(parents=True, exist_ok=True)
        shutil.copyfile(file, own)  # without the permissions of a read-only original
    convert_dataset(source.repo_id, root=copy, push_to_hub=False)
    return Source(source.repo_id, copy)


def _merge(sources: list[Source], parts: Path, merged: Path) -> None:
    _require_alike(sources)
    datasets = [LeRobotDataset(source.repo_id, source.root) for source in sources]
    shared = set.intersection(*(set(dataset.features) for dataset in datasets))
    kept = {key for key in shared if key.startswith("observation.")} | {ACTION, *DEFAULT_FEATURES}
    copies, first = [], 0
    for number, dataset in enumerate(datasets):
        recording = read_recording(dataset.meta, {}, None)
        assert recording is not None
        roles = {ROLE: (recording.role.astype(np.int64), {"dtype": "int64", "shape": (1,), "names": None})}
        spare = [key for key in dataset.features if key not in kept]
        copies.append(modify_features(dataset, roles, spare, parts / f"alike_{number}").root)
        print(f"{dataset.repo_id} gives episodes {first} to {(first := first + dataset.num_episodes) - 1}.")
    # LeRobot would refuse another spelling of the robot's type, or of a picture's axes.
    model = json.loads((copies[0] / "meta/info.json").read_bytes())
    for file in (copy / "meta/info.json" for copy in copies[1:]):
        own = json.loads(file.read_bytes()) | {name: model[name] for name in ("robot_type", "features")}
        file.write_text(json.dumps(own), encoding="utf-8")
    alike = [LeRobotDataset(sources[0].repo_id, copy) for copy in copies]
    merge_datasets(alike, sources[0].repo_id, merged, concatenate_videos=False)


def _require_alike(sources: list[Source]) -> None:
    described = [_description(source) for source in sources]
    for source, own in zip(sources[1:], described[1:], strict=True):
        shared = {key for key in own.keys() & described[0].keys() if key.startswith("observation.")}
        for part in sorted(shared | {"the rate", "the cameras", OBS_STATE, OBS_ENV_STATE, ACTION}):
            if own.get(part) != described[0].get(part):
                raise ValueError(
                    f"{sources[0].repo_id} and {source.repo_id} differ in {part}: {described[0].get(part)} "
                    f"against {own.get(part)}. One policy needs the same joints, cameras and rate in all."
                )


def _description(source: Source) -> dict[str, object]:
    meta = load_dataset_metadata(source.repo_id, root=source.root)
    if meta.storage_format != DEFAULT_STORAGE_FORMAT:
        raise ValueError(
            f"{source.root} is a cache, which cannot be merged. Give the dataset that it came from."
        )
    parts: dict[str, object] = {"the rate": meta.fps, "the cameras": sorted(meta.camera_keys)}
    for key, feature in meta.features.items():
        names = None if key in meta.camera_keys else feature.get("names")
        parts[key] = (feature["dtype"], *feature["shape"], *filter(None, [names]))
    return parts
