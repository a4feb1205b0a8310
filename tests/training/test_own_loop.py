"""A training loop of one's own, as in LeRobot's example."""

import copy
import runpy
import shutil

import numpy as np
import pytest
import torch
from builders import REPO, STATE, arm_episode, load, write_episodes
from lerobot.configs import FeatureType, PolicyFeature
from lerobot.datasets import LeRobotDataset, LeRobotDatasetMetadata
from lerobot.policies import make_pre_post_processors
from torch.utils.data import ConcatDataset, default_collate

from lerobot_adaflow import AdaFlowConfig, AdaFlowPolicy

WINDOWS = {STATE: [-1 / 50, 0], "action": [step / 50 for step in range(16)]}


def waiting(seed):
    episode = arm_episode(seed)
    return episode | {key: episode[key][np.arange(100).clip(min=40)] for key in (STATE, "action")}


@pytest.fixture(scope="module")
def roots(tmp_path_factory):
    """Two datasets with episodes of the same lengths. Only the first has pauses."""
    folder = tmp_path_factory.mktemp("data")
    parts = {"waits": [waiting(0), waiting(1)], "moves": [arm_episode(2), arm_episode(3)]}
    return [write_episodes(folder / name, episodes, fps=50) for name, episodes in parts.items()]


def opened(root, **options):
    return LeRobotDataset("local/test", root, delta_timestamps=WINDOWS, **options)


def new_config(**settings):
    return AdaFlowConfig(
        input_features={STATE: PolicyFeature(FeatureType.STATE, (5,))},
        output_features={"action": PolicyFeature(FeatureType.ACTION, (5,))},
        device="cpu",
        **settings,
    )


def loss(policy, batch):
    torch.manual_seed(0)
    return copy.deepcopy(policy).eval()(batch)[0]


def test_a_policy_without_its_dataset_warns_once(roots, said):
    dataset, policy = opened(roots[0]), AdaFlowPolicy(new_config())
    for _ in range(2):
        policy(default_collate([dataset[0], dataset[50]]))
    assert ["dataset_meta=dataset.meta" in warning for warning in said.warnings] == [True]


def test_the_plan_fits_the_dataset_that_is_already_open_and_a_trainers_episodes_count(roots):
    class Trainer:
        def __init__(self):
            self.dataset = opened(roots[1], episodes=[1])
            self.policy = AdaFlowPolicy(new_config(), dataset_meta=self.dataset.meta)

    config = Trainer().policy.config
    assert (config.chunk_size, config.fps, config.action_names[0]) == (16, 50, "pan.pos")
    np.testing.assert_allclose(
        config.units.stats["action"]["max"], arm_episode(3)["action"].max(0), rtol=1e-5
    )


def test_a_batch_from_another_dataset_is_noticed_and_learned_as_it_is(roots, said):
    first, second = map(opened, roots)
    policy = AdaFlowPolicy(new_config(), dataset_meta=first.meta)
    before, _ = make_pre_post_processors(policy.config, dataset_stats=first.meta.stats)
    both = ConcatDataset([first, second])

    def is_altered(rows):
        batch = before(default_collate([both[row] for row in rows]))
        policy(batch)
        return loss(policy, batch) != loss(policy, {key: batch[key] for key in batch.keys() - {"index"}})

    assert is_altered([5, 30, 70, 195]) and is_altered([5]) and said.warnings == []
    assert not any(map(is_altered, ([205, 230, 270], [5, 30, 230], [205])))
    assert ["not in the dataset" in warning for warning in said.warnings] == [True]


def test_statistics_that_are_not_the_datasets_own_win(roots):
    dataset = opened(roots[1], episodes=[1])
    config = AdaFlowPolicy(new_config(), dataset_meta=dataset.meta).config
    limits = dataset.meta.stats | {
        "action": {"min": torch.full((5,), -180.0), "max": torch.full((5,), 180.0)}
    }
    tops = [
        make_pre_post_processors(config, dataset_stats=stats)[1](torch.full((1, 5), 0.1))
        for stats in (limits, dataset.meta.stats)
    ]
    torch.testing.assert_close(tops[0], torch.full((1, 5), 18.0))
    actions = arm_episode(3)["action"]
    np.testing.assert_allclose(tops[1][0], actions.min(0) + 0.55 * np.ptp(actions, axis=0), atol=1e-3)


def test_the_example_finds_the_pauses_and_draws_no_warning(roots, tmp_path, monkeypatch, said):
    monkeypatch.setattr("sys.argv", ["own_loop.py", "local/test", str(roots[0]), str(tmp_path / "out"), "2"])
    runpy.run_path(str(REPO / "examples" / "own_loop.py"))
    assert load(tmp_path / "out").policy.config.fps == 50
    assert any("for pauses" in note for note in said.notes) and said.warnings == []


def test_metadata_without_frames_is_refused_unless_it_is_said_to_have_no_pauses(roots, said, tmp_path):
    """All that is on the disk when a dataset streams from the Hub."""
    shutil.copytree(roots[1] / "meta", tmp_path / "meta")
    whole, bare = (LeRobotDatasetMetadata("local/test", root) for root in (roots[1], tmp_path))
    with pytest.raises(ValueError, match=r"never set off\. Train without --dataset\.streaming"):
        AdaFlowPolicy(new_config(), dataset_meta=bare)
    policy = AdaFlowPolicy(new_config(skip_pauses=False), dataset_meta=bare)
    with_frames = AdaFlowPolicy(new_config(skip_pauses=False), dataset_meta=whole).config
    assert policy.config.derived == with_frames.derived and policy.config.trained_episodes is None
    assert not said.warnings

    before, _ = make_pre_post_processors(policy.config, dataset_stats=bare.stats)
    windows = WINDOWS | {"action": [step / 50 for step in policy.config.action_delta_indices]}
    dataset = LeRobotDataset("local/test", roots[1], delta_timestamps=windows)
    assert policy(before(default_collate([dataset[0], dataset[50]])))[0].isfinite()
