import torch
from builders import IMAGE, STATE, make_batch, make_config, train_flags, train_here
from lerobot.optim.ema import EMA, ConstantEMAConfig
from safetensors.torch import load_file

from lerobot_adaflow import AdaFlowPolicy


def test_averaged_weights_get_their_own_statistics_and_training_keeps_its_own(tmp_path):
    policy = AdaFlowPolicy(make_config((STATE, IMAGE), vision_backbone="compact"))
    ema = EMA(policy, ConstantEMAConfig())
    convolution = next(layer for layer in policy.modules() if isinstance(layer, torch.nn.Conv2d))
    norm = next(name for name in policy.state_dict() if name.endswith(".1.running_var"))
    convolution.weight.data *= 3  # so the live statistics have 9 times the variance of the averaged ones
    for _ in range(60):
        policy(make_batch(policy.config))
        policy.update()
    live = {name: value.clone() for name, value in policy.state_dict().items()}

    policy.save_pretrained(tmp_path / "live")
    random_state = torch.get_rng_state()
    with ema.average_parameters(policy):
        policy.save_pretrained(tmp_path / "averaged")
        torch.testing.assert_close(policy.state_dict()[norm], live[norm], atol=0, rtol=0)
        while_evaluating = policy.eval().state_dict()[norm].clone()
    assert torch.equal(torch.get_rng_state(), random_state)
    torch.testing.assert_close(dict(policy.train().state_dict()), live, atol=0, rtol=0)

    assert torch.equal(AdaFlowPolicy.from_pretrained(tmp_path / "live").state_dict()[norm], live[norm])
    for variance in (
        AdaFlowPolicy.from_pretrained(tmp_path / "averaged").state_dict()[norm],
        while_evaluating,
    ):
        torch.testing.assert_close(9 * variance, live[norm], atol=0, rtol=0.1)


def test_a_checkpoint_soon_after_a_resume_equals_the_unbroken_runs(camera_dataset, tmp_path):
    flags = ["--policy.type=adaflow", "--policy.vision_backbone=compact", "--ema.type=power", "--save_freq=4"]
    last = train_here(*flags, *train_flags(camera_dataset, tmp_path / "run", steps=8)).parent.resolve()
    unbroken = load_file(last.rename(tmp_path / "unbroken") / "pretrained_model_ema/model.safetensors")
    first = last.with_name("000004") / "pretrained_model/train_config.json"
    train_here(f"--config_path={first}", "--resume=true", f"--output_dir={tmp_path / 'run'}")
    resumed = load_file(last / "pretrained_model_ema/model.safetensors")
    torch.testing.assert_close(resumed, unbroken, atol=0, rtol=0)
