"""What a robot sends at run time."""

import numpy as np
import pytest
import torch
from builders import IMAGE, JOINTS, STATE, make_batch, make_config, trained_policy
from lerobot.policies.rtc.configuration_rtc import RTCConfig

from lerobot_adaflow import make_adaflow_pre_post_processors
from lerobot_adaflow.checks.senses import JointRanges, require_same_scale

RANGES = JointRanges(STATE, JOINTS, [-45, -45, -45, 12, -45], [45, 45, 45, 12, 45], least_size=15)
STATS = {key: {"min": np.array([-40.0, 0]), "max": np.array([40.0, 100])} for key in (STATE, "action")}
STATS[IMAGE] = {"mean": np.full((3, 1, 1), 0.4), "std": np.full((3, 1, 1), 0.3)}


@pytest.mark.parametrize(
    ("state", "named"),
    [
        ([60, -60, 0, 13, 30], []),
        ([30, 130, 0, 12, 30], ["lift.pos"]),
        ([30, 0, 0, 40, 30], ["wrist.pos"]),
    ],
    ids=["a little outside", "another calibration", "a parked joint"],
)
def test_a_joint_far_outside_is_named(state, named):
    RANGES.require_same_units(np.array(state))
    assert [joint for joint in JOINTS if joint in RANGES.far_outside(np.array(state))] == named


@pytest.mark.parametrize(
    ("state", "units"),
    [([0.5, 0.1, 0.2, 0.2, -0.4], "radians"), ([2048, 1500, 3000, 2100, 900], "other units")],
)
def test_other_units_are_refused(state, units):
    with pytest.raises(ValueError, match=f"seems to be in {units}.*'pan.pos' is"):
        RANGES.require_same_units(np.array(state))


def test_the_steps_of_a_recording_tell_degrees_from_percent():
    degrees = np.array([360 / 4095] * 5 + [100 / 1400])
    percent = 200 / np.array([2700, 2380, 2276, 2320, 4095, 2800])
    for steps, is_degrees in ((degrees, True), (percent, False)):
        require_same_scale(steps, is_degrees)
        with pytest.raises(ValueError, match=f"--robot.use_degrees={str(is_degrees).lower()}"):
            require_same_scale(steps, not is_degrees)
        require_same_scale(np.full(6, 1e-5), is_degrees)  # a simulator's


def test_the_preprocessor_converts_frames_and_refuses_floats_to_255(said):
    before, _ = make_adaflow_pre_post_processors(make_config((STATE, IMAGE)), STATS)
    pixels, state = torch.randint(256, (1, 3, 40, 40), dtype=torch.uint8), torch.tensor([[0.0, 50]])
    with pytest.raises(ValueError, match=f"{IMAGE}' has float pixels up to 25"):
        before({STATE: state, IMAGE: pixels.float()})
    expected = before({STATE: state, IMAGE: pixels / 255})[IMAGE]
    for frames in (pixels, pixels.movedim(1, -1), pixels[0].movedim(0, -1), pixels.movedim(1, -1) / 255):
        torch.testing.assert_close(before({STATE: state, IMAGE: frames})[IMAGE], expected)
    assert said.warnings == []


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
