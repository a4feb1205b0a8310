import json
import re
import runpy

import pytest
from builders import REPO, SHIPPED

from lerobot_adaflow.cli import main

pytestmark = pytest.mark.slow


def test_the_solver_example(capsys):
    runpy.run_path(REPO / "examples" / "solve_a_field.py")
    assert "x = 0.0: mean NFE 1.00, mean |a| 0.00" in capsys.readouterr().out


def test_the_control_loop_example(capsys):
    runpy.run_path(REPO / "examples" / "run_policy.py")
    assert float(re.search(r"mean NFE of ([\d.]+)", capsys.readouterr().out)[1]) < 2


def test_the_shipped_checkpoint_pushes_the_block(tmp_path):
    flags = [f"--policy.path={SHIPPED}", "--env.type=pusht_keypoints", "--eval.n_episodes=20"]
    main(["eval", *flags, f"--output_dir={tmp_path}"])
    (result,) = json.loads((tmp_path / "report.json").read_text())["results"]
    assert result["success"] >= 0.5 and result["score"] >= 0.85 and result["mean_nfe"] <= 1.6


def test_the_shipped_checkpoint_is_small_and_names_no_machine():
    assert sum(file.stat().st_size for file in SHIPPED.iterdir()) < 10e6
    assert not [file.name for file in SHIPPED.glob("*.json") if '"/' in file.read_text()]


def test_the_toy_task_keeps_both_modes_and_steps_only_at_the_fork():
    toy = runpy.run_path(REPO / "examples" / "toy_1d.py")
    clear_nfe, forked_nfe, near_a_mode, upper_share = toy["measure"](
        toy["train"](huber_delta=0.05, updates=1500)
    ).values()
    assert clear_nfe <= 1.1 and forked_nfe > 2 and near_a_mode >= 0.9 and 0.4 <= upper_share <= 0.6


def test_the_sigma_map_example(tmp_path, monkeypatch):
    monkeypatch.setattr("sys.argv", ["", str(SHIPPED), "pusht_keypoints", str(tmp_path / "map.png")])
    sigma = runpy.run_path(REPO / "examples" / "sigma_map.py")["sigma"]
    assert sigma.max() > 2 * sigma.min() > 0 and (tmp_path / "map.png").is_file()
