import pytest
import torch
from builders import IMAGE, STATE, make_batch, make_config, train, trained_policy
from hypothesis import given
from hypothesis import strategies as st
from lerobot.inference import FeatureSpec
from lerobot.policies.rtc.configuration_rtc import RTCConfig
from torch.overrides import TorchFunctionMode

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
        trained_policy(history_dropout=0.0).chunk_inference_spec()


def test_a_plan_reads_the_device_once_a_step_and_once_more_and_a_training_step_once():
    class HostReads(TorchFunctionMode):
        count = 0

        def __torch_function__(self, func, types, args=(), kwargs=None):
            self.count += func.__name__ in (
                "nonzero",
                "item",
                "tolist",
                "__bool__",
                "__int__",
                "__float__",
                "cpu",
            )
            return func(*args, **(kwargs or {}))

    def reads(call):
        call(make_batch(policy.config))
        with HostReads() as mode:
            call(make_batch(policy.config))
        return mode.count

    policy = trained_policy((STATE,), fork_threshold=0)
    assert reads(policy.sample_actions) == 2 + 1
    policy.config.fork_threshold = 1e9
    assert reads(policy.sample_actions) == 1 + 1
    policy.model.freeze_statistics()
    assert reads(policy.train()) == 1


def test_compiled_planning_serves_every_delay_and_length_of_prefix():
    graphs = []
    policy = trained_policy((STATE,), fork_threshold=1e9, rtc_config=RTCConfig(execution_horizon=4))
    plan = torch.compile(
        policy.predict_action_chunk, backend=lambda graph, _: graphs.append(graph) or graph.forward
    )
    batch, noise, counts = make_batch(policy.config, 1), torch.randn(1, 8, 2), []
    for delay in (2, 3, 1, 0, 4):
        prefix = {"prev_chunk_left_over": torch.randn(7 - delay, 2), "inference_delay": delay}
        torch.testing.assert_close(
            plan(batch, noise, **prefix), policy.predict_action_chunk(batch, noise, **prefix)
        )
        counts.append(len(graphs))
    assert counts[0] == counts[-1] > 0


def test_the_server_takes_the_robots_frames_if_the_policy_resizes():
    frames = (FeatureSpec(IMAGE, (480, 640, 3), "uint8", kind="rgb", semantics="rgb8"),)
    trained_policy((IMAGE,), resize_shape=(40, 40)).validate_chunk_input_features(frames)
    with pytest.raises(ValueError, match="shape differs"):
        trained_policy((IMAGE,)).validate_chunk_input_features(frames)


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
