from types import SimpleNamespace

import numpy as np
import pytest
import torch

from benchmarks import spoiled, toy_arm
from lerobot_adaflow.data.recording import Recording
from lerobot_adaflow.evaluation.frames import Frames
from lerobot_adaflow.evaluation.verdict import Verdict, _ratio, judge


def test_the_interval_covers_the_true_ratio_though_an_episodes_frames_err_together():
    episode = torch.arange(6).repeat_interleave(30)
    ratios = [
        _ratio(*(mean * (0.3 * torch.randn(6)).exp()[episode] for mean in (1, 2)), episode)
        for _ in range(400)
    ]
    assert 0.9 < np.mean([own.low < 0.5 < own.high for own in ratios]) < 0.99


@pytest.mark.parametrize(
    ("low", "high", "words"),
    [(0.1, 0.6, "the policy sees"), (-0.1, 0.6, "cannot tell"), (-0.1, 0.02, "the policy hardly uses it")],
)
def test_only_an_interval_that_is_clear_gives_a_verdict(low, high, words):
    verdict = Verdict([1, 2, 3], {"front": {"gain": (low + high) / 2, "gain_low": low, "gain_high": high}})
    assert verdict.of_camera("front").startswith(f"front: {words}")
    assert ("move it" in verdict.advice) == ("hardly" in words)


def judged(arm, picture, episode, frame, unseen=10):
    """The demonstrator does just what the picture shows, and so does the policy."""
    chunk, rows = (picture + 0.1 * torch.randn(len(arm))).view(-1, 1, 1), torch.arange(len(arm))
    cond, valid = torch.column_stack([picture, arm]), torch.ones(len(arm), 1)
    frames = Frames(rows, episode, frame, cond, chunk, valid, 0 * chunk, rows, rows)
    columns = {"joints": torch.arange(1, cond.shape[1]), "front": torch.tensor([0])}
    encoder = SimpleNamespace(
        vector_keys=["joints"], camera_keys=["front"], columns=columns.get, task_embedding=None
    )
    model = SimpleNamespace(encoder=encoder, field=lambda z, t, cond: (cond[:, 0].view(z.shape), None))
    return judge(model, frames, rows >= 0, episode < unseen).sight("front")


EPISODE, FRAME = torch.arange(20).repeat_interleave(40), torch.arange(40).repeat(20)


@pytest.mark.parametrize("shown", ["object", "arm", "time"])
def test_a_picture_that_only_shows_the_arm_or_the_time_is_not_sight(shown):
    arm = torch.randint(5, (800,)).float()
    picture = {"object": torch.randn(20)[EPISODE], "arm": arm, "time": FRAME.float()}[shown]
    assert judged(arm, picture, EPISODE, FRAME) == ("sees" if shown == "object" else "hardly uses")
    assert judged(arm, picture, EPISODE, FRAME, unseen=2) == "cannot tell"


def test_a_picture_of_the_arm_is_not_sight_where_no_other_frame_has_quite_its_joints():
    arm = torch.rand(800, 4)
    assert judged(arm, arm.sum(dim=1), EPISODE, FRAME) != "sees"


@pytest.mark.parametrize(("episodes", "sight"), [(4, "cannot tell"), (9, "cannot tell"), (10, "sees")])
def test_a_few_episodes_are_too_few_to_compare(episodes, sight):
    episode, frame = EPISODE[: 40 * episodes], FRAME[: 40 * episodes]
    assert judged(torch.rand(len(episode)), 10.0 * (episode % 2), episode, frame) == sight


def test_spoiled_episodes_are_named_with_their_reasons_and_no_others():
    def missing(arm):
        legs = toy_arm.pick(arm)
        arm.object += 50
        return legs

    def frozen(arm):
        return [(toy_arm.gripping(pose, 5), ticks) for pose, ticks in toy_arm.pick(arm)]

    def wandering(arm):
        return [(arm.joints + np.array([80, 70, -90, 10, 0, 0]), 60), (arm.joints, 60), *toy_arm.pick(arm)]

    scripts = [missing, frozen, lambda arm: toy_arm.pick(arm)[:5], wandering, *[toy_arm.pick] * 26]
    episodes = [toy_arm.demonstrate(seed, script) for seed, script in enumerate(scripts)]
    columns = {key: np.concatenate([own[key] for own in episodes]) for key in episodes[0]}
    frames = np.concatenate([np.arange(len(own["action"])) for own in episodes])
    index = np.arange(len(frames))
    recording = Recording(columns, index, (frames == 0).cumsum() - 1, frames, 30, True, 0 * index)
    found = spoiled.suspects_of(recording)
    assert (
        [own.episode for own in found] == [0, 1, 2, 3] == recording.episode[[s.index for s in found]].tolist()
    )
    for own, words in zip(found, ("closes on nothing", "never moves", "stops early", "unlike"), strict=True):
        assert words in own.reason
