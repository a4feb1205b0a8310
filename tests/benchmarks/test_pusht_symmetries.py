import numpy as np
from builders import ENV, IMAGE, STATE

from benchmarks.pusht_symmetries import in_a_mirror, with_symmetries

T = np.array([-60, 60, 60 + 30j, -60 + 30j, -15 + 30j, 15 + 30j, 15 + 120j, -15 + 120j])


def test_each_episode_and_its_mirror_image_end_on_one_pose_and_keep_their_shape():
    random = np.random.default_rng(0)

    def episode():
        block = T * np.exp(0.1j * random.normal(size=(5, 1))) + random.normal(250, 5, (5, 1))
        return {
            ENV: block.view("f8"),
            STATE: random.normal(250, 50, (5, 2)),
            "action": random.normal(250, 50, (5, 2)),
        }

    def in_the_blocks_frame(own):
        block = own[ENV].view("c16")
        middle, along = block[:, :2].mean(axis=1, keepdims=True), block[:, 1:2] - block[:, :1]
        return (np.c_[own[STATE].view("c16"), own["action"].view("c16")] - middle) / along

    recorded = [episode() for _ in range(3)]
    made = with_symmetries(recorded)
    for moved, mirrored, original in zip(made[:3], made[3:], recorded, strict=True):
        np.testing.assert_allclose([moved[ENV][-1], mirrored[ENV][-1]], [made[0][ENV][-1]] * 2, atol=1e-6)
        np.testing.assert_allclose(in_the_blocks_frame(moved), in_the_blocks_frame(original))
        np.testing.assert_allclose(in_the_blocks_frame(mirrored), -in_the_blocks_frame(original).conj())


def test_a_mirrored_picture_shows_the_pusher_where_the_mirrored_state_is():
    picture, place = np.zeros((1, 512, 512, 3), "u1"), np.array([[100.5, 30.5]])
    picture[0, 30, 100] = 255
    mirrored = in_a_mirror({IMAGE: picture, STATE: place, "action": place})
    x, y = mirrored[STATE][0].astype(int)
    assert (x, y) == (481, 411) and mirrored[IMAGE][0, y, x].all()
