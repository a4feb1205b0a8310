import pytest
import torch
from builders import make_batch, make_config, train, trained_policy
from lerobot.optim.ema import EMA, ConstantEMAConfig
from lerobot.policies import DiffusionConfig
from lerobot.policies.diffusion.modeling_diffusion import DiffusionConditionalUnet1d

from lerobot_adaflow import AdaFlowPolicy
from lerobot_adaflow.networks.unet import Backbone
from lerobot_adaflow.runtime import streamed_weights

NOISE = torch.randn(6, 8, 2, generator=torch.Generator().manual_seed(0))
needs_kernel = pytest.mark.skipif(not torch.backends.mkldnn.is_available(), reason="torch lacks oneDNN")


def test_weights_and_output_are_those_of_lerobots_unet():
    config = make_config(backbone="unet", down_dims=(8, 16, 32))
    shared = {name: getattr(config, name) for name in ("output_features", "down_dims", "device")}
    ours = Backbone(config, 5)
    theirs = DiffusionConditionalUnet1d(DiffusionConfig(diffusion_step_embed_dim=8, **shared), 5)
    ours.load_state_dict(theirs.state_dict())
    t, cond = torch.rand(6), torch.randn(6, 5)
    velocity, features = ours(NOISE, t, cond)
    torch.testing.assert_close(velocity, theirs(NOISE, 100 * (1 - t), cond))
    assert features.shape == (6, 32)


@pytest.fixture
def streamed_calls(monkeypatch):
    """Tunes even tiny layers, and counts the products that the tuned kernel computes."""
    calls = []
    stream = streamed_weights._stream
    monkeypatch.setattr(streamed_weights, "MIN_STREAMED_WEIGHTS", 0)
    monkeypatch.setattr(streamed_weights, "_stream", lambda *args: calls.append(1) or stream(*args))
    return calls


def tuned_and_checked(policy, batch, calls):
    calls.clear()
    tuned = policy.predict_action_chunk(batch, NOISE[:, : policy.config.chunk_size])
    assert calls
    calls.clear()
    with torch.backends.mkldnn.flags(enabled=False, allow_tf32=None):
        eager = policy.predict_action_chunk(batch, NOISE[:, : policy.config.chunk_size])
    assert not calls
    torch.testing.assert_close(tuned, eager, atol=1e-4, rtol=0)
    return tuned


@needs_kernel
@pytest.mark.parametrize(("chunk_size", "kernel_size"), [(8, 5), (7, 3), (1, 5)])
def test_tuned_path_matches_eager(streamed_calls, chunk_size, kernel_size):
    policy = trained_policy(
        backbone="unet",
        down_dims=(8, 16, 32),
        chunk_size=chunk_size,
        n_action_steps=1,
        kernel_size=kernel_size,
    )
    actions = tuned_and_checked(policy, make_batch(policy.config), streamed_calls)
    assert actions.shape == (6, chunk_size, 2)


@needs_kernel
def test_tuned_path_follows_the_weights_and_leaves_them_alone(streamed_calls):
    policy = trained_policy(backbone="unet", solver="euler", num_inference_steps=2, optimizer_lr=1e-2)
    batch, ema = make_batch(policy.config), EMA(policy, ConstantEMAConfig())
    saved = {key: value.clone() for key, value in policy.state_dict().items()}
    first = tuned_and_checked(policy, batch, streamed_calls)
    torch.testing.assert_close(dict(policy.state_dict()), saved, atol=0, rtol=0)

    trained = tuned_and_checked(train(policy), batch, streamed_calls)
    with ema.average_parameters(policy):
        averaged = tuned_and_checked(policy, batch, streamed_calls)
    assert not torch.allclose(trained, first) and not torch.allclose(averaged, trained)

    policy.load_state_dict(saved)
    assert torch.equal(tuned_and_checked(policy, batch, streamed_calls), first)
    assert not torch.equal(tuned_and_checked(policy.half().float(), batch, streamed_calls), first)


def test_a_platform_without_the_kernel_runs_eager(monkeypatch):
    def missing(*args):
        raise AttributeError("no such operator")

    policy = AdaFlowPolicy(make_config(backbone="unet", solver="euler")).eval()
    batch = make_batch(policy.config)
    expected = policy.predict_action_chunk(batch, NOISE)
    monkeypatch.setattr(streamed_weights, "MIN_STREAMED_WEIGHTS", 0)
    monkeypatch.setattr(streamed_weights, "_stream", missing)
    monkeypatch.setattr(
        streamed_weights, "_platform_has_kernel", streamed_weights._platform_has_kernel.__wrapped__
    )
    assert torch.equal(policy.predict_action_chunk(batch, NOISE), expected)
