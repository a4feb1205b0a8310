import torch
from builders import make_config

from lerobot_adaflow import AdaFlowPolicy
from lerobot_adaflow.training.losses import flow_losses


def ensemble_and_cond():
    model = AdaFlowPolicy(make_config(mlp_members=3)).eval().model
    return model, torch.randn(5, model.encoder.output_dim)


def test_each_member_is_a_network_of_its_own():
    torch.manual_seed(0)
    model, cond = ensemble_and_cond()
    for parameter in model.backbone.parameters():
        parameter.data.normal_(std=0.2)
    inputs = torch.randn(5, *model.chunk_shape), 0.9 * torch.rand(5), cond
    velocities, features = model.backbone(*inputs)

    alone, stacked = AdaFlowPolicy(make_config()).eval().model.backbone, model.backbone.state_dict()
    for member in range(3):
        alone.load_state_dict({name: own.chunk(3)[member].squeeze() for name, own in stacked.items()})
        torch.testing.assert_close(alone(*inputs), (velocities[member], features.chunk(3, dim=1)[member]))


def test_one_step_lands_on_the_mean_of_the_members_chunks():
    model, cond = ensemble_and_cond()
    model.backbone.output.bias.data.view(3, -1)[:] = torch.tensor([[1.0], [2.0], [6.0]])
    noise = torch.randn(5, *model.chunk_shape)
    torch.testing.assert_close(noise + model.field(noise, torch.zeros(5), cond)[0], torch.full_like(noise, 3))


def test_no_member_learns_to_make_up_for_another():
    model, cond = ensemble_and_cond()
    biases, chunk, pulls = model.backbone.output.bias, torch.randn(5, *model.chunk_shape), []
    for others_error in (0.0, 10.0):
        biases.data.view(3, -1)[1] = others_error
        torch.manual_seed(0)
        loss = flow_losses(model, cond, chunk, torch.ones(5, 8)).velocity.sum()
        pulls.append(torch.autograd.grad(loss, biases)[0].view(3, -1)[0])
    assert pulls[0].any() and torch.equal(*pulls)


def test_compile_model_holds_for_training_too(monkeypatch):
    calls = []
    monkeypatch.setattr(torch, "compile", lambda call, mode: lambda *args: calls.append(mode) or call(*args))
    model = AdaFlowPolicy(make_config(mlp_members=3, compile_model=True, compile_mode="default")).model
    cond, chunk = torch.randn(5, model.encoder.output_dim), torch.randn(5, *model.chunk_shape)
    flow_losses(model, cond, chunk, torch.ones(5, 8))
    assert calls == ["default"]
