import json
from functools import partial

import pytest
from builders import IMAGE, SHIPPED, STATE, trained_policy
from hypothesis import given
from hypothesis import strategies as st

from lerobot_adaflow import make_adaflow_pre_post_processors
from lerobot_adaflow.cli import main
from lerobot_adaflow.evaluation.checkpoints import LoadedPolicy
from lerobot_adaflow.evaluation.timing import Latency
from lerobot_adaflow.latency import ticks
from lerobot_adaflow.latency.benchmark import DDIM, FLOOR, ONE_STEP
from lerobot_adaflow.latency.deadline import fit_deadline, most_steps

pytestmark = pytest.mark.slow


def test_both_policies_run_on_one_network(tmp_path, capsys):
    trained_policy(backbone="unet", down_dims=(64, 128)).save_pretrained(tmp_path / "policy")
    flags = ["--seconds=0", "--batch_sizes=[1,3]", "--cases", "adaflow", "ddim"]
    main(["bench", f"--policy.path={tmp_path / 'policy'}", *flags, f"--output_dir={tmp_path / 'out'}"])
    results = json.loads((tmp_path / "out" / "bench.json").read_text())["results"]
    rows = {(row["name"], row["batch_size"]): row for row in results}
    assert {(ONE_STEP, 3), (FLOOR, 1)} <= rows.keys() and rows[ONE_STEP, 1]["error_against_eager"] < 1e-4
    head = (128 + 1) * 512 + 2 * 513 * 512 + 2 * 513
    head += (20 + 1) * 128 + 32 * 256 + 129 * 128 + 129  # the one for progress
    whitened_inputs = 10 * 2 * (4 * 64 + 4 * 128)  # each is a column of every FiLM layer
    assert rows[DDIM, 1]["parameters"] == rows[ONE_STEP, 1]["parameters"] - head - whitened_inputs
    assert "vs DDIM-10" in capsys.readouterr().out


@given(deadline=st.integers(1, 150), max_steps=st.integers(1, 20))
def test_the_search_finds_the_most_steps_that_fit(deadline, max_steps):
    steps, latency = most_steps(lambda n: Latency(0, 5 + 10 * n, 1), deadline, max_steps)
    assert steps == min(max(0, (deadline - 5) // 10), max_steps) and latency.p99_ms == 5 + 10 * max(steps, 1)


@pytest.mark.parametrize(
    ("solver", "deadline", "advice"),
    [("adaptive", 1e9, "steps=10 "), ("fork", 1e9, "steps=2 "), ("fork", 1e-9, "Even one step")],
)
def test_a_deadline_gives_advice_on_the_steps_that_the_solver_can_take(solver, deadline, advice, capsys):
    policy = [f"--policy.path={SHIPPED}", f"--policy.solver={solver}"]
    main(["bench", *policy, f"--deadline_ms={deadline}", "--seconds=0"])
    assert advice in capsys.readouterr().out


def test_a_timed_plan_encodes_as_many_pictures_as_a_real_one():
    policy, encoded = trained_policy((STATE, IMAGE), vision_backbone="resnet18"), []
    policy.model.encoder.cameras[0].register_forward_pre_hook(
        lambda _, frames: encoded.append(len(frames[0]))
    )
    fit_deadline(LoadedPolicy(policy, *make_adaflow_pre_post_processors(policy.config)), 1e-9, seconds=0)
    assert encoded == [1, 2, 2, 2]


@pytest.mark.parametrize(
    ("widths", "second_mode"), [("[64,128]", ("int8", None)), ("[8]", ("fp32", True))], ids=["large", "small"]
)
def test_a_deadline_is_tried_in_int8_only_where_something_is_rounded(widths, second_mode, tmp_path):
    flags = [f"--policy.down_dims={widths}", "--policy.device=cpu"]
    flags += ["--policy.vision_backbone=slim", "--image_shape=[40,40]", f"--output_dir={tmp_path}"]
    main(["bench", "--deadline_ms=1e9", "--seconds=0", *flags])
    rows = json.loads((tmp_path / "bench.json").read_text())["results"]
    assert [(row["precision"], row["use_onnx_runtime"]) for row in rows] == [("fp32", None), second_mode]


def test_whole_ticks_are_timed_with_each_policys_own_plan_length(tmp_path, monkeypatch, capsys):
    small = {"down_dims": (8, 16), "num_train_timesteps": 10, "horizon": 4, "n_action_steps": 2}
    monkeypatch.setattr(ticks, "DiffusionConfig", partial(ticks.DiffusionConfig, **small))
    monkeypatch.setattr(ticks, "_FRAME_SHAPE", (48, 64))
    monkeypatch.setattr(ticks, "run_alone", lambda job, *arguments: job(*arguments))
    flags = ["--policy.device=cpu", "--policy.max_image_size=48", f"--output_dir={tmp_path}"]
    main(["bench", "--ticks", "--seconds=0", *flags])
    rows = {row["name"]: row for row in json.loads((tmp_path / "bench.json").read_text())["results"]}
    assert {name: (row["image_shape"], row["ticks_a_plan"]) for name, row in rows.items()} == {
        "AdaFlow": ([36, 48], 8),
        "ACT": ([48, 64], 100),
        "ACT, at our image size": ([36, 48], 100),
        "diffusion, DDIM-10": ([48, 64], 2),
        "diffusion": ([48, 64], 2),
    }
    assert "plan vs ACT" in capsys.readouterr().out
