import torch
from builders import ENV, STATE, make_config
from hypothesis import given
from hypothesis import strategies as st

from lerobot_adaflow.networks.encoder import ObservationEncoder
from lerobot_adaflow.networks.statistics import (
    FIT_SAMPLES,
    FittedFrame,
    RelativeFrame,
    RunningMoments,
    Whitener,
)


@given(sizes=st.lists(st.integers(1, 40), min_size=1, max_size=6))
def test_moments_do_not_depend_on_how_rows_are_batched(sizes):
    rows = 3 + torch.randn(sum(sizes), 4)
    moments = RunningMoments(4)
    for batch in rows.split(sizes):
        moments.update(batch)
    torch.testing.assert_close(moments.mean, rows.mean(dim=0))
    torch.testing.assert_close(moments.covariance, rows.T.cov(correction=0))


def test_whitening_lifts_a_velocity_and_ignores_a_still_joint():
    position, velocity = torch.randn(2, FIT_SAMPLES)
    rows = torch.stack([position, position + 0.05 * velocity, torch.ones(FIT_SAMPLES)], dim=1)
    whitener = Whitener(3)
    whitener.fit(rows, noise_std=0)
    torch.testing.assert_close(
        whitener(rows).sinh().T.cov(), torch.tensor([1.0, 1, 0]).diag(), atol=0.02, rtol=0
    )
    torch.testing.assert_close(whitener(rows + torch.tensor([0, 0, 0.5])), whitener(rows))

    frozen = whitener.transform.clone()
    whitener.fit(10 * rows, noise_std=0)
    assert torch.equal(whitener.transform, frozen)


def test_whitening_lifts_how_a_rotation_turns_and_ignores_where_it_points():
    encoder = ObservationEncoder(make_config(rotations={ENV: [[1]]}), None, False, False)
    is_rotation = torch.tensor([0.0, 1, 0, 1])  # the angle's sine goes after the last column
    history = {STATE: torch.randn(FIT_SAMPLES, 2, 2), ENV: torch.randn(FIT_SAMPLES, 2, 4)}
    turn = torch.randn(FIT_SAMPLES, 2)
    history[ENV][:, 0, 1::2] = history[ENV][:, 1, 1::2] + 0.05 * turn
    encoder.fit(history, noise_std=0)

    def whitened(shift):
        return encoder(history | {ENV: history[ENV] + shift})[:, -8:].sinh().view(-1, 2, 4)

    torch.testing.assert_close(whitened(0)[:, 0, 1::2], turn, atol=0.25, rtol=0)
    torch.testing.assert_close(whitened(is_rotation), whitened(0), atol=1e-3, rtol=0)
    moved = (whitened(1 - is_rotation) - whitened(0))[..., ::2]
    torch.testing.assert_close(moved, torch.ones_like(moved), atol=0.1, rtol=0)


def test_relative_frame_anchors_on_the_current_state_in_the_actions_units():
    history = {STATE: torch.randn(FIT_SAMPLES, 2, 2)}
    actions = 0.1 * torch.randn(FIT_SAMPLES, 4, 2)
    actions[..., 0] += 0.5 * history[STATE][:, -1:, 0] + 0.2  # the second joint ignores its state
    valid = torch.ones(FIT_SAMPLES, 4, dtype=torch.bool)
    valid[:, 3] = False
    frame = RelativeFrame([True, True])
    frame.fit(torch.where(valid[..., None], actions, 99.0), valid, history)

    for fitted, exact in ((frame.slope, [0.5, 0]), (frame.intercept, [0.2, 0]), (frame.scale, [0.1, 0.1])):
        torch.testing.assert_close(fitted, torch.tensor(exact), atol=0.005, rtol=0)
    torch.testing.assert_close(frame.to_actions(frame.to_flow(actions, history), history), actions)


def pose_targets(samples):
    """The first two actions follow the state's columns in another order and form, and the third does not."""
    state, line = torch.randn(samples, 2, 5), torch.zeros(5, 3)
    line[3, 0], line[:2, 1] = 0.5, torch.tensor([0.6, -0.8])
    noise = torch.randn(samples, 4, 3) * torch.tensor([0.1, 0.1, 0.5])
    return state[:, -1:] @ line + 0.2 + noise, torch.ones(samples, 4, dtype=torch.bool), {STATE: state}, line


def test_fitted_frame_anchors_the_actions_that_follow_the_state_and_leaves_the_rest():
    actions, valid, history, line = pose_targets(FIT_SAMPLES)
    frame = FittedFrame([True] * 3, 5)
    frame.bends = None  # this noise would pass for tremor
    frame.fit(actions, valid, history)
    exact = ((frame.slope, line), (frame.intercept, [0.2, 0.2, 0]), (frame.scale, [0.1, 0.1, 1]))
    for fitted, value in exact:
        torch.testing.assert_close(fitted, torch.as_tensor(value), atol=0.005, rtol=0)
    chunk = frame.to_flow(actions, history)
    assert torch.equal(chunk[..., 2], actions[..., 2])
    torch.testing.assert_close(frame.to_actions(chunk, history), actions)


def test_fitted_frame_anchors_nothing_unless_most_actions_follow_the_state():
    actions, valid, history, _ = pose_targets(500)
    frame = FittedFrame([True] * 4, 5)
    frame.fit(actions[..., [0, 2, 2, 2]], valid, history)
    assert torch.equal(frame.to_flow(actions[..., [0, 2, 2, 2]], history), actions[..., [0, 2, 2, 2]])


def test_fitted_frame_believes_no_line_through_few_samples_and_spares_excluded_joints():
    for samples, is_relative, anchored in ((6, [True] * 3, []), (500, [False, True, True], [1])):
        frame = FittedFrame(is_relative, 5)
        frame.fit(*pose_targets(samples)[:3])
        assert frame.slope.any(dim=0).nonzero().flatten().tolist() == anchored
