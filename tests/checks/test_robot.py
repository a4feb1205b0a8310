"""What a robot sends at run time."""

import numpy as np
import pytest
import torch
from builders import IMAGE, JOINTS, STATE, make_batch, make_config, trained_policy
from lerobot.policies.rtc.configuration_rtc import RTCConfig

from lerobot_adaflow import make_adaflow_pre_post_processors
from lerobot_adaflow.checks.robot import RangeWatch

STATS = {key: {"min": np.array([-40.0, 0]), "max": np.array([40.0, 100])} for key in (STATE, "action")}
STATS[IMAGE] = {"mean": np.full((3, 1, 1), 0.4), "std": np.full((3, 1, 1), 0.3)}


@pytest.mark.parametrize(
    ("state", "named"),
    [
        ([60, -60, 0, 13, 30], []),
        ([0, 0, 0, 0, 0], []),
        ([30, 130, 0, 12, 30], ["lift.pos"]),
        ([30, 0, 0, 40, 30], ["wrist.pos"]),
        ([0.5, 0.1, 0.2, 0.2, -0.4], JOINTS),
    ],
    ids=["a little outside", "the server's warm-up", "another calibration", "a parked joint", "radians"],
)
def test_a_state_far_outside_is_named_once(said, state, named):
    watch = RangeWatch(STATE, JOINTS, [-45, -45, -45, 12, -45], [45, 45, 45, 12, 45], least_size=15)
    for _ in range(3):
        watch(np.array([state]))
    assert len(said.warnings) == bool(named)
    assert [joint for joint in JOINTS if joint in "".join(said.warnings)] == named


def test_the_preprocessor_converts_frames_and_watches_values(said):
    before, _ = make_adaflow_pre_post_processors(make_config((STATE, IMAGE)), STATS)
    pixels, state = torch.randint(256, (1, 3, 40, 40), dtype=torch.uint8), torch.tensor([[0.0, 50]])
    expected = before({STATE: state, IMAGE: pixels / 255})[IMAGE]
    for frames in (pixels, pixels.movedim(1, -1), pixels[0].movedim(0, -1), pixels.movedim(1, -1) / 255):
        torch.testing.assert_close(before({STATE: state, IMAGE: frames})[IMAGE], expected)
    assert said.warnings == []
    for _ in range(2):
        before({STATE: state + 200, IMAGE: pixels.float()})
    frames, joints = said.warnings
    assert IMAGE in frames and "255" in frames and "component 0 is 200, and was -40 to 40" in joints


def test_raw_frames_that_skip_the_preprocessor_are_refused():
    policy = trained_policy((IMAGE,))
    for frames in (torch.zeros(1, 3, 40, 40, dtype=torch.uint8), torch.zeros(1, 40, 40, 3)):
        with pytest.raises(ValueError, match="through the preprocessor"):
            policy.select_action({IMAGE: frames})


@pytest.mark.parametrize(("fps", "horizon", "warns"), [(10, 10, True), (10, 5, False), (30, 10, False)])
def test_a_long_guidance_horizon_is_warned_once(said, fps, horizon, warns):
    policy = trained_policy(fps=fps, chunk_size=16, rtc_config=RTCConfig(execution_horizon=horizon))
    for _ in range(2):
        batch = make_batch(policy.config, 1)
        policy.predict_action_chunk(batch, prev_chunk_left_over=torch.zeros(12, 2), inference_delay=3)
    assert ["execution_horizon" in warning and "now 5" in warning for warning in said.warnings] == [
        True
    ] * warns
