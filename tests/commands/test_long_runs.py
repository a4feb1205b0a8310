"""Resuming, two processes, FSDP's units and mixed precision."""

import signal
import sys

import pytest
import torch
from accelerate.utils.dataclasses import get_module_class_from_name
from builders import (
    IMAGE,
    REPO,
    STATE,
    free_port,
    make_batch,
    make_config,
    train_flags,
    train_here,
    trained_policy,
)
from forks import Forked, run_forked
from safetensors.torch import load_file

from lerobot_adaflow import AdaFlowPolicy

pytestmark = pytest.mark.slow

TINY = ["--policy.type=adaflow", "--policy.mlp_dim=32", "--policy.scheduler_warmup_steps=5"]
# The run kills itself between two checkpoints. A kill from outside could come too late on a busy machine.
KILLED_AT_UPDATE_30 = """
import itertools, signal
from lerobot.scripts import lerobot_train
from torch.optim.optimizer import register_optimizer_step_post_hook

updates = itertools.count(1)
register_optimizer_step_post_hook(lambda *_: next(updates) < 30 or signal.raise_signal(signal.SIGKILL))
lerobot_train.main()
"""
SAVE_EACH_RANK = """
import os, sys
from lerobot.scripts import lerobot_train
from safetensors.torch import save_file
from torch.nn.modules.module import register_module_forward_hook

policies = set()
register_module_forward_hook(lambda m, *_: policies.add(m) if type(m).__name__ == "AdaFlowPolicy" else None)
lerobot_train.main()
save_file(policies.pop().state_dict(), f"rank{os.environ['RANK']}.safetensors")
"""
SHARDED = f"""
import sys, torch, torch.distributed as dist
from safetensors.torch import save_file
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import MixedPrecisionPolicy, fully_shard
sys.path.append({str(REPO / "tests")!r})
from builders import AdaFlowPolicy, make_batch, make_config

dist.init_process_group("gloo")
torch.manual_seed(0)
policy = AdaFlowPolicy(make_config())
bf16 = MixedPrecisionPolicy(torch.bfloat16, torch.float32)
options = dict(mesh=init_device_mesh("cpu", (2,)), mp_policy=bf16)
for module in [m for m in policy.modules() if type(m).__name__ in policy._fsdp_wrap_modules] + [policy]:
    fully_shard(module, **options)
optimizer = torch.optim.AdamW(policy.parameters(), 1e-2)
torch.manual_seed(dist.get_rank())
for _ in range(42):
    batch = make_batch(policy.config, 4)
    batch["observation.environment_state"] += 3 * dist.get_rank()
    batch["action"] *= 1 + 9 * dist.get_rank()
    loss, _ = policy(batch)
    loss.backward()
    optimizer.step()
    optimizer.zero_grad()
dist.all_reduce(loss := loss.detach())
weight = policy.model.backbone.embed.weight.full_tensor()
save_file(dict(loss=loss, weight=weight), f"rank{{dist.get_rank()}}.safetensors")
dist.destroy_process_group()
"""


def test_a_killed_run_resumes_to_the_same_weights_and_statistics(errands_dataset, tmp_path):
    def flags(name):
        run = train_flags(errands_dataset, tmp_path / name, 60)
        return [*TINY, *run, "--ema.type=power", "--save_freq=20"]

    run_forked(KILLED_AT_UPDATE_30, *flags("killed"), exit_code=-signal.SIGKILL)
    last = tmp_path / "killed" / "checkpoints" / "last"
    assert last.resolve().name == "000020"

    run_forked("lerobot-train", f"--config_path={last}/pretrained_model/train_config.json", "--resume=true")
    whole = train_here(*flags("whole")).parent
    for model in ("pretrained_model", "pretrained_model_ema"):
        resumed, expected = (load_file(run / model / "model.safetensors") for run in (last, whole))
        torch.testing.assert_close(resumed, expected, atol=0, rtol=0)


def two_processes(folder, *program):
    """With the variables that `torchrun` sets."""
    group = {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(free_port())}
    group |= {"WORLD_SIZE": "2", "LOCAL_WORLD_SIZE": "2"}
    group["GLOO_SOCKET_IFNAME"] = "lo0" if sys.platform == "darwin" else "lo"
    first, second = (Forked(*program, env=group | {"RANK": n, "LOCAL_RANK": n}, cwd=folder) for n in "01")
    with first, second:
        first.finish(timeout=300)
        second.finish(timeout=300)


def test_two_processes_end_with_equal_weights_and_statistics(keypoint_dataset, tmp_path):
    two_processes(
        tmp_path,
        SAVE_EACH_RANK,
        *TINY,
        "--policy.whiten_observations=true",
        *train_flags(keypoint_dataset, tmp_path / "run", 11),
    )
    first, second = (load_file(tmp_path / f"rank{rank}.safetensors") for rank in (0, 1))
    torch.testing.assert_close(first, second, atol=0, rtol=0)
    assert first["model.encoder.whitener.moments.count"] == 2 * 11 * 8


def test_two_processes_evaluate_averaged_cameras_early_without_a_hang(camera_dataset, tmp_path):
    flags = [*TINY, "--policy.vision_backbone=compact", "--ema.type=power", "--env_eval_freq=2"]
    flags += ["--env.type=pusht", "--env.episode_length=3", "--eval.n_episodes=1", "--eval.batch_size=1"]
    two_processes(tmp_path, "lerobot-train", *flags, *train_flags(camera_dataset, "run", 3))
    assert (tmp_path / "run/checkpoints/000003/pretrained_model_ema").is_dir()


def test_two_processes_train_sharded_in_bf16(tmp_path):
    two_processes(tmp_path, SHARDED)
    first, second = (load_file(tmp_path / f"rank{rank}.safetensors") for rank in (0, 1))
    torch.testing.assert_close(first, second, atol=0, rtol=0)
    assert first["loss"].isfinite()


@pytest.mark.parametrize(("backbone", "cameras"), [("mlp", "slim"), ("unet", "compact")])
@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_a_policy_in_half_precision_plans_nearly_the_same(backbone, cameras, dtype):
    policy = trained_policy(
        (STATE, IMAGE), backbone=backbone, vision_backbone=cameras, solver="euler", num_inference_steps=2
    )
    batch, noise = make_batch(policy.config), torch.randn(6, 8, 2)
    expected, whitening = (
        policy.predict_action_chunk(batch, noise),
        policy.model.encoder.whitener.transform.clone(),
    )
    assert (policy.to(dtype).predict_action_chunk(batch, noise) - expected).norm() < 0.02 * expected.norm()
    assert torch.equal(policy.model.encoder.whitener.transform, whitening)


@pytest.mark.parametrize("backbone", ["mlp", "unet"])
def test_accelerate_finds_every_fsdp_unit_and_the_root_keeps_only_the_head_for_progress(backbone):
    policy = AdaFlowPolicy(make_config(backbone=backbone))
    units = tuple(get_module_class_from_name(policy, name) for name in AdaFlowPolicy._fsdp_wrap_modules)
    wrapped = {p for module in policy.modules() if isinstance(module, units) for p in module.parameters()}
    assert set(policy.parameters()) - wrapped == set(policy.model.progress_head.parameters())


def test_bf16_trains_without_nan(camera_dataset, tmp_path):
    network = ["--policy.backbone=unet", "--policy.down_dims=[8,16]", "--policy.vision_backbone=compact"]
    flags = [*TINY, *network, *train_flags(camera_dataset, tmp_path / "run", 12), "--log_freq=4"]
    log = run_forked("lerobot-train", *flags, "--accelerator.mixed_precision=bf16")
    weights = load_file(tmp_path / "run/checkpoints/last/pretrained_model/model.safetensors")
    assert "velocity_loss:" in log and ":nan" not in log
    assert all(value.isfinite().all() for value in weights.values())
