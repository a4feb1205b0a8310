"""A run's folder, and the record that lets the same command take it up again."""

import json
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from ..files.atomic import replace_text, require_new
from ..files.shell import pasteable
from ..legacy.runs import RUN_FORMAT_VERSION, migrate_record


@dataclass(frozen=True)
class RunFolder:
    root: Path

    @property
    def data(self) -> Path:
        return self.root / "data"

    @property
    def dataset(self) -> Path:
        """Several datasets as one, or an old one converted."""
        return self.root / "dataset"

    @property
    def training(self) -> Path:
        """`lerobot-train` refuses a folder that exists, so it has one of its own."""
        return self.root / "training"

    @property
    def policy(self) -> Path:
        return self.root / "checkpoints" / "last" / "pretrained_model"

    @property
    def _record(self) -> Path:
        return self.root / "run.json"

    @property
    def inspection(self) -> Path:
        return self.root / "inspect"

    @property
    def has_begun(self) -> bool:
        """Until then it holds nothing that another command could spoil."""
        return self.data.exists() or self.saved_step() > 0

    def saved_step(self) -> int:
        last = self.training / "checkpoints" / "last"
        return int(last.resolve().name) if last.exists() else 0

    def judged_step(self) -> int | None:
        """The last checkpoint that had not seen the held-out episodes."""
        return self._read().get("judged_step")

    def note_judged(self) -> None:
        replace_text(self._record, json.dumps(self._read() | {"judged_step": self.saved_step()}, indent=2))

    def judged_policy(self) -> Path:
        saved = (own for own in (self.root / "checkpoints").iterdir() if own.name.isdecimal())
        return next(
            (own / self.policy.name for own in saved if int(own.name) == self.judged_step()), self.policy
        )

    def planned_steps(self) -> int:
        return json.loads((self.policy / "train_config.json").read_bytes())["steps"]

    @contextmanager
    def locked(self) -> Iterator[None]:
        """The lock lies beside the folder, which may be a stranger's or may never be made."""
        root = self.root.resolve()
        lock = FileLock(root.with_name(f".{root.name}.lock"))
        try:
            lock.acquire(blocking=False)
        except Timeout:
            raise FileExistsError(
                f"Another run is at work in {self.root}. Let it finish, or choose another --output_dir."
            ) from None
        try:
            yield
        finally:
            with suppress(OSError):  # on Windows, the release deletes it
                Path(lock.lock_file).unlink()
            lock.release()

    def require_open_to(self, flags: dict[str, str]) -> None:
        """It must be new, or hold an unfinished run of the same command."""
        if not (record := self._read()):
            return require_new(self.root)
        if record["format_version"] > RUN_FORMAT_VERSION:
            raise ValueError(f"{self.root} is from a newer release. Upgrade lerobot_policy_adaflow.")
        if record["finished"]:
            raise FileExistsError(
                f"{self.root} holds a finished run, whose policy is {self.policy}. Choose another "
                "--output_dir. To train that policy further, add --policy.path=<that policy>."
            )
        if record["flags"] != flags and self.has_begun:
            earlier = pasteable(*(f"--{name}={value}" for name, value in record["flags"].items()))
            raise FileExistsError(
                f"{self.root} holds an unfinished run with other flags: {earlier}. Give those to resume "
                "it, or choose another --output_dir."
            )

    def require_same(self, sources: dict[str, str], dataset: Path) -> None:
        """`sources` has a digest of the dataset and of the recipe."""
        if not self.has_begun:
            return
        began_with = migrate_record(self._read(), sources, self.data, dataset)["sources"]
        if changed := [name for name in sources if sources[name] != began_with[name]]:
            raise FileExistsError(
                f"{self.root} holds an unfinished run, and its {' and '.join(changed)} changed since it "
                "began. Choose another --output_dir to train on what is there now."
            )

    def record(self, flags: dict[str, str], sources: dict[str, str], finished: bool, **facts: Any) -> None:
        self.root.mkdir(parents=True, exist_ok=True)
        record = {
            "format_version": RUN_FORMAT_VERSION,
            "flags": flags,
            "sources": sources,
            "finished": finished,
        }
        replace_text(self._record, json.dumps(self._read() | record | facts, indent=2))
        try:
            if not (self.root / "checkpoints").is_symlink():
                (self.root / "checkpoints").symlink_to(Path(self.training.name, "checkpoints"), True)
        except OSError as error:
            raise OSError(
                f"LeRobot's checkpoints need symbolic links, and none can be made in {self.root} ({error}). "
                "On Windows, turn on Developer Mode in the settings. FAT and exFAT drives have none."
            ) from error

    def clear_leftovers(self) -> None:
        """What a killed run had half written, or writes again."""
        untrained = [] if self.saved_step() else [self.training]
        unused = [] if self.has_begun else [self.dataset]
        for folder in (
            *self.root.glob("*.partial-*"),
            self.root / "parts",
            *untrained,
            *unused,
            self.inspection,
        ):
            shutil.rmtree(folder, ignore_errors=True)

    def _read(self) -> dict[str, Any]:
        return json.loads(self._record.read_bytes()) if self._record.is_file() else {}
