"""A run's folder, and the record that lets the same command take it up again."""

import json
import shlex
import shutil
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ..files.atomic import replace_text, require_new

_FORMAT_VERSION = 1


@dataclass(frozen=True)
class RunFolder:
    root: Path

    @property
    def data(self) -> Path:
        return self.root / "data"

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

    def saved_step(self) -> int:
        last = self.training / "checkpoints" / "last"
        return int(last.resolve().name) if last.exists() else 0

    def planned_steps(self) -> int:
        return json.loads((self.policy / "train_config.json").read_text())["steps"]

    def require_open_to(self, flags: dict[str, str]) -> None:
        """It must be new, or hold an unfinished run of the same command."""
        if not self._record.is_file():
            return require_new(self.root)
        record = json.loads(self._record.read_text(encoding="utf-8"))
        if record["format_version"] > _FORMAT_VERSION:
            raise ValueError(f"{self.root} is from a newer release. Upgrade lerobot_policy_adaflow.")
        if record["finished"]:
            raise FileExistsError(
                f"{self.root} holds a finished run, whose policy is {self.policy}. Choose another "
                "--output_dir. To train that policy further, add --policy.path=<that policy>."
            )
        if record["flags"] != flags:
            earlier = shlex.join(f"--{name}={value}" for name, value in record["flags"].items())
            raise FileExistsError(
                f"{self.root} holds an unfinished run with other flags: {earlier}. Give those to resume "
                "it, or choose another --output_dir."
            )

    def record(self, flags: dict[str, str], finished: bool, **facts: Any) -> None:
        self.root.mkdir(parents=True, exist_ok=True)
        record = {"format_version": _FORMAT_VERSION, "flags": flags, "finished": finished, **facts}
        replace_text(self._record, json.dumps(record, indent=2))
        if not (self.root / "checkpoints").is_symlink():
            (self.root / "checkpoints").symlink_to(Path(self.training.name, "checkpoints"), True)

    def clear_leftovers(self) -> None:
        """What a killed run had half written."""
        for folder in (*self.root.glob("data.partial-*"), *([] if self.saved_step() else [self.training])):
            shutil.rmtree(folder, ignore_errors=True)
