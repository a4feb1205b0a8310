"""Made-up features in which an end is an object at the middle of a mat."""

import pytest
import torch

from lerobot_adaflow.networks.ending import Ending, ending_loss, looks_done
from lerobot_adaflow.networks.pretrained import TASK_DIM, FeatureWhitener

CHANNELS, SIDE = 4, 10
MAT, OBJECT = 0, 1


def scenes(count, gap, channel=OBJECT):
    """The mat lies anywhere, and the object `gap` cells from its middle. None hides the object."""
    levels, rows = 3 * torch.randn(count, SIDE, SIDE, CHANNELS), torch.arange(count)
    top, left = torch.randint(4, (2, count))
    for down, right in torch.cartesian_prod(torch.arange(3), torch.arange(3)):
        levels[rows, top + down, left + right, MAT] += 30
    if gap is not None:
        levels[rows, top + 1, left + 1 + gap, channel] += 30
    return levels


def trained(draw):
    """`draw` gives 8 early scenes, 8 ends and their tasks."""
    torch.manual_seed(0)
    ending, whitener = Ending(CHANNELS), FeatureWhitener(CHANNELS)
    optimizer, shares = torch.optim.Adam(ending.parameters(), 0.01), torch.tensor([0.1] * 8 + [1.0] * 8)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, 600)
    for _ in range(600):
        early, late, task = draw()
        optimizer.zero_grad()
        ending_loss(ending(torch.cat([early, late]), whitener, task).unsqueeze(1), shares).backward()
        optimizer.step()
        schedule.step()
    return lambda levels, task=None: looks_done(ending(levels, whitener, task).unsqueeze(1)).float().mean()


def test_a_near_miss_that_it_never_saw_is_not_done():
    share_done = trained(lambda: (scenes(8, 5), scenes(8, 0), None))
    assert share_done(scenes(100, 0)) > 0.95
    assert share_done(scenes(100, 2)) < 0.05 and share_done(scenes(100, None)) < 0.05


def test_a_camera_that_cannot_see_the_result_denies_nothing():
    """The object goes into a box, so the end has nothing that the start lacks. Then the light changes."""
    share_done = trained(lambda: (scenes(8, None), scenes(8, None), None))
    assert share_done(scenes(100, None)) == share_done(0.3 * scenes(100, None)) == 1


def test_each_task_has_its_own_end():
    """Each begins as the other ends."""
    tasks = torch.randn(2, TASK_DIM, generator=torch.Generator().manual_seed(0))

    def draw():
        own = int(torch.randint(2, ()))
        return scenes(8, 0, OBJECT + 1 - own), scenes(8, 0, OBJECT + own), tasks[own].expand(16, -1)

    share_done, first_end = trained(draw), scenes(100, 0)
    assert share_done(first_end, tasks[0].expand(100, -1)) > 0.9
    assert share_done(first_end, tasks[1].expand(100, -1)) < 0.1


@pytest.mark.parametrize(
    ("cameras", "is_done"),
    [([(0, 1), (1, 0.5)], False), ([(0, 1), (1, 1)], True), ([(0, 0.5), (0, 0)], True)],
)
def test_only_cameras_that_know_the_ends_have_a_say(cameras, is_done):
    assert looks_done(torch.tensor([cameras], dtype=torch.float32)).item() == is_done
