import json

import gymnasium as gym
import numpy as np
import pytest
import torch
from lerobot.envs import make_env_config

from lerobot_adaflow.evaluation.rollouts import read_episodes, summarise
from lerobot_adaflow.evaluation.timing import Latency
from lerobot_adaflow.reports.evaluation import write_report


def summary(name="policy"):
    """Row 0 succeeds on its second tick, row 1 runs out of time, and row 2 only fills the batch."""
    data = {
        "done": torch.tensor([[0, 1, 1, 1], [0, 0, 0, 1], [0, 0, 0, 1]]).bool(),
        "success": torch.tensor([[0, 1, 1, 1], [0, 0, 0, 0], [1, 1, 1, 1]]).bool(),
        "reward": torch.tensor([[0.2, 1, 9, 9], [0.1, 0.5, 0.3, 0.2], [9, 9, 9, 9]]),
    }
    nfe = torch.tensor([[1, 0, 10, 0], [1, 0, 4, 0], [7, 0, 7, 0]])
    return summarise(name, read_episodes(data, nfe, range(5, 7)), Latency(1.0, 2.0, 3))


def test_finished_episodes_and_spare_rows_do_not_count():
    result = summary()
    assert (result.success, result.score, result.n_episodes) == (0.5, 0.75, 2)
    assert (result.mean_nfe, result.nfe_histogram, result.evaluations_per_tick) == (2, {1: 2, 4: 1}, 1)
    assert result.success_ci95 == pytest.approx((0.0945, 0.9055), abs=1e-4)


def test_the_page_is_self_contained_and_names_stay_text(tmp_path):
    name = r"_<script>alert(1)</script> $\oops{$"
    write_report(tmp_path, [summary(name)], {"environment": "<b>maze"})
    page = (tmp_path / "report.html").read_text()
    assert "&lt;script&gt;" in page and "<script" not in page and "<b>" not in page
    assert page.count("src=") == page.count('src="data:') == 1 and "href=" not in page
    assert json.loads((tmp_path / "report.json").read_text())["results"][0]["name"] == name


def test_the_keypoint_environment_is_gym_pushts_with_a_picture():
    config = make_env_config("pusht_keypoints")
    ours = gym.make(config.gym_id, **config.gym_kwargs)
    stock = gym.make("gym_pusht:gym_pusht/PushT-v0", obs_type="environment_state_agent_pos")
    ours.reset(seed=3)
    block = stock.reset(seed=3)[0]["environment_state"].reshape(8, 2).mean(axis=0).astype("f4")
    for _ in range(10):
        (observation, *outcome, _), (expected, *expected_outcome, _) = ours.step(block), stock.step(block)
        picture = observation.pop("pixels")
        np.testing.assert_equal((observation, outcome), (expected, expected_outcome))
    x, y = (observation["agent_pos"] / 4).astype(int)
    assert picture[y, x].tolist() == [65, 105, 225]
