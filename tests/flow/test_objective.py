import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from lerobot_adaflow.flow import interpolate, variance_loss, velocity_loss


def test_the_line_runs_from_noise_to_actions():
    x_t, velocity = interpolate(torch.ones(3, 1, 1), torch.full((3, 1, 1), 5.0), torch.tensor([0, 0.25, 1]))
    assert x_t.flatten().tolist() == [1, 2, 5]
    assert velocity.flatten().tolist() == [4, 4, 4]


def test_variance_loss_is_least_at_the_summed_variance():
    residual = 0.5 * torch.randn(20_000, 8, 2)
    sigmas = torch.linspace(1, 3, 41)
    losses = torch.stack([variance_loss(residual, sigma.log()).mean() for sigma in sigmas])
    assert sigmas[losses.argmin()] == pytest.approx(0.5 * 16**0.5)


@pytest.mark.parametrize(("huber_delta", "best"), [(None, 2.5), (0.01, 0.0)])
def test_squared_error_aims_at_the_mean_and_huber_at_the_median(huber_delta, best):
    targets = torch.tensor([0.0, 0, 0, 10]).view(4, 1, 1)
    guesses = torch.linspace(-1, 4, 51)
    losses = torch.stack([velocity_loss(targets - guess, None, huber_delta).mean() for guess in guesses])
    assert guesses[losses.argmin()] == pytest.approx(best, abs=1e-5)


@given(real_steps=st.integers(1, 8), junk=st.floats(-1e6, 1e6), delta=st.sampled_from([None, 0.1]))
def test_padding_changes_neither_loss(real_steps, junk, delta):
    whole = torch.full((1, 8, 2), 0.7)
    valid = torch.arange(8)[None] < real_steps
    padded = torch.where(valid[..., None], whole, junk)
    torch.testing.assert_close(velocity_loss(padded, valid, delta), velocity_loss(whole, None, delta))
    log_sigma = torch.tensor([0.3])
    torch.testing.assert_close(variance_loss(padded, log_sigma, valid), variance_loss(whole, log_sigma))
