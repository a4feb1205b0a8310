import json
import pickle
import shutil
from types import SimpleNamespace

import pytest
import torch
from builders import IMAGE, STATE, record_dataset, train_flags, train_here
from forks import CONTEXT
from lerobot.configs.default import DatasetConfig
from lerobot.configs.train import TrainPipelineConfig
from lerobot.datasets import LeRobotDataset, dataset_reader, make_train_eval_datasets
from lerobot.policies import DiffusionConfig
from torch.utils.data import DataLoader
from torchvision.transforms import Resize

from lerobot_adaflow import AdaFlowPolicy
from lerobot_adaflow.cli import main
from lerobot_adaflow.data import writer


def cache(source, output, *flags):
    main(
        [
            "cache",
            "--dataset.repo_id=local/test",
            f"--dataset.root={source}",
            f"--output_dir={output}",
            *flags,
        ]
    )
    return output


@pytest.fixture(scope="module", params=["video", "image", None])
def roots(request, tmp_path_factory):
    folder = tmp_path_factory.mktemp("cache")
    source = record_dataset(folder / "source", request.param, episodes=4, length=5, extra_columns=True)
    return source, cache(source, folder / "copy")


def assert_equal_batches(stock, cached, **loader_options):
    assert (len(stock), stock.num_episodes) == (len(cached), cached.num_episodes)
    assert stock.absolute_to_relative_idx == cached.absolute_to_relative_idx
    order = torch.randperm(len(stock)).tolist()
    loaders = DataLoader(stock, 7, sampler=order), DataLoader(cached, 7, sampler=order, **loader_options)
    for expected, batch in zip(*loaders, strict=True):
        assert batch.keys() == expected.keys()
        for key, value in expected.items():
            if isinstance(value, torch.Tensor):
                torch.testing.assert_close(batch[key], value, atol=0, rtol=0, msg=key)
            else:
                assert batch[key] == value


@pytest.mark.parametrize("deltas", [None, [0], [-0.2, 0, 0.1, 0.9]])
@pytest.mark.parametrize(
    "options", [{}, {"episodes": [3, 1], "return_uint8": True}, {"image_transforms": torch.Tensor.sqrt}]
)
def test_batches_equal_the_stock_readers(roots, deltas, options):
    cameras = LeRobotDataset("local/test", roots[0]).meta.camera_keys
    windows = deltas and dict.fromkeys([STATE, "action", "observation.force", *cameras], deltas)
    assert_equal_batches(
        *(LeRobotDataset("local/test", r, delta_timestamps=windows, **options) for r in roots)
    )


def test_held_out_splits_are_equal(roots):
    configs = [
        TrainPipelineConfig(
            DatasetConfig("local/test", root=str(root), eval_split=0.3), policy=DiffusionConfig(device="cpu")
        )
        for root in roots
    ]
    for stock, cached in zip(*map(make_train_eval_datasets, configs), strict=True):
        assert_equal_batches(stock, cached)


def test_max_eval_samples_is_kept(keypoint_dataset, tmp_path, monkeypatch):
    rows, forward = [], AdaFlowPolicy.forward

    def counted(policy, batch):
        rows.append(0 if policy.training else len(batch["action"]))
        return forward(policy, batch)

    monkeypatch.setattr(AdaFlowPolicy, "forward", counted)
    cache(keypoint_dataset, tmp_path / "cache")
    held_out = ["--dataset.eval_split=0.25", "--eval_steps=2", "--max_eval_samples=5"]
    train_here("--policy.type=adaflow", *train_flags(tmp_path / "cache", tmp_path / "run"), *held_out)
    assert sum(rows) == 5


def test_video_is_decoded_an_episode_at_a_time(camera_dataset, tmp_path, monkeypatch):
    lengths, decode = [], dataset_reader.decode_video_frames

    def counted(path, times, *args, **options):
        lengths.append(len(times))
        return decode(path, times, *args, **options)

    monkeypatch.setattr(dataset_reader, "decode_video_frames", counted)
    cache(camera_dataset, tmp_path / "cache")
    assert [length for length in lengths if length > 1] == [20, 21, 22]
    assert (
        lengths.count(1) <= 3 + 2 * 3
    )  # a few for its checks, and two of each episode for the camera's looks


def test_workers_map_the_files_for_themselves(camera_dataset, tmp_path):
    cached = LeRobotDataset("local/test", cache(camera_dataset, tmp_path / "copy"))
    assert len(pickle.dumps(cached.reader)) < cached[0][IMAGE].numel()
    stock = LeRobotDataset("local/test", camera_dataset)
    assert_equal_batches(stock, cached, num_workers=1, multiprocessing_context=CONTEXT)


def test_resize(camera_dataset, tmp_path, capsys):
    cached = LeRobotDataset("local/test", cache(camera_dataset, tmp_path / "copy", "--resize_shape=[24, 48]"))
    assert tuple(cached.features[IMAGE]["shape"]) == (24, 48, 3)
    expected = Resize((24, 48))(LeRobotDataset("local/test", camera_dataset)[9][IMAGE])
    torch.testing.assert_close(cached[9][IMAGE], expected, atol=1 / 255, rtol=0)
    printed = capsys.readouterr().out
    assert "takes 0.2 MB" in printed and "--policy.resize_shape='[24,48]'" in printed


def test_an_interrupted_run_leaves_nothing(keypoint_dataset, tmp_path, monkeypatch):
    def interrupted(source, rows, keys):
        yield {key: source[0][key] for key in keys}
        assert not (tmp_path / "copy").exists()  # all that a killed run would leave is the scratch folder
        raise KeyboardInterrupt

    monkeypatch.setattr(writer, "read_items", interrupted)
    with pytest.raises(KeyboardInterrupt):
        cache(keypoint_dataset, tmp_path / "copy")
    assert list(tmp_path.iterdir()) == []


def test_a_full_disk_is_found_before_writing(keypoint_dataset, tmp_path, monkeypatch):
    monkeypatch.setattr(shutil, "disk_usage", lambda path: SimpleNamespace(free=1000))
    with pytest.raises(SystemExit, match="Free some space"):
        cache(keypoint_dataset, tmp_path / "copy")
    assert list(tmp_path.iterdir()) == []


def test_nothing_is_overwritten(keypoint_dataset):
    with pytest.raises(SystemExit, match="already exists"):
        cache(keypoint_dataset, keypoint_dataset)


def test_a_mistyped_root_is_named(tmp_path, capsys):
    with pytest.raises(SystemExit):
        cache(tmp_path / "typo", tmp_path / "copy")
    assert "typo is not a LeRobot dataset" in capsys.readouterr().err


def test_a_damaged_or_newer_cache_is_refused(keypoint_dataset, tmp_path):
    root = cache(keypoint_dataset, tmp_path / "copy")
    (root / "columns" / "000.bin").write_bytes(b"cut")
    with pytest.raises(ValueError, match="truncated"):
        LeRobotDataset("local/test", root)
    (root / "cache.json").write_text(json.dumps({"format_version": 2}))
    with pytest.raises(ValueError, match="Upgrade"):
        LeRobotDataset("local/test", root)
