"""Imports point one way, and the plugin loads little."""

import ast
import importlib.util
import subprocess
import sys
import tomllib
from importlib.metadata import version

import pytest
from builders import REPO
from packaging.requirements import Requirement

PACKAGE = REPO / "lerobot_adaflow"
# Each may import those before it.
LAYERS = [
    *(
        "files",
        "host",
        "flow",
        "settings",
        "networks",
        "legacy",
        "checks",
        "supervision",
        "data",
        "envs",
        "importing",
    ),
    *("configuration_adaflow", "processing", "training", "runtime", "processor_adaflow", "modeling_adaflow"),
    *("export", "evaluation", "latency", "reports", "runs", "cli"),
]


def runtime_imports(node):
    if isinstance(node, ast.ImportFrom):
        yield node
    elif not (isinstance(node, ast.If) and ast.unparse(node.test) == "TYPE_CHECKING"):
        for child in ast.iter_child_nodes(node):
            yield from runtime_imports(child)


def test_imports_point_one_way():
    backwards = []
    for file in set(PACKAGE.rglob("*.py")) - {PACKAGE / "__init__.py"}:
        parts = file.relative_to(REPO).with_suffix("").parts
        for node in runtime_imports(ast.parse(file.read_text())):
            module = importlib.util.resolve_name("." * node.level + (node.module or ""), ".".join(parts[:-1]))
            for target in (f"{module}.{alias.name}".split(".") for alias in node.names):
                if target[0] == PACKAGE.name and LAYERS.index(target[1]) > LAYERS.index(parts[1]):
                    backwards.append((".".join(parts), module))
    assert backwards == []


def test_the_pins_admit_no_version_that_is_known_to_fail_or_was_never_run():
    listed = tomllib.loads((REPO / "pyproject.toml").read_text())["project"]["dependencies"]
    pins = {pin.name: pin.specifier for pin in map(Requirement, listed)}
    for name, refused in {"lerobot": "0.7.2", "torch": "2.10.0", "timm": "1.0.15"}.items():
        assert version(name) in pins[name] and refused not in pins[name]


def test_nothing_lies_loose_at_the_top():
    assert {file.stem.removesuffix("_adaflow") for file in PACKAGE.glob("*.py")} == {
        *("__init__", "configuration", "modeling", "processor")
    }


@pytest.mark.slow
def test_the_plugin_adds_only_light_modules_to_a_robot_command_and_still_registers_everything():
    code = """
import sys, lerobot.scripts.lerobot_teleoperate
before = set(sys.modules)
import lerobot_policy_adaflow
print(*set(sys.modules) - before)
from lerobot.datasets.storage import _reader_module
print(_reader_module("adaflow_cache").__name__)
"""
    printed = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout
    added, reader = printed.splitlines()
    assert {name.split(".")[0] for name in added.split()} - sys.stdlib_module_names <= {
        *("lerobot_adaflow", "lerobot_policy_adaflow", "wrapt")
    }
    assert (
        "lerobot_adaflow.configuration_adaflow" in added.split() and reader == "lerobot_adaflow.data.reader"
    )
