import json

import pandas as pd
import pytest
from builders import train_flags, train_here

from lerobot_adaflow.cli import demo, main

pytestmark = pytest.mark.slow


def inspect(checkpoint, dataset, output, repo_id="local/test"):
    flags = [f"--policy.path={checkpoint}", f"--dataset.repo_id={repo_id}", f"--dataset.root={dataset}"]
    main(["inspect", *flags, f"--output_dir={output}"])
    frames = pd.DataFrame(json.loads((output / "inspect.json").read_text())["frames"])
    return frames, (output / "inspect.html").read_text()


def test_sigma_and_steps_rise_at_the_fork(errands_checkpoint, errands_dataset, tmp_path):
    frames, page = inspect(errands_checkpoint, errands_dataset, tmp_path, repo_id="<script>/x")
    fork, corridor = frames[frames.frame == 0], frames[frames.frame > 10]
    # A processor changes the weights as a seed does. Eight seeds give 2.0 to 2.8 times, and 1.79 to 2 steps.
    assert fork.sigma.mean() > 1.6 * corridor.sigma.mean()
    assert fork.nfe.mean() > 1.6 and corridor.nfe.mean() < 1.3
    assert frames.flow_sigma.mean() == pytest.approx(frames.monte_carlo_sigma.mean(), rel=0.6)
    assert fork.fork.mean() > 2 * corridor.fork.mean() and not fork.pause.any()
    assert page.count('id="episode-') == 24 and "<script" not in page and "&lt;script&gt;" in page


def test_the_moments_show_their_camera_frames(camera_dataset, tmp_path):
    flags = ["--policy.type=adaflow", "--policy.vision_backbone=compact"]
    checkpoint = train_here(*flags, *train_flags(camera_dataset, tmp_path / "run"))
    _, page = inspect(checkpoint, camera_dataset, tmp_path / "page")
    assert page.count("data:image/jpeg") == 3 + 6 and "http" not in page  # moments, and views


def test_the_demo_runs_again_and_keeps_the_earlier_one(tmp_path, capsys):
    out = tmp_path / "demo"
    (demo._claim(out) / "report.json").write_text("earlier")
    main(["demo", f"--output_dir={out}", "--steps=20", "--dataset.num_episodes=2", "--eval.n_episodes=2"])
    results = json.loads((out / "report.json").read_text())["results"]
    assert results[0]["name"] == "adaflow" and [row["mean_nfe"] for row in results[1:]] == [1, 10]
    assert (out / "report.html").read_text().count("data:image/png") == 3 and results[0]["episodes"][0][
        "trail"
    ]
    assert list(out.glob("film/videos/**/*.mp4"))
    assert (tmp_path / "demo.1" / "report.json").read_text() == "earlier"
    assert "lerobot-adaflow train" in capsys.readouterr().out.splitlines()[-1]


def test_the_demo_leaves_other_folders_alone(tmp_path):
    (tmp_path / "mine.txt").write_text("mine")
    with pytest.raises(SystemExit, match="already exists"):
        main(["demo", f"--output_dir={tmp_path}"])
    assert [path.name for path in tmp_path.iterdir()] == ["mine.txt"]
