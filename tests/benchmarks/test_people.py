import json
import os
import pickle

import numpy as np
import pytest
from builders import STATE

from benchmarks.people import __main__ as people
from benchmarks.people import datasets, runs
from benchmarks.people.simulators import AVOIDING, Signal

pytestmark = pytest.mark.slow


def test_door_is_converted_from_arrays_and_a_pickle_of_code_is_refused(tmp_path):
    file = tmp_path / "demos.pickle"
    file.write_bytes(
        pickle.dumps([{"observations": np.eye(3, 39), "actions": np.full((3, 28), 2.0)}], protocol=3)
    )
    (episode,) = datasets.door(file)
    assert episode[STATE].shape == (3, 27) and episode["action"].max() == 1
    file.write_bytes(pickle.dumps(os.getcwd))
    with pytest.raises(ValueError, match="getcwd"):
        list(datasets.door(file))


def test_routes_and_their_entropy():
    leftmost = np.array([[0.52, -0.28], [0.44, -0.09], [0.37, 0.09], [0.3, 0.27]])
    assert AVOIDING.route(leftmost) == (0, 0, 0) and AVOIDING.route_count == 24
    assert AVOIDING.entropy([(0, 0, 0)] * 5) == 0
    assert AVOIDING.entropy(list(np.ndindex(2, 3, 4))) == pytest.approx(1)
    assert AVOIDING.hits(np.array([0.5, -0.139])) and not AVOIDING.hits(np.array([0.5, -0.141]))


def test_an_early_start_fails_the_signal_task():
    env = Signal()
    env.reset(seed=0)
    _, _, has_ended, _, info = env.step(env.GOAL)
    assert has_ended and not info["is_success"]


def test_it_trains_a_peer_for_as_long_and_resumes(tmp_path, monkeypatch, capsys):
    flags = ["--tasks", "signal", "--updates=20", "--episodes=2", f"--output_dir={tmp_path}", "--columns"]
    people.main([*flags, "adaflow", "act"])
    ours, theirs = (
        json.loads((tmp_path / f"signal/{run}/budget.json").read_text()) for run in ("adaflow", "act")
    )
    assert ours["updates"] == 20 and theirs["updates"] > 1

    monkeypatch.setattr(runs, "_seconds_an_update", None)  # nothing is trained again
    people.main([*flags, "adaflow", "act", "one_step"])
    assert (
        "Wait for a light" in (tmp_path / "results.md").read_text() and (tmp_path / "results.png").is_file()
    )
    assert capsys.readouterr().out.count("RESULT") == 3
