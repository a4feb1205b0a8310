import torch
from builders import make_config

from lerobot_adaflow import AdaFlowPolicy
from lerobot_adaflow.training.losses import flow_losses


def ensemble_and_cond():
    model = AdaFlowPolicy(make_config(mlp_members=3)).eval().model
    return model, torch.randn(5, model.encoder.output_dim)


def test_one_step_lands_on_the_mean_of_the_members_chunks():
    model, cond = ensemble_and_cond()
    for member, chunk in zip(model.backbone.members, (1.0, 2.0, 6.0), strict=True):
        member.output.bias.data.fill_(chunk)
    noise = torch.randn(5, *model.chunk_shape)
    torch.testing.assert_close(noise + model.field(noise, torch.zeros(5), cond)[0], torch.full_like(noise, 3))


def test_no_member_learns_to_make_up_for_another():
    model, cond = ensemble_and_cond()
    first, second, _ = model.backbone.members
    chunk, pulls = torch.randn(5, *model.chunk_shape), []
    for others_error in (0.0, 10.0):
        second.output.bias.data.fill_(others_error)
        torch.manual_seed(0)
        loss = flow_losses(model, cond, chunk, torch.ones(5, 8)).velocity.sum()
        pulls.append(torch.autograd.grad(loss, first.output.bias)[0])
    assert pulls[0].any() and torch.equal(*pulls)
