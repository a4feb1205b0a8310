import pytest
import torch
from builders import STATE, make_batch, make_config, train, trained_policy
from hypothesis import given
from hypothesis import strategies as st
from lerobot.policies.rtc.configuration_rtc import RTCConfig
from torch.utils._python_dispatch import TorchDispatchMode

from lerobot_adaflow import AdaFlowPolicy
from lerobot_adaflow.flow import solve_adaptive
from lerobot_adaflow.flow.guidance import guided


@given(eta=st.floats(0, 3), max_steps=st.integers(1, 10), seed=st.integers(0, 99))
def test_full_weight_lands_on_the_target_whatever_each_row_steps(eta, max_steps, seed):
    torch.manual_seed(seed)
    noise, target, sigma = torch.randn(5, 2, 1), torch.randn(5, 2, 1), 3 * torch.rand(5, 1)

    def field(z, t, cond):
        return z.sin(), cond[:, 0]

    steered = guided(field, 2, torch.tensor([[1.0], [0.0]]), max_gain=1e5)
    sample = solve_adaptive(steered, noise, torch.cat([sigma, target.flatten(1)], 1), eta, max_steps)
    torch.testing.assert_close(sample.actions[:, 0], target[:, 0], atol=1e-4, rtol=0)
    assert torch.equal(
        sample.actions[:, 1], solve_adaptive(field, noise, sigma, eta, max_steps).actions[:, 1]
    )


@pytest.mark.parametrize("relative", [True, False])
def test_one_step_keeps_the_committed_actions_and_fades_to_its_own(relative):
    policy = trained_policy(use_relative_actions=relative, eta=1e9, rtc_config=RTCConfig(execution_horizon=5))
    batch, noise, previous = make_batch(policy.config, 1), torch.randn(1, 8, 2), torch.randn(6, 2)
    own = policy.predict_action_chunk(batch, noise)[0]
    chunk = policy.predict_action_chunk(batch, noise, prev_chunk_left_over=previous, inference_delay=2)[0]
    shares = torch.tensor([1, 1, 0.75, 0.5, 0.25, 0]).unsqueeze(1)
    torch.testing.assert_close(chunk, torch.cat([own[:6].lerp(previous, shares), own[6:]]))
    assert policy.last_sample.nfe == 1
    with pytest.raises(ValueError, match="prev_chunk_left_over"):
        policy.predict_action_chunk(batch, prev_chunk_left_over=torch.zeros(4, 3))


def test_a_history_is_refused_with_advice():
    with pytest.raises(ValueError, match=r"--policy\.n_obs_steps=1"):
        trained_policy().chunk_inference_spec()


def test_each_solver_step_reads_the_device_once():
    class HostReads(TorchDispatchMode):
        count = 0

        def __torch_dispatch__(self, func, types, args=(), kwargs=None):
            self.count += any(name in str(func) for name in ("nonzero", "local_scalar", "masked_select"))
            return func(*args, **(kwargs or {}))

    policy, reads = trained_policy((STATE,), solver="euler"), []
    for steps in (1, 7):
        policy.config.num_inference_steps = steps
        with HostReads() as mode:
            policy.sample_actions(make_batch(policy.config))
        reads.append(mode.count)
    assert reads[1] - reads[0] == 6


def test_trained_mode_continues_the_branch_that_the_prefix_took():
    settings = {"rtc_training_max_delay": 3, "rtc_config": RTCConfig(mode="trained"), "eta": 1e9}
    policy = AdaFlowPolicy(make_config((STATE,), use_relative_actions=False, **settings))

    def forked():
        return make_batch(policy.config, 64) | {"action": torch.randn(64, 1, 1).sign().expand(-1, 8, 2)}

    train(policy, 300, forked)
    for side in (-1.0, 1.0):
        previous = (
            torch.tensor([side, side, -side, -side]).unsqueeze(1).expand(-1, 2)
        )  # only the delay counts
        chunk = policy.predict_action_chunk(forked(), prev_chunk_left_over=previous, inference_delay=2)
        assert (chunk - side).abs().mean() < 0.2
    with pytest.raises(ValueError, match="rtc_training_max_delay"):
        policy.predict_action_chunk(forked(), prev_chunk_left_over=previous, inference_delay=4)
