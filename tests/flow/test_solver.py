import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from lerobot_adaflow.flow import solve_adaptive


def two_modes(z, t, x):
    """The exact field for a = +-x."""
    t = t[:, None]
    mean = x * torch.tanh(t * x * z / (1 - t) ** 2)
    return (mean - z) / (1 - t), ((x**2 - mean**2).clamp(min=0).sqrt() / (1 - t)).squeeze(1)


def problem(rows, seed=0):
    generator = torch.Generator().manual_seed(seed)
    return torch.randn(rows, 1, generator=generator), 1 + 4 * torch.rand(rows, 1, generator=generator)


def test_a_deterministic_action_takes_one_exact_step():
    noise, _ = problem(100)
    sample = solve_adaptive(two_modes, noise, torch.zeros(100, 1), eta=0.1, max_steps=5)
    assert sample.nfe.tolist() == [1] * 100
    assert sample.actions.abs().max() < 1e-6


def test_two_modes_cost_and_accuracy():
    noise, x = problem(50_000)
    sample = solve_adaptive(two_modes, noise, x, eta=0.1, max_steps=5)
    assert sample.nfe.float().mean() == pytest.approx(3.88, abs=0.02)
    assert ((sample.actions.abs() - x).abs() < 0.1 * x).float().mean() == pytest.approx(0.997, abs=0.002)
    assert (sample.actions > 0).float().mean() == pytest.approx(0.5, abs=0.01)
    torch.testing.assert_close(sample.sigma, x.squeeze(1))


def test_one_step_returns_the_mean():
    noise, x = problem(20)
    assert solve_adaptive(two_modes, noise, x, eta=math.inf).actions.abs().max() < 1e-6


@given(steps=st.integers(1, 100), spread=st.sampled_from([0.0, 1.0]))
def test_eta_zero_is_euler(steps, spread):
    def field(z, t, x):
        return torch.sin(z) + x * t[:, None], torch.full_like(t, spread)

    noise, x = problem(8)
    expected = noise
    for step in range(steps):
        expected = expected + field(expected, torch.full((8,), step / steps), x)[0] / steps
    sample = solve_adaptive(field, noise, x, eta=0, max_steps=steps)
    assert sample.nfe.tolist() == [steps] * 8
    torch.testing.assert_close(sample.actions, expected, atol=1e-4, rtol=1e-4)


@given(seed=st.integers(0, 1000), eta=st.floats(0, 6), steps=st.integers(1, 12))
def test_a_row_does_not_depend_on_its_batch(seed, eta, steps):
    noise, x = problem(6, seed)
    together = solve_adaptive(two_modes, noise, x, eta, steps)
    for row in range(6):
        alone = solve_adaptive(two_modes, noise[row : row + 1], x[row : row + 1], eta, steps)
        assert alone.nfe.item() == together.nfe[row]
        torch.testing.assert_close(alone.actions[0], together.actions[row], atol=1e-4, rtol=1e-4)


@given(
    sigmas=st.lists(st.floats(width=32), min_size=1, max_size=8), eta=st.floats(0), steps=st.integers(1, 30)
)
def test_any_sigma_reaches_t_one_in_time_and_finished_rows_leave(sigmas, eta, steps):
    rows_seen = []

    def field(z, t, sigma):
        rows_seen.append(len(z))
        return torch.ones_like(z), sigma

    sample = solve_adaptive(field, torch.zeros(len(sigmas), 2, 3), torch.tensor(sigmas), eta, steps)
    assert 1 <= sample.nfe.min() <= sample.nfe.max() == len(rows_seen) <= steps
    assert sum(rows_seen) == sample.nfe.sum()
    torch.testing.assert_close(sample.actions, torch.ones_like(sample.actions))


@given(steps=st.integers(1, 50))
def test_rounding_never_adds_a_step(steps):
    sample = solve_adaptive(lambda z, t, c: (z, c), torch.ones(1, 1), torch.ones(1), 1 / steps, 100)
    assert sample.nfe.item() == steps


def test_time_and_state_stay_fp32():
    def field(z, t, cond):
        assert z.dtype == t.dtype == torch.float32
        return z.bfloat16(), t.bfloat16() + 1

    sample = solve_adaptive(field, torch.ones(2, 1).bfloat16(), torch.ones(2), eta=0.1)
    assert sample.actions.dtype == sample.sigma.dtype == torch.float32


@pytest.mark.parametrize(("name", "value"), [("eta", -1), ("eta", math.nan), ("max_steps", 0)])
def test_bad_arguments_are_named(name, value):
    with pytest.raises(ValueError, match=name):
        solve_adaptive(two_modes, *problem(2), **{name: value})
