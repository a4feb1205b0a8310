"""Datasets: a memory-mapped format that stock `lerobot-train` reads for any policy, and whole columns."""

from types import ModuleType

from wrapt import when_imported

from .layout import STORAGE_FORMAT


# LeRobot imports this plugin in its robot commands too, and those should not wait for `lerobot.datasets`.
@when_imported("lerobot.datasets.storage")
def _register_reader(storage: ModuleType) -> None:
    storage.register_dataset_reader(STORAGE_FORMAT, f"{__name__}.reader")
