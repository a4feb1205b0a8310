import json

import pytest
import torch
from builders import STATE, load, make_frame, trained_policy

from lerobot_adaflow.cli import main

pytestmark = pytest.mark.slow


def test_the_task_alone_picks_the_goal(errands_checkpoint, tmp_path):
    flags = ["--env.type=maze", "--env.task=errands", "--eval.n_episodes=20"]
    main(["eval", f"--policy.path={errands_checkpoint}", *flags, f"--output_dir={tmp_path}"])
    assert json.loads((tmp_path / "report.json").read_text())["results"][0]["success"] >= 0.9


def test_an_unknown_task_lists_the_nearest(errands_checkpoint):
    policy = load(errands_checkpoint).policy
    assert len(policy.config.tasks) == 4
    with pytest.raises(ValueError, match=r"nearest are \['Go to the top left corner\.'"):
        policy.select_action({STATE: torch.zeros(1, 2), "task": ["go to the top left"]})
    with pytest.raises(ValueError, match="--task"):
        policy.select_action({STATE: torch.zeros(1, 2)})


def test_a_single_task_policy_ignores_the_words():
    policy = trained_policy(tasks=["push"])
    frame, noise = make_frame(policy.config), torch.randn(1, 8, 2)
    assert torch.equal(
        *(policy.predict_action_chunk(frame | {"task": [task]}, noise) for task in ("push", "?"))
    )
