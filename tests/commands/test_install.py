"""The package as a user gets it: installed outside the checkout, and found by LeRobot with no help."""

import shutil
import subprocess
import sys
import sysconfig
from pathlib import Path

import pytest
from builders import REPO, run_command, train_flags

pytestmark = pytest.mark.slow


def built_wheel(source, folder):
    run_command("uv", "build", "--wheel", "--python", sys.executable, "--out-dir", folder, source)
    return next(folder.glob("*.whl"))


def git_url(source, folder):
    identity = ["-c", "user.name=test", "-c", "user.email=test@example.com", "-c", "commit.gpgsign=false"]
    for command in (["init", "-q"], ["add", "."], [*identity, "commit", "-qm", "Snapshot"]):
        subprocess.run(["git", *command], cwd=source, check=True)
    return f"git+{source.as_uri()}"


@pytest.mark.parametrize("package", [built_wheel, git_url])
def test_an_installed_copy_trains(package, keypoint_dataset, tmp_path):
    source = tmp_path / "source"
    shutil.copytree(REPO, source, ignore=shutil.ignore_patterns(".*", "outputs", "__pycache__"))
    python = tmp_path / "venv" / "bin" / "python"
    run_command("uv", "venv", "--python", sys.executable, tmp_path / "venv")
    run_command("uv", "pip", "install", "--no-deps", "--python", python, package(source, tmp_path / "dist"))
    shutil.rmtree(source)

    # LeRobot and torch are borrowed from this environment, through links that leave our own install out.
    site = next((tmp_path / "venv").glob("lib/*/site-packages"))
    for entry in Path(sysconfig.get_path("purelib")).iterdir():
        if "adaflow" not in entry.name and not (site / entry.name).exists():
            (site / entry.name).symlink_to(entry)

    recipe = site / "lerobot_adaflow" / "configs" / "policy" / "pusht_keypoints.yaml"
    flags = train_flags(keypoint_dataset, tmp_path / "run")
    run_command(python, "-m", "lerobot.scripts.lerobot_train", "--policy.type=adaflow", *flags, cwd=tmp_path)
    assert (tmp_path / "run" / "checkpoints" / "last" / "pretrained_model" / "model.safetensors").is_file()
    assert (
        recipe.is_file()
        and (site / "lerobot_adaflow" / "reports" / "templates" / "report.html.jinja").is_file()
    )
    assert (python.parent / "lerobot-adaflow").is_file() and list(
        site.glob("lerobot_adaflow/*/slim.safetensors")
    )
