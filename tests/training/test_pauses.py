from dataclasses import replace

import numpy as np
import pytest
import torch
from builders import ENV, STATE, cached, load, train_flags, train_here, write_episodes
from hypothesis import given
from hypothesis import strategies as st

from lerobot_adaflow.data.recording import Recording
from lerobot_adaflow.training.pauses import PauseTable, pauses_in

pytestmark = pytest.mark.slow

FPS = 30


def script(random, rest=60, hesitation=0, hold=30, tremor=0.002):
    """Rest, travel for 1.5 s with a stop halfway, and hold. The third joint only trembles."""
    share = np.linspace(0, 1, 45)
    share = np.r_[np.zeros(rest), share[:22], np.full(hesitation, share[22]), share[22:], np.ones(hold)]
    return share[:, None] * [1, -0.5, 0] + random.normal(0, tremor, (len(share), 3))


def recording(actions, **inputs):
    episode = np.concatenate([np.full(len(own), number) for number, own in enumerate(actions)])
    columns = {"action": np.concatenate(actions)} | {key: np.concatenate(own) for key, own in inputs.items()}
    return Recording(columns, np.arange(len(episode)), episode, episode, FPS, True)


def test_a_base_that_drives_at_a_steady_speed_does_not_pause():
    keys = [np.repeat([0, 0.1, 0], [30, 60, 30])[:, None]] * 4
    driven = replace(recording(keys, **{STATE: keys}), is_speed=np.array([True]))
    paused = pauses_in(driven).ticks_left.reshape(4, -1) > 0
    assert paused[:, :20].all() and not paused[:, 28:90].any()


@given(
    seed=st.integers(0, 99),
    tremor=st.sampled_from([0, 0.002, 0.005]),
    units=st.sampled_from([(1, 1, 1), (57, 1, 100), (0.01, 2000, 1)]),
    encoder_step=st.sampled_from([1e-9, 0.003]),
)
def test_pauses_are_found_through_tremor_and_in_any_units(seed, tremor, units, encoder_step):
    random = np.random.default_rng(seed)
    episodes = [
        (script(random, 60, 24, 30, tremor) / encoder_step).round() * encoder_step * units for _ in range(8)
    ]
    pauses = pauses_in(recording(episodes))
    paused, weight = (values.reshape(8, -1) for values in (pauses.ticks_left > 0, pauses.weight))
    assert paused[:, np.r_[:50, 86:98, 135:159]].mean() > 0.97
    assert not paused[:, np.r_[61:78, 108:126]].any()
    assert (weight[:, :50].sum(axis=1) < weight[:, 50:61].sum(axis=1)).all()


def test_steady_motion_is_no_pause_even_under_a_constant_command():
    speed = [np.ones((90, 1))] * 3
    assert not pauses_in(recording(speed, **{STATE: [own.cumsum(axis=0) for own in speed]})).ticks_left.any()


def test_a_wait_teaches_only_to_stay_and_its_cue_to_set_off_at_once():
    actions = script(np.random.default_rng(0), hesitation=24, tremor=0)
    light = (np.arange(len(actions)) >= 60)[:, None].astype(float)
    table = PauseTable(recording([actions], **{STATE: [actions], ENV: [light]}))
    index = torch.tensor([59, 60, 72])
    windows = torch.tensor(actions).float().unfold(0, 16, 1).transpose(1, 2)[index]
    chunks, steps, weight, _ = table.apply(index, windows, torch.ones(3, 16, dtype=torch.bool))
    assert not chunks[0].any() and chunks[1, 2, 0] > 0 and weight[0] < 0.1 * weight[1]
    assert steps[2, 0] == 1 and steps[2, -1] < 0.1  # it runs into the hesitation


def test_an_input_that_twitches_once_the_arm_has_started_is_no_cue():
    random = np.random.default_rng(0)
    actions = [script(random) for _ in range(8)]
    twitch = 0.002 * (np.arange(len(actions[0])) == 62)[:, None]
    weight = pauses_in(recording(actions, **{STATE: actions, ENV: [twitch] * 8})).weight.reshape(8, -1)
    assert (weight[:, 57:61] > 0.5).all()  # frames that are still at rest teach setting off


def closed_loop(loaded, light_tick, ticks):
    """(ticks, 8) positions of the first joint, under an ideal servo."""
    state, path = 0.002 * torch.randn(8, 3), []
    for tick in range(ticks):
        light = torch.full((8, 1), float(tick >= light_tick))
        state = loaded.postprocessor(
            loaded.policy.select_action(loaded.preprocessor({STATE: state, ENV: light}))
        )
        path.append(state[:, 0])
    return torch.stack(path)


def train_on(folder, light_is_the_cue, *flags):
    random, episodes = np.random.default_rng(0), []
    for rest in random.integers(20, 90, 20):
        actions = script(random, rest, hesitation=random.integers(6, 24))
        light = np.arange(len(actions)) >= (rest - 3 if light_is_the_cue else 0)
        episodes.append({STATE: np.r_[actions[:1], actions[:-1]], ENV: light[:, None], "action": actions})
    root = cached(write_episodes(folder / "data", episodes, None, FPS))
    return load(
        train_here(
            "--policy.type=adaflow", *train_flags(root, folder / "run", 700), "--batch_size=64", *flags
        )
    )


def test_the_bare_command_sets_off_after_idle_starts_and_holds_at_the_end(tmp_path, said):
    path = closed_loop(train_on(tmp_path, light_is_the_cue=False), light_tick=0, ticks=150)
    assert (path[20] > 0.1).all() and (path[100:] - 1).abs().max() < 0.1
    assert any("frames for pauses" in note for note in said.notes) and said.warnings == []


def test_with_the_flag_off_it_copies_the_idle_start(tmp_path):
    loaded = train_on(tmp_path, False, "--policy.skip_pauses=false")
    loaded.policy.config.fork_threshold = float("inf")
    assert closed_loop(loaded, light_tick=0, ticks=20)[-1].median() < 0.05


def test_it_waits_for_the_light_longer_than_any_demonstration_did(tmp_path):
    path = closed_loop(train_on(tmp_path, light_is_the_cue=True), light_tick=600, ticks=710)
    assert path[:600].abs().max() < 0.05 and path[-1].tolist() == pytest.approx([1] * 8, abs=0.1)
