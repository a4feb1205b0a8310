"""From a batch to its loss: pauses, statistics and augmentation, around the objective."""

from typing import Any, NamedTuple

import torch
from lerobot.utils.constants import ACTION
from torch import Tensor

from ..checks.batch import action_targets, observation_history, read_if_finite
from ..data.recording import Recording
from ..networks import FlowModel
from ..networks.ending import ending_loss, telling_rows
from ..networks.stored import maker_key
from .augmentation import augment
from .batch_norm import AveragedStatistics
from .corrections import Corrections
from .extrapolation import Draws, extrapolate, pairing
from .foresight import FutureTable
from .frame_table import FrameTable
from .losses import flow_losses
from .pauses import PauseTable
from .preparation import pause_table
from .progress import progress_loss, progress_table
from .repairs import RepairTable

# Adam ignores a loss's scale. A small one keeps the logged total close to the velocity loss, and the
# heads' gradients out of the norm if the user turns clipping on.
_SIDE_LOSS_WEIGHT = 1e-3


class Lookups(NamedTuple):
    """What the dataset tells of a sample, by its `index`."""

    pauses: PauseTable | None = None
    futures: FutureTable | None = None
    progress: FrameTable | None = None
    repairs: RepairTable | None = None
    corrections: Corrections | None = None


def look_up(model: FlowModel, recording: Recording | None) -> Lookups:
    config, pauses = model.config, pause_table(model.config, recording)
    if recording is None:
        return Lookups()
    futures = FutureTable(recording, config.chunk_size) if model.encoder.foresight is not None else None
    corrections = Corrections(recording, model) if model.parallax is not None else None
    return Lookups(pauses, futures, progress_table(recording), RepairTable(recording, config), corrections)


def batch_loss(
    model: FlowModel, batch: dict[str, Any], lookups: Lookups, averaged: AveragedStatistics
) -> tuple[Tensor, dict[str, float]]:
    """The (B,) loss, and numbers to log."""
    config, stage = model.config, model.config.training_stage
    if stage == "variance" and not model.host.read(model.velocity_updates):
        raise ValueError(
            "training_stage=variance trains the head of a trained policy. Pass --policy.path=<a "
            "checkpoint of the velocity stage>, or use training_stage=joint."
        )
    _require_own_features(model, batch)
    pauses, futures, progress, repairs, corrections = lookups if "index" in batch else Lookups()
    batch, is_sound = repairs.apply(batch) if repairs else (batch, 1.0)
    history = observation_history(batch, config, config.n_obs_steps)
    actions, valid = action_targets(batch, model.chunk_shape)
    inputs = history | {ACTION: actions}
    weight, is_paused = is_sound, None
    if pauses is not None:
        actions, valid, weight, is_paused = pauses.apply(batch["index"], actions, valid)
        weight = weight * is_sound
    augments = model.training and stage != "variance"
    if augments:
        _fit_statistics(model, inputs, actions, valid > 0)
        averaged.keep_frames(history)
        history, actions = augment(model, history, actions, is_paused)

    sight, logged = model.encoder.look(history), {}
    keypoints = sight.keypoints
    seen = model.encoder(history, keypoints)
    # Each observation is encoded once, however many points on its flow are drawn.
    valid = torch.cat([valid] * config.noise_draws)
    if augments and corrections is not None:
        cond, chunk, logged["parallax_loss"] = corrections.make_up(
            model, batch["index"], history, keypoints, actions
        )
    else:
        plans = model.action_frame.to_flow(actions, history)
        cond, chunk = (torch.cat([rows] * config.noise_draws) for rows in (seen, plans))
    if augments and config.extrapolation:
        state, may_pair = pairing(history, model.encoder.vector_keys, batch.get("episode_index"), is_sound)
        cond, chunk, valid = extrapolate(Draws(cond, chunk, valid), state, may_pair, config.extrapolation)
    if config.rtc_training_max_delay:
        delay = torch.randint(config.rtc_training_max_delay + 1, (len(seen),), device=cond.device)
        cond = model.encoder.with_prefix(cond, chunk, delay.repeat(config.noise_draws))
    if model.training:
        _count_update(model)

    draws = flow_losses(model, cond, chunk, valid)
    velocity, variance, sigma = (weight * values.view(config.noise_draws, -1).mean(dim=0) for values in draws)

    loss, logged = velocity, {"velocity_loss": velocity} | logged
    if stage != "velocity":
        loss = variance if stage == "variance" else velocity + _SIDE_LOSS_WEIGHT * variance
        logged |= {"variance_loss": variance, "sigma": sigma}
    if futures is not None and stage != "variance":
        logged["foresight_loss"] = futures.loss(batch["index"], model.encoder.foresee(history, keypoints))
        loss = loss + weight * logged["foresight_loss"]
    if progress is not None and model.progress_head is not None and augments:
        model.progress_head.has_trained.fill_(True)
        shares = progress.at(batch["index"], loss.device)
        logged["progress_loss"] = progress_loss(model.progress(history, seen), shares)
        loss = loss + _SIDE_LOSS_WEIGHT * is_sound * logged["progress_loss"]
        if model.encoder.endings:
            rows = telling_rows(shares)
            logged["ending_loss"] = ending_loss(model.encoder.read_endings(sight, rows), shares[rows])
    loss = loss + _SIDE_LOSS_WEIGHT * (logged.get("parallax_loss", 0) + logged.get("ending_loss", 0))
    numbers = read_if_finite(inputs, *(value.mean() for value in logged.values()))
    return loss, dict(zip(logged, numbers, strict=True))


def _require_own_features(model: FlowModel, batch: dict[str, Any]) -> None:
    for key in model.encoder.camera_keys:
        if key not in batch and maker_key(key) in batch:
            camera = model.encoder.frozen().get(key)
            if camera is None or camera.fingerprint() != int(batch[maker_key(key)][0]):
                raise ValueError(
                    f"This dataset's features of '{key}' were made with other weights, or at another picture "
                    "size, than this policy's. Train on the dataset that has the pictures."
                )


def _fit_statistics(model: FlowModel, inputs: dict[str, Tensor], actions: Tensor, valid: Tensor) -> None:
    if model.is_fitted:
        return
    read_if_finite(inputs)  # a NaN would stay in the statistics for good
    model.encoder.fit(inputs, model.config.observation_noise)
    model.action_frame.fit(actions, valid, inputs)
    if model.motion_size is not None:
        model.motion_size.fit(model.action_frame.to_flow(actions, inputs))


def _count_update(model: FlowModel) -> None:
    host, stage = model.host, model.config.training_stage
    host.write(model.velocity_updates, host.read(model.velocity_updates) + (stage != "variance"))
    host.write(model.variance_updates, 0 if stage == "velocity" else host.read(model.variance_updates) + 1)
