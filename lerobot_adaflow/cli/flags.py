"""Flags that several subcommands share, spelled as LeRobot spells them."""

import argparse
import json
import math
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import draccus
from lerobot.envs import EnvConfig

from ..files.patterns import literal


@dataclass
class _EnvFlags:
    env: EnvConfig


def add_dataset_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--dataset.repo_id", dest="repo_id", required=True)
    parser.add_argument("--dataset.root", dest="root", type=dataset_folder, help="default: the Hub's copy")


def add_output_flag(parser: argparse.ArgumentParser, required: bool = True) -> None:
    parser.add_argument("--output_dir", type=_path, required=required, help="a new or empty folder")


def parse_with_overrides(
    parser: argparse.ArgumentParser, argv: list[str], *sections: str
) -> tuple[argparse.Namespace, dict[str, list[str]]]:
    """Parse our own flags, and collect the others by section: `--policy.eta=1` becomes `--eta=1`."""
    arguments, rest = parser.parse_known_args(argv)
    overrides: dict[str, list[str]] = {section: [] for section in sections}
    for name, value in flag_pairs(parser, rest):
        section, _, setting = name.partition(".")
        if section not in sections or not setting:
            parser.error(f"unrecognized argument: --{name}={value}")
        overrides[section].append(f"--{setting}={value}")
    return arguments, overrides


def flag_pairs(parser: argparse.ArgumentParser, argv: list[str]) -> list[tuple[str, str]]:
    """`--a=1 --b 2` as [("a", "1"), ("b", "2")]."""
    pairs, tokens = [], iter(argv)
    for token in tokens:
        if not token.startswith("--"):
            parser.error(f"unrecognized argument: {token}")
        name, has_value, value = token[2:].partition("=")
        pairs.append((name, value if has_value else next(tokens, "")))
    return pairs


def parse_env(parser: argparse.ArgumentParser, overrides: list[str]) -> EnvConfig:
    if not any(flag.startswith("--type=") for flag in overrides):
        parser.error(f"--env.type is required: one of {', '.join(EnvConfig.get_known_choices())}")
    return draccus.parse(_EnvFlags, args=[f"--env.{flag[2:]}" for flag in overrides]).env


def integer_list(text: str) -> list[int]:
    try:
        return [int(number) for number in text.strip("[]() ").split(",")]
    except ValueError:
        raise argparse.ArgumentTypeError(f"expected whole numbers like [1,2], got {text!r}") from None


def height_and_width(text: str) -> tuple[int, int]:
    sides = integer_list(text)
    if len(sides) != 2 or min(sides) < 1:
        raise argparse.ArgumentTypeError(f"expected a positive [height,width], got {text!r}")
    return sides[0], sides[1]


def number_range(text: str) -> tuple[float, float]:
    """'[0.5,3]', or one number for both ends."""
    try:
        first, *others = map(float, text.strip("[]() ").split(","))
        (last,) = others or [first]
    except ValueError:
        raise argparse.ArgumentTypeError(f"expected a number or a range like [0.5,3], got {text!r}") from None
    return first, last


def positive_integer(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"expected a whole number of 1 or more, got {text!r}")
    return int(text)


def positive_number(text: str) -> float:
    with suppress(ValueError):
        if 0 < float(text) < math.inf:
            return float(text)
    raise argparse.ArgumentTypeError(f"expected a number above 0, got {text!r}")


def json_object(text: str) -> dict[str, str]:
    try:
        return dict(json.loads(text))
    except (ValueError, TypeError):
        raise argparse.ArgumentTypeError(f'expected JSON like {{"old": "new"}}, got {text!r}') from None


def _path(text: str) -> Path:
    return Path(text).expanduser()  # shells leave the ~ in --flag=~/folder alone


def dataset_folder(text: str) -> Path:
    # LeRobot would create a mistyped folder and download into it.
    if not (_path(text) / "meta" / "info.json").is_file():
        raise argparse.ArgumentTypeError(f"{text} is not a LeRobot dataset: it has no meta/info.json")
    return literal(_path(text))
