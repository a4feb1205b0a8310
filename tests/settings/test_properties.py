"""What holds for any dataset and any choice of flags, on seeded draws of both."""

import draccus
from hypothesis import given, settings
from hypothesis import strategies as st

from lerobot_adaflow import AdaFlowConfig
from lerobot_adaflow.settings.facts import Facts
from lerobot_adaflow.settings.given import adopt, asked_of
from lerobot_adaflow.settings.limits import check_limits
from lerobot_adaflow.settings.rules import derive

# No two of these contradict each other, so the rules must make room for any of them.
FLAGS = {
    "action_lookahead": [0, 1, 3],
    "n_obs_steps": [1, 3],
    "backbone": ["unet"],
    "vision_backbone": ["compact", "resnet18", "timm/resnet50.a1_in1k"],
    "pretrained_backbone_weights": [None],
    "optimizer_lr": [1e-3],
    "dropout": [0.0, 0.1],
    "observation_noise": [0.0, 0.2],
    "eta": [1.5],
}
# At most one of each of these.
LENGTHS = [{}, *({name: size} for name in ("chunk_size", "n_action_steps") for size in (4, 16, 50))]
SIZES = [{}, {"max_image_size": 64}, {"max_image_size": None}]


@st.composite
def any_flags(draw):
    optional = {name: st.sampled_from(values) for name, values in FLAGS.items()}
    flags = draw(st.fixed_dictionaries({}, optional=optional))
    return flags | draw(st.sampled_from(LENGTHS)) | draw(st.sampled_from(SIZES))


@st.composite
def any_facts(draw):
    episodes = draw(st.sampled_from([1, 50, 150, 400]))
    shapes = draw(st.lists(st.sampled_from([(3, 96, 96), (3, 480, 640)]), max_size=2))
    return Facts(
        fps=draw(st.sampled_from([1, 10, 30, 50, 500])),
        frames=episodes * draw(st.sampled_from([3, 100, 5000])),
        episodes=episodes,
        joints=draw(st.sampled_from([2, 14])),
        inputs=draw(st.sampled_from([2, 6, 60])),
        cameras={f"observation.images.{number}": shape for number, shape in enumerate(shapes)},
        tasks={"a task": episodes},
        has_targets=draw(st.booleans()),
        has_wrist_camera=draw(st.booleans()),
        batch_size=draw(st.sampled_from([1, 8, 128])),
        updates=draw(st.sampled_from([0, 6000, 100_000])),
    )


def settled(flags, facts):
    config = AdaFlowConfig(device="cpu", **flags)
    adopt(config, derive(facts, asked_of(config)))
    return config


@settings(max_examples=150)
@given(any_flags(), any_facts())
def test_the_users_values_stay_and_the_rest_are_within_their_limits(flags, facts):
    config = settled(flags, facts)
    assert {name: getattr(config, name) for name in flags} == flags
    check_limits(config)


@settings(max_examples=150)
@given(any_flags(), any_facts())
def test_the_windows_asked_for_before_the_facts_are_enough(flags, facts):
    before, config = AdaFlowConfig(device="cpu", **flags), settled(flags, facts)
    assert len(before.action_delta_indices) >= config.chunk_size
    if facts.cameras:
        assert (before.image_observation_delta_indices is None) == config.sees_earlier_pictures


@settings(max_examples=50)
@given(any_flags(), any_facts(), any_facts())
def test_a_stored_config_settles_on_other_data_as_its_flags_do(flags, facts, other):
    stored = draccus.decode(AdaFlowConfig, draccus.encode(settled(flags, facts)))
    fresh = AdaFlowConfig(device="cpu", **flags)
    assert derive(other, asked_of(stored)) == derive(other, asked_of(fresh))
