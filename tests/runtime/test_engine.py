import os
from copy import deepcopy

import pytest
import torch
from builders import (
    IMAGE,
    STATE,
    load,
    make_batch,
    make_config,
    make_frame,
    run_command,
    train,
    trained_policy,
)
from lerobot.optim.ema import EMA, ConstantEMAConfig
from torch import nn

from lerobot_adaflow import AdaFlowPolicy, make_adaflow_pre_post_processors
from lerobot_adaflow.export.writer import _standalone_runner, check_parity, export_policy
from lerobot_adaflow.runtime import engine, session
from lerobot_adaflow.runtime.engine import Shortcut, start_engine

pytestmark = pytest.mark.slow

NOISE = torch.randn(6, 8, 2, generator=torch.Generator().manual_seed(0))


@pytest.fixture
def runs(monkeypatch):
    """Each call that went to ONNX Runtime."""
    calls, call = [], Shortcut.__call__
    monkeypatch.setattr(Shortcut, "__call__", lambda self, *inputs: calls.append(1) or call(self, *inputs))
    return calls


def saved(folder, **settings):
    policy = trained_policy(solver="euler", num_inference_steps=2, **settings)
    for part in (policy, *make_adaflow_pre_post_processors(policy.config)):
        part.save_pretrained(folder)
    return policy


@pytest.mark.parametrize("int8", [False, True])
@torch.no_grad()
def test_each_kind_of_layer_is_within_rounding_of_torch_at_any_batch_size(int8):
    net = nn.Sequential(
        nn.Conv2d(64, 48, 3, 2, 1, bias=False),
        nn.Flatten(2),
        nn.Conv1d(48, 96, 5, padding=2),
        nn.Conv1d(96, 64, 3, 2, 1),
        nn.ConvTranspose1d(64, 80, 4, 2, 1),
    ).eval()
    shortcut = Shortcut(net, (torch.zeros(2, 64, 7, 4),), int8)
    for rows in (1, 5):
        x = torch.randn(rows, 64, 7, 4)
        error = (shortcut(x) - net(x)).norm() / net(x).norm()
        assert 1e-4 < error < 0.05 if int8 else error < 1e-5


@pytest.mark.parametrize(
    ("flag", "cameras", "least", "most"),
    [("--use_onnx_runtime=true", "slim", 0, 1e-4), ("--inference_precision=int8", "resnet18", 1e-4, 0.05)],
)
def test_one_flag_runs_a_checkpoints_encoder_and_unet(tmp_path, runs, flag, cameras, least, most):
    networks = {"backbone": "unet", "down_dims": (64,), "vision_backbone": cameras}
    policy = saved(tmp_path, inputs=(STATE, IMAGE), **networks)
    tuned, batch = load(tmp_path, flag).policy, make_batch(policy.config)
    for chunking in ({}, {"prev_chunk_left_over": torch.zeros(5, 2), "inference_delay": 2}):
        runs.clear()
        exact, fast = (p.predict_action_chunk(batch, NOISE, **chunking) for p in (policy, tuned))
        assert len(runs) == 3 and least <= (fast - exact).norm() / exact.norm() < most
    torch.testing.assert_close(tuned.state_dict(), policy.state_dict(), atol=0, rtol=0)


def test_a_large_unet_gets_it_unasked_and_never_acts_on_stale_weights(tmp_path, runs, monkeypatch):
    monkeypatch.setattr(engine, "_LEAST_WEIGHTS", 0)
    batch = make_batch(saved(tmp_path, backbone="unet", optimizer_lr=1e-2).config)

    def is_tuned(policy):
        runs.clear()
        actions = policy.predict_action_chunk(batch, NOISE)
        tuned = bool(runs)
        torch.testing.assert_close(actions, deepcopy(policy).predict_action_chunk(batch, NOISE))
        return tuned

    assert not is_tuned(load(tmp_path, "--use_onnx_runtime=false").policy)
    policy = load(tmp_path).policy
    ema = EMA(policy, ConstantEMAConfig())
    assert is_tuned(policy) and not is_tuned(train(policy))
    start_engine(policy.model)
    assert is_tuned(policy)
    with ema.average_parameters(policy):
        assert not is_tuned(policy)


def test_where_conversion_fails_torch_runs_unless_the_engine_was_asked_for(tmp_path, monkeypatch, said):
    def fail(*args):
        raise RuntimeError("no such operator")

    monkeypatch.setattr(engine, "_LEAST_WEIGHTS", 0)
    monkeypatch.setattr(session, "open_session", fail)
    batch = make_batch(saved(tmp_path, backbone="unet").config)
    assert load(tmp_path).policy.predict_action_chunk(batch).isfinite().all()
    assert any("runs in torch" in note for note in said.warnings)
    with pytest.raises(RuntimeError, match="no such operator"):
        load(tmp_path, "--use_onnx_runtime=true")


def test_int8_is_refused_where_it_cannot_help(checkpoint):
    with pytest.raises(ValueError, match="needs a U-Net or a ResNet"):
        load(checkpoint, "--inference_precision=int8")
    with pytest.raises(ValueError, match="Train with fp32"):
        AdaFlowPolicy(make_config(inference_precision="int8"))


@pytest.mark.parametrize("way", ["through data", "under inference_mode"])
def test_a_write_that_torch_does_not_count_is_noticed(way, tmp_path):
    other = trained_policy(backbone="unet", solver="euler", num_inference_steps=2)
    batch = make_batch(saved(tmp_path, backbone="unet").config)
    with torch.inference_mode(way == "under inference_mode"):
        policy = load(tmp_path, "--use_onnx_runtime=true").policy
        if way == "through data":
            for name, value in policy.state_dict(keep_vars=True).items():
                value.data.copy_(other.state_dict()[name])
        else:
            policy.load_state_dict(other.state_dict())
        torch.testing.assert_close(*(p.predict_action_chunk(batch, NOISE) for p in (policy, other)))


def test_an_export_is_checked_against_torch_and_not_the_engine(tmp_path, runs):
    saved(tmp_path / "policy", backbone="unet")
    loaded = load(tmp_path / "policy", "--use_onnx_runtime=true")
    whole = export_policy(loaded.policy, loaded.preprocessor, loaded.postprocessor, tmp_path, int8=False)
    runs.clear()
    check_parity(loaded.policy, loaded.preprocessor, whole, tmp_path, int8=False)
    assert not runs


def test_the_first_tick_compiles_nothing(tmp_path, monkeypatch):
    graphs, compile_ = [], nn.Module.compile
    monkeypatch.setattr(
        nn.Module, "compile", lambda self, **_: compile_(self, backend=lambda g, _: graphs.append(g) or g)
    )
    frame = make_frame(saved(tmp_path).config)
    policy = load(tmp_path, "--compile_model=true").policy
    at_start = len(graphs)
    with torch.inference_mode():
        policy.select_action({key: value.clone() for key, value in frame.items()})
    assert len(graphs) == at_start > 0


@pytest.mark.parametrize(("given", "expected"), [(None, "1"), ("true", "true")])
@pytest.mark.parametrize("program", ["import lerobot_adaflow.runtime.session", "import adaflow_onnx"])
def test_telemetry_is_off_before_onnx_runtime_is_imported(program, given, expected, tmp_path):
    """A stand-in takes ONNX Runtime's place, and ends the program."""
    (tmp_path / "onnxruntime.py").write_text(
        "import os\nprint(os.getenv('ORT_DISABLE_TELEMETRY'))\nos._exit(0)"
    )
    (tmp_path / "adaflow_onnx.py").write_text(_standalone_runner())
    env = {name: value for name, value in os.environ.items() if name != "ORT_DISABLE_TELEMETRY"}
    env |= {"ORT_DISABLE_TELEMETRY": given} if given else {}
    assert run_command("python", "-u", "-c", program, env=env, cwd=tmp_path).split()[0] == expected
