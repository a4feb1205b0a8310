import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from lerobot.optim import AdamWConfig
from lerobot.optim.optimizers import load_optimizer_state, save_optimizer_state

from lerobot_adaflow.networks.soap import SoapConfig


def problem(seed):
    """Least squares on inputs that move together: their faintest direction is a hundredth of the widest."""
    torch.manual_seed(seed)
    inputs = (torch.randn(256, 8) * torch.logspace(0, -2, 8)) @ torch.linalg.qr(torch.randn(8, 8)).Q
    return torch.nn.Linear(8, 12), inputs, torch.randn(12, 8) / 3


def fit(layer, inputs, answer, optimiser, updates):
    for _ in range(updates):
        optimiser.zero_grad()
        (layer(inputs) - inputs @ answer.T).square().mean().backward()
        optimiser.step()
    return (layer.weight - answer).norm().item()


@settings(max_examples=3, deadline=None)
@given(st.integers(0, 999))
def test_it_finds_the_faint_directions_that_adamw_has_not_reached(seed):
    errors = {}
    for kind in (SoapConfig, AdamWConfig):
        layer, *data = problem(seed)
        errors[kind] = fit(layer, *data, kind(lr=0.01, weight_decay=0).build(layer.parameters()), 400)
    assert errors[SoapConfig] < errors[AdamWConfig] / 3


def test_weights_with_no_gradient_decay_as_in_adamw():
    layer = torch.nn.Linear(3, 4)
    before = [weight.detach().clone() for weight in layer.parameters()]
    (0 * layer(torch.ones(3))).sum().backward()
    SoapConfig(lr=0.1, weight_decay=0.5).build(layer.parameters()).step()
    torch.testing.assert_close(list(layer.parameters()), [0.95 * weight for weight in before])


@pytest.mark.parametrize("stop", [3, 70])
def test_it_resumes_exactly_from_lerobots_files(tmp_path, stop):
    config, errors = SoapConfig(lr=0.01, fused=True), []
    for resumes in (False, True):
        layer, *data = problem(0)
        fit(layer, *data, optimiser := config.build(layer.parameters()), stop)
        if resumes:
            save_optimizer_state(optimiser, tmp_path)
            optimiser = load_optimizer_state(config.build(layer.parameters()), tmp_path)
        errors.append(fit(layer, *data, optimiser, 70))
    assert errors[0] == errors[1]
