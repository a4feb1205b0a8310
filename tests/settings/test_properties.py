"""What holds for any dataset and any choice of flags, on seeded draws of both."""

import random

import draccus
import pytest

from lerobot_adaflow import AdaFlowConfig
from lerobot_adaflow.settings.derived import derive
from lerobot_adaflow.settings.facts import Facts, Run
from lerobot_adaflow.settings.given import adopt, asked_of
from lerobot_adaflow.settings.limits import check_limits

# No two of these contradict each other, so the rules must make room for any of them.
FLAGS = {
    "action_lookahead": [0, 1, 3],
    "n_obs_steps": [1, 3],
    "backbone": ["unet"],
    "vision_backbone": ["compact", "resnet18", "timm/resnet50.a1_in1k"],
    "use_image_history": [True, False],
    "pretrained_backbone_weights": [None],
    "optimizer_lr": [1e-3],
    "dropout": [0.0, 0.1],
    "observation_noise": [0.0, 0.2],
    "target_nfe": [1.5],
}
# At most one of each of these.
LENGTHS = [{}, *({name: size} for name in ("chunk_size", "n_action_steps") for size in (4, 16, 50))]
SIZES = [{}, *({name: size} for name in ("min_image_size", "max_image_size") for size in (64, 224))]
RUNS = [None, Run(8, 100_000), Run(128, 6000), Run(32, 10), Run(128, 500_000)]


def draw_flags(rng):
    flags = {name: rng.choice(values) for name, values in FLAGS.items() if rng.random() < 0.3}
    return flags | rng.choice(LENGTHS) | rng.choice(SIZES)


def draw_facts(rng):
    episodes, shapes = (
        rng.choice([1, 50, 150, 400]),
        rng.choices([(3, 96, 96), (3, 480, 640)], k=rng.randrange(3)),
    )
    return Facts(
        fps=rng.choice([1, 10, 30, 50, 500]),
        frames=episodes * rng.choice([3, 100, 5000]),
        episodes=episodes,
        joints=rng.choice([2, 14]),
        inputs=rng.choice([2, 6, 60]),
        cameras={f"observation.images.{number}": shape for number, shape in enumerate(shapes)},
        tasks={"a task": episodes},
        is_cache=rng.random() < 0.3,
        run=rng.choice(RUNS),
    )


def settled(flags, facts):
    config = AdaFlowConfig(device="cpu", **flags)
    adopt(config, derive(facts, asked_of(config)))
    return config


@pytest.fixture(scope="module")
def cases():
    rng = random.Random(0)
    drawn = [(draw_flags(rng), draw_facts(rng)) for _ in range(150)]
    return [(flags, facts, settled(flags, facts)) for flags, facts in drawn]


def test_the_users_values_stay_and_the_rest_are_within_their_limits(cases):
    for flags, _, config in cases:
        assert {name: getattr(config, name) for name in flags} == flags
        check_limits(config)


def test_the_windows_asked_for_before_the_facts_are_enough(cases):
    for flags, facts, config in cases:
        before = AdaFlowConfig(device="cpu", **flags)
        assert len(before.action_delta_indices) >= config.chunk_size, flags
        if facts.cameras:
            assert (before.image_observation_delta_indices is None) == config.use_image_history, flags


def test_no_frame_is_shrunk_only_to_be_enlarged(cases):
    for flags, facts, config in cases:
        if facts.cameras and config.vision_backbone.startswith("timm/"):
            assert (config.min_image_size or 0) <= config.max_image_size, flags


def test_a_stored_config_settles_on_other_data_as_its_flags_do(cases):
    rng = random.Random(1)
    for flags, _, config in cases[:50]:
        stored, other = draccus.decode(AdaFlowConfig, draccus.encode(config)), draw_facts(rng)
        fresh = AdaFlowConfig(device="cpu", **flags)
        assert derive(other, asked_of(stored)) == derive(other, asked_of(fresh)), flags
