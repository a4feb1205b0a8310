import json
import os
import threading

import pytest
import torch
from builders import run_command, train_flags
from huggingface_hub import ModelCard
from safetensors.torch import load_file
from stand_in_hub import StandInHub

pytestmark = pytest.mark.slow

# Card validation posts to the real Hub whatever HF_ENDPOINT says, so it is patched out.
STAY_ON_LOOPBACK = """
import sys
from huggingface_hub import ModelCard

def refuse(event, arguments):
    if event == "socket.getaddrinfo" and arguments[0] != "127.0.0.1":
        raise RuntimeError(f"This test must stay on loopback, and it looked up {arguments[0]}")

sys.addaudithook(refuse)
ModelCard.validate = lambda *args, **kwargs: None
"""
TRAIN = "from lerobot.scripts.lerobot_train import main; main()"
LOAD_AND_EVALUATE = """
from lerobot.scripts.lerobot_eval import main
main()
from lerobot_adaflow import AdaFlowPolicy
AdaFlowPolicy.from_pretrained("user/repo").save_pretrained("pulled")

from pathlib import PureWindowsPath
from lerobot.policies import make_pre_post_processors
as_on_windows = PureWindowsPath("user/repo")
make_pre_post_processors(AdaFlowPolicy.from_pretrained(as_on_windows).config, as_on_windows)
"""


def test_a_pushed_policy_loads_and_evaluates(keypoint_dataset, tmp_path):
    with StandInHub() as hub:
        threading.Thread(target=hub.serve_forever, daemon=True).start()
        env = {name: value for name, value in os.environ.items() if not name.upper().endswith("_PROXY")}
        env |= {"HF_ENDPOINT": hub.url, "HF_HOME": str(tmp_path / "home"), "HF_TOKEN": "stand-in"}
        env |= {"HF_HUB_OFFLINE": "0", "HF_HUB_DISABLE_XET": "1", "HF_HUB_DISABLE_TELEMETRY": "1"}
        try:
            run_command(
                *("python", "-c", STAY_ON_LOOPBACK + TRAIN, "--policy.type=adaflow"),
                *train_flags(keypoint_dataset, "run"),
                *("--policy.push_to_hub=true", "--policy.repo_id=user/repo"),
                env=env,
                cwd=tmp_path,
            )
            run_command(
                *("python", "-c", STAY_ON_LOOPBACK + LOAD_AND_EVALUATE, "--policy.path=user/repo"),
                *("--env.type=pusht_keypoints", "--env.episode_length=3", "--output_dir=eval"),
                *("--eval.n_episodes=1", "--eval.batch_size=1"),
                env=env,
                cwd=tmp_path,
            )
        finally:
            hub.shutdown()

    assert {"adaflow", "lerobot_policy_adaflow"} <= set(ModelCard(hub.files["README.md"].decode()).data.tags)
    assert hub.files["requirements.txt"] == b"lerobot_policy_adaflow\n"
    assert {"policy_preprocessor.json", "policy_postprocessor.json"} <= hub.files.keys()
    assert json.loads((tmp_path / "eval" / "eval_info.json").read_text())["overall"]["n_episodes"] == 1
    trained = load_file(tmp_path / "run/checkpoints/last/pretrained_model/model.safetensors")
    torch.testing.assert_close(load_file(tmp_path / "pulled" / "model.safetensors"), trained, atol=0, rtol=0)
