"""Which frames are learned, and how much each weighs."""

import numpy as np
import pytest
import torch
from builders import STATE, make_config
from hypothesis import given
from hypothesis import strategies as st

from lerobot_adaflow.data.recording import Recording
from lerobot_adaflow.data.roles import INTERVENTION, SUCCESS, Role, find_roles
from lerobot_adaflow.training.progress import progress_loss, progress_table
from lerobot_adaflow.training.repairs import RepairTable
from lerobot_adaflow.training.selection import worth_learning

SHOWN, FIXED, POLICY, FAILED = Role.DEMONSTRATION, Role.CORRECTION, Role.POLICY, Role.FAILURE


def recording(*episodes, still=()):
    """Each episode is a list of roles. Its arm moves, unless its number is in `still`."""
    owner = np.repeat(np.arange(len(episodes)), list(map(len, episodes)))
    frame = np.concatenate([np.arange(len(own)) for own in episodes])
    tremor = np.random.default_rng(0).normal(0, 0.08, (len(frame), 2))
    joints = 90 + tremor + (10.0 * frame * ~np.isin(owner, still))[:, None]
    index, roles = np.arange(len(frame)), np.concatenate(episodes)
    return Recording({STATE: joints, "action": joints + 1}, index, owner, frame, 30, True, role=roles)


@pytest.mark.parametrize(
    ("column", "flags", "roles"),
    [
        (INTERVENTION, [1, 1, 0, 1, 0, 0], [SHOWN, SHOWN, POLICY, FIXED, POLICY, POLICY]),
        (INTERVENTION, [1] * 6, [FIXED] * 6),
        (SUCCESS, [0, 1, 0, 0, 0, 1], [SHOWN, SHOWN, FAILED, FAILED, SHOWN, SHOWN]),
        (SUCCESS, [0, 1, 0, 0, 0, 0], [SHOWN] * 6),
    ],
)
def test_the_columns_tell_who_moved_the_arm(column, flags, roles):
    assert find_roles({column: np.array(flags)}, np.repeat([0, 4, 5], 2)).tolist() == roles


def test_an_episode_with_no_motion_is_left_out_and_a_dataset_of_them_is_refused():
    learned = worth_learning(recording(*[[SHOWN] * 50] * 5, still=[0, 1, 4]))
    assert set(learned.dataset_episode) == {2, 3} and [0, 1, 4] in learned.reasons.values()
    with pytest.raises(ValueError, match="nothing moves"):
        worth_learning(recording(*[[SHOWN] * 50] * 10, still=range(10)))
    with pytest.raises(ValueError, match="nobody took over"):
        worth_learning(recording([POLICY] * 50))


@given(st.lists(st.lists(st.sampled_from([POLICY, FIXED]), min_size=1, max_size=5), max_size=4))
def test_no_step_of_a_policy_is_ever_a_target(runs):
    whole = recording([SHOWN] * 40, *(np.repeat(run, 3) for run in runs))
    table = RepairTable(worth_learning(whole), make_config())
    steps = whole.windows(whole.index, list(range(8)))
    batch = {"index": torch.from_numpy(whole.index), "action": torch.zeros(len(steps), 8, 2)}
    batch, weight = table.apply(batch | {"action_is_pad": torch.zeros(steps.shape, dtype=torch.bool)})
    weight = np.broadcast_to(weight, len(steps))
    is_target = (weight[:, None] > 0) & ~batch["action_is_pad"].numpy()
    assert (is_target[:, 0] == (whole.role != POLICY)).all() and (
        whole.role[steps[is_target]] != POLICY
    ).all()


def test_a_few_corrections_weigh_half_as_much_as_all_the_demonstrations_and_teach_no_progress():
    learned = worth_learning(recording([SHOWN] * 80, [FIXED] * 10))
    index = torch.arange(90)
    _, weight = RepairTable(learned, make_config()).apply({"index": index, "action": torch.zeros(90, 8, 2)})
    assert (weight[80:].sum().item(), weight[:80].sum().item()) == pytest.approx((30, 60))
    losses = progress_loss(torch.full((90,), 5.0), progress_table(learned).at(index, index.device))
    assert losses[:80].all() and not losses[80:].any()
