"""Naming a checkpoint, which is a folder or an id on the Hub."""

from pathlib import PurePath


def source_name(source: str | PurePath) -> str:
    """LeRobot keeps an id as a path, and Windows would print that with a backslash."""
    return source.as_posix() if isinstance(source, PurePath) else source
