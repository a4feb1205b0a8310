"""A memory-mapped dataset format that stock `lerobot-train` reads, for any policy."""

from lerobot.datasets.storage import register_dataset_reader

from .layout import STORAGE_FORMAT

register_dataset_reader(STORAGE_FORMAT, f"{__name__}.reader")
