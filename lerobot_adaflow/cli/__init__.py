"""`lerobot-adaflow`: a subcommand for each job that LeRobot has no command for."""

import argparse
import importlib
import keyword
import os
import sys

from draccus.utils import DraccusException
from lerobot.utils.import_utils import register_third_party_plugins

_COMMANDS = {
    "bench": "time a chunk beside LeRobot's diffusion policy on the same network",
    "cache": "write a fast copy of a dataset, for lerobot-train and any policy",
    "calibrate": "find the eta that gives a mean NFE, and write a checkpoint that uses it",
    "collect": "record scripted demonstrations in a simulator",
    "demo": "record, train and evaluate on a course of posts, offline",
    "eval": "compare checkpoints or solver settings on the same seeds",
    "export": "write the whole policy as one ONNX model",
    "import": "write a LeRobot dataset from an HDF5 file of RoboMimic, MimicGen or LIBERO",
    "inspect": "judge a policy on a dataset, and name the episodes that look spoiled",
    "train": "take a dataset to a policy within a number of minutes",
}


def main(argv: list[str] | None = None) -> None:
    argv = sys.argv[1:] if argv is None else argv
    parser = argparse.ArgumentParser(prog="lerobot-adaflow", description="Tools for the AdaFlow policy.")
    commands = parser.add_subparsers(dest="command", required=True)
    for name, summary in _COMMANDS.items():
        commands.add_parser(name, help=summary, add_help=False)
    command = parser.parse_args(argv[:1]).command

    register_third_party_plugins()
    try:
        module = importlib.import_module(f"{__name__}.{command}{'_' * keyword.iskeyword(command)}")
    except ModuleNotFoundError as error:  # an extra that is not installed
        sys.exit(f"{parser.prog} {command}: error: {error}")
    command_parser = argparse.ArgumentParser(
        prog=f"{parser.prog} {command}", description=module.__doc__, allow_abbrev=False
    )
    try:
        module.run(command_parser, argv[1:])
    except (ValueError, OSError, FloatingPointError, ModuleNotFoundError, DraccusException) as error:
        if os.environ.get("ADAFLOW_DEBUG"):
            raise
        # draccus reports a config's own complaint as the cause of a general one.
        cause = error.__cause__ if isinstance(error, DraccusException) else None
        sys.exit(f"{command_parser.prog}: error: {cause or error}")
