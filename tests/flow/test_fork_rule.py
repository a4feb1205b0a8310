"""The fork rule on mixtures of Gaussians, whose flow is known exactly."""

import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from lerobot_adaflow.flow.objective import fork_loss
from lerobot_adaflow.flow.solver import solve
from lerobot_adaflow.flow.steps import ForkRule, VarianceRule, noise_memory

T, A = 16, 2


def mixture(centres, shares, tremor, median=False):
    """Chunks that sit at one of `centres` throughout, plus white tremor.

    The field aims at their mean, as squared error does, or at their median, as the default loss does.
    """
    centres, shares = torch.tensor(centres), torch.tensor(shares)

    def field(z, t, cond):
        time = t.view(-1, 1)
        variance = (time * tremor) ** 2 + (1 - time) ** 2
        offsets = z.flatten(1).unsqueeze(1) - (time * centres).unsqueeze(2)
        posterior = (shares.log() - offsets.square().sum(2) / (2 * variance)).softmax(1)
        gain = time * tremor**2 / variance
        chunks = centres.view(1, -1, 1) + gain.unsqueeze(2) * offsets
        chunk = (posterior.unsqueeze(2) * chunks).sum(1)
        if median:  # of two narrow modes, the likelier one
            aim = chunks[torch.arange(len(z)), posterior.argmax(1)]
        between = (posterior * (chunks.mean(2) - chunk.mean(1, keepdim=True)).square()).sum(1)
        within = (tremor**2 * (1 - time * gain)).squeeze(1)
        sigma, fork = ((between + within) * T * A).sqrt() / (1 - t), (between + within / T).sqrt()
        return ((aim if median else chunk).view_as(z) - z) / (1 - t).view(-1, 1, 1), torch.stack(
            [sigma, fork], dim=1
        )

    return field


def sample(field, rule, noise=None):
    noise = torch.randn(4000, T, A) if noise is None else noise
    return solve(field, noise, noise[:, 0], rule)


def test_one_sloppy_mode_takes_one_step_to_its_centre():
    result = sample(mixture([0.7], [1.0], tremor=0.5), ForkRule(0.2))
    assert (result.nfe == 1).all() and (result.actions - 0.7).abs().max() < 1e-5
    assert result.sigma[0] == pytest.approx(0.5 * math.sqrt(T * A))


def test_a_fork_ends_on_one_branch_and_leaves_most_of_the_tremor_out():
    field = mixture([-1.0, 1.0], [0.5, 0.5], tremor=0.2)
    result, euler = sample(field, ForkRule(0.2)), sample(field, VarianceRule(0, 50))
    level = result.actions.mean(dim=(1, 2))
    # The log odds at t = 0.3 are normal, with this deviation, and 0.9 of a mode needs them past log 19.
    deviation = 2 * 0.3 * 0.7 * math.sqrt(T * A) / (0.7**2 + 0.06**2)
    assert (level.abs() > 0.9).float().mean() == pytest.approx(
        math.erfc(math.log(19) / deviation / 2**0.5), abs=0.03
    )
    assert (level > 0).float().mean() == pytest.approx(0.5, abs=0.03) and (result.nfe == 2).all()
    assert result.actions.std(dim=(1, 2)).mean() < 0.1 * euler.actions.std(dim=(1, 2)).mean()


def test_the_median_field_always_ends_on_a_branch_and_takes_both():
    level = sample(mixture([-1.0, 1.0], [0.5, 0.5], 0.2, median=True), ForkRule(0.2)).actions.mean(dim=(1, 2))
    assert (level.abs() - 1).abs().max() < 0.1 and min((level > 0).sum(), (level < 0).sum()) > 20


def test_a_rarer_branch_is_kept_at_less_than_its_share():
    level = sample(mixture([-1.0, 1.0], [0.7, 0.3], 0.1), ForkRule(0.2)).actions.mean(dim=(1, 2))
    assert 0.1 < (level > 0).float().mean() < 0.3


def test_remembered_noise_changes_branch_half_as_often():
    field, kept = mixture([-1.0, 1.0], [0.5, 0.5], 0.1), noise_memory(4, 16)
    first, fresh = torch.randn(2, 4000, T, A)
    sides = [
        sample(field, ForkRule(0.2), noise).actions.mean(dim=(1, 2)) > 0
        for noise in (first, kept * first + math.sqrt(1 - kept**2) * fresh)
    ]
    assert (sides[0] != sides[1]).float().mean() == pytest.approx(math.acos(kept) / math.pi, abs=0.03)


@given(threshold=st.floats(0, 2), limit=st.integers(1, 10), seed=st.integers(0, 99))
def test_every_row_reaches_the_end_within_the_limit(threshold, limit, seed):
    torch.manual_seed(seed)
    noise, spreads = torch.randn(6, T, A), torch.rand(6, 2)
    result = solve(lambda z, t, cond: (torch.ones_like(z), cond), noise, spreads, ForkRule(threshold, limit))
    torch.testing.assert_close(result.actions, noise + 1)
    assert result.nfe.max() <= min(limit, 2)
    assert torch.equal(result.nfe > 1, (spreads[:, 1] > threshold) & (limit > 1))


def test_the_fork_loss_is_least_at_the_spread_of_the_chunks_mean():
    errors = 0.4 * torch.randn(20000, 1, 1).sign() + 0.5 * torch.randn(20000, T, A)
    sizes, valid = torch.linspace(0.2, 0.8, 61), torch.ones(20000, T)
    losses = torch.stack([fork_loss(errors, size.log(), valid).mean() for size in sizes])
    assert sizes[losses.argmin()] == pytest.approx(math.sqrt(0.4**2 + 0.5**2 / T), abs=0.011)
