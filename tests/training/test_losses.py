import logging

import pytest
import torch
from builders import (
    ENV,
    IMAGE,
    STATE,
    make_batch,
    make_config,
    train,
    trained_policy,
)
from lerobot.configs import FeatureType, PolicyFeature

from lerobot_adaflow import AdaFlowPolicy
from lerobot_adaflow.training.losses import flow_losses


@pytest.mark.parametrize("backbone", ["mlp", "unet"])
@pytest.mark.parametrize("inputs", [(STATE,), (ENV,), (IMAGE,), (STATE, ENV, IMAGE)])
def test_every_mix_of_inputs_trains_and_plans(backbone, inputs):
    policy = trained_policy(inputs, backbone=backbone, noise_draws=2)
    batch = make_batch(policy.config)
    noise = torch.randn(6, 8, 2)
    actions = policy.predict_action_chunk(batch, noise)
    for key in inputs:
        assert not torch.equal(policy.predict_action_chunk(batch | {key: -batch[key]}, noise), actions)


def test_per_sample_losses_and_logged_numbers():
    policy = trained_policy(noise_draws=3)
    batch = make_batch(policy.config)
    batch["action"][4] += 50
    torch.manual_seed(1)
    losses, logged = policy(batch, reduction="none")
    torch.manual_seed(1)
    torch.testing.assert_close(losses.mean(), policy(batch)[0])
    assert losses.shape == (6,) and losses.argmax() == 4
    assert {key: type(value) for key, value in logged.items()} == dict.fromkeys(
        ("velocity_loss", "variance_loss", "sigma"), float
    )


def test_what_lies_in_the_padding_does_not_matter():
    policy = trained_policy()
    batch = make_batch(policy.config)
    batch["action_is_pad"][:, 5:] = True
    results = []
    for junk in (0.0, 1e4):
        batch["action"][:, 5:] = junk
        torch.manual_seed(1)
        results.append(policy(batch)[1])
    assert results[0] == results[1]


@pytest.mark.parametrize(("joints", "is_alone"), [(2, False), (3, True)])
def test_a_large_error_in_one_joint_drowns_the_others_only_in_a_plane(joints, is_alone):
    action = {"action": PolicyFeature(FeatureType.ACTION, (joints,))}
    model = AdaFlowPolicy(make_config(output_features=action)).model
    torch.nn.init.zeros_(model.backbone.output.bias)  # so it plans all zeros

    def pull(other_error):
        chunk = torch.full((4, 8, joints), 0.2)
        chunk[..., 1] = other_error
        cond, valid = torch.zeros(4, model.encoder.output_dim), torch.ones(4, 8)
        loss = flow_losses(model, cond, chunk, valid).velocity.sum()
        return torch.autograd.grad(loss, model.backbone.output.bias)[0][0].item()

    assert (pull(5) / pull(0.2)) == pytest.approx(1 if is_alone else 0.06, abs=0.01)


def test_the_variance_loss_never_touches_the_velocity():
    weights = []
    for stage in ("joint", "velocity"):
        torch.manual_seed(0)
        policy = train(AdaFlowPolicy(make_config((STATE, IMAGE), training_stage=stage)), steps=12)
        weights.append([policy.model.backbone.state_dict(), policy.model.encoder.state_dict()])
    torch.testing.assert_close(*weights, atol=0, rtol=0)


def test_two_stages(tmp_path, caplog):
    settings = {"inputs": (STATE, IMAGE), "vision_backbone": "resnet18", "eta": 1e6}
    first = trained_policy(training_stage="velocity", **settings)
    batch = make_batch(first.config)
    with caplog.at_level(logging.WARNING):
        assert first.sample_actions(batch).nfe.tolist() == [10] * 6
    assert "training_stage=variance" in caplog.text

    first.save_pretrained(tmp_path)
    second = AdaFlowPolicy.from_pretrained(
        tmp_path, config=make_config(training_stage="variance", **settings)
    )
    before, after = first.state_dict(), train(second).state_dict()
    changed = {key.split(".")[1] for key in before if not torch.equal(before[key], after[key])}
    assert changed == {"variance_head", "variance_updates"}
    assert second.sample_actions(batch).nfe.tolist() == [1] * 6

    second.save_pretrained(tmp_path)
    third = AdaFlowPolicy.from_pretrained(tmp_path, config=first.config)
    assert train(third).sample_actions(batch).nfe.tolist() == [10] * 6  # the head is stale again


def test_the_variance_stage_needs_a_trained_velocity():
    with pytest.raises(ValueError, match=r"--policy\.path"):
        trained_policy(training_stage="variance")


@pytest.mark.parametrize("backbone", ["mlp", "unet"])
def test_mixed_precision_trains_every_weight_and_plans_in_fp32(backbone):
    policy = AdaFlowPolicy(make_config((STATE, IMAGE), backbone=backbone))
    batch = make_batch(policy.config)
    with torch.autocast("cpu", torch.bfloat16):
        loss, _ = policy(batch)
    loss.backward()
    heads = (policy.model.progress_head, policy.model.encoder.foresight, policy.model.encoder.endings)
    needs_dataset = [parameter for head in heads for parameter in head.parameters()]
    camera = policy.model.encoder.cameras[0]
    trained = set(policy.parameters()) - {*needs_dataset, camera.task_questions, camera.task_colours}
    assert all(parameter.grad.isfinite().all() for parameter in trained)
    with torch.autocast("cpu", torch.bfloat16):
        sample = policy.eval().sample_actions(batch)
    assert loss.dtype == sample.actions.dtype == sample.sigma.dtype == torch.float32


def noisy_task(config, size, padded_share=0.0):
    """Actions are Gaussian, with a spread from 0.1 to 0.5 that the observation gives away."""
    batch = make_batch(config, size)
    batch[ENV] = 2 * torch.rand_like(batch[ENV]) - 1
    spread = 0.3 + 0.2 * batch[ENV][:, -1, 0]
    batch["action"] = spread[:, None, None] * torch.randn_like(batch["action"])
    batch["action_is_pad"][: int(padded_share * size), config.chunk_size // 2 :] = True
    return batch, spread * batch["action"][0].numel() ** 0.5


@pytest.mark.slow
def test_a_trained_head_recovers_a_known_sigma_despite_padding():
    settings = {"huber_delta": None, "dropout": 0.0, "mlp_dim": 64, "optimizer_lr": 4e-3}
    config = make_config((ENV,), **settings)
    policy = train(AdaFlowPolicy(config), 1500, lambda: noisy_task(config, 256, padded_share=0.5)[0])
    batch, exact = noisy_task(config, 500)
    assert (policy.sample_actions(batch).sigma / exact - 1).abs().mean() < 0.1


def test_an_epoch_can_end_on_a_lone_frame():
    policy = AdaFlowPolicy(make_config((STATE, IMAGE), n_obs_steps=1))
    assert policy(make_batch(policy.config, size=1))[0].isfinite()


def test_a_chunk_wider_than_the_mlp_sheds_its_noise_on_every_step():
    policy = AdaFlowPolicy(make_config(chunk_size=40, solver="euler", use_relative_actions=False))
    batch = make_batch(policy.config, 16) | {"action": torch.full((16, 40, 2), 0.5)}
    actions = train(policy, 150, lambda: batch).predict_action_chunk(batch)
    assert (actions - 0.5).abs().max() < 0.15
