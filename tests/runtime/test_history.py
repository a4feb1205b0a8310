import weakref

import pytest
import torch
from builders import IMAGE, STATE, make_frame, trained_policy

NOISE = torch.zeros(1, 8, 2)


@pytest.mark.parametrize(("steps", "run", "encoded"), [(3, 1, 9), (3, 2, 9), (2, 4, 5)])
def test_each_frame_that_a_plan_reads_is_encoded_once_and_read_as_it_was(steps, run, encoded):
    policy = trained_policy((STATE, IMAGE), vision_backbone="resnet18", n_obs_steps=steps, n_action_steps=run)
    frames, counts, actions = [make_frame(policy.config) for _ in range(9)], [], []
    buffer = make_frame(policy.config)
    with policy.model.encoder.cameras[0].register_forward_hook(lambda _, x, y: counts.append(len(y))):
        for frame in frames:
            actions.append(
                policy.select_action({key: buffer[key].copy_(frame[key]) for key in buffer}, NOISE)
            )
    assert sum(counts) == encoded
    for tick in range(0, 9, run):
        window = [frames[max(0, past)] for past in range(tick + 1 - steps, tick + 1)]
        batch = {key: torch.stack([frame[key] for frame in window], dim=1) for key in buffer}
        torch.testing.assert_close(actions[tick], policy.predict_action_chunk(batch, NOISE)[:, 0])


def test_no_picture_outlives_its_tick():
    policy = trained_policy((STATE, IMAGE), n_action_steps=3)
    for _ in range(4):
        frame = make_frame(policy.config)
        picture = weakref.ref(frame[IMAGE].untyped_storage())
        policy.select_action(frame)
        del frame
        assert picture() is None
