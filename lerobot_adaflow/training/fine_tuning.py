"""Making room in a trained policy for a new dataset, without losing what it learned."""

import logging
import math
from typing import Any

import numpy as np
import torch
from lerobot.processor import NormalizerProcessorStep, RenameObservationsProcessorStep
from lerobot.processor.rename_processor import rename_stats
from lerobot.utils.constants import ACTION, OBS_STATE
from torch import Tensor, nn

from ..checks.robot import check_rate, joint_label
from ..configuration_adaflow import AdaFlowConfig, Units
from ..data.recording import Recording
from ..networks import FlowModel
from ..networks.encoder import TASK_DIM
from ..networks.statistics import FIT_SAMPLES, RelativeFrame, Whitener
from ..processing.angles import UnwrapAngles
from ..processing.pipelines import find_step, load_processors
from ..processing.statistics import Stats, merged_stats
from ..settings import command_line
from .preparation import measure, read_checked, with_new_tasks

logger = logging.getLogger(__name__)


def reopen(config: AdaFlowConfig) -> None:
    """A checkpoint's last stage and its calibration were for the run that made it, not for this one."""
    flags = command_line.fine_tuning_flags()
    if flags is None:
        return
    if "training_stage" not in flags:
        config.training_stage = "joint"
    if "eta" not in flags and config.training_stage == "joint":
        config.eta = None


def adapt(model: FlowModel, meta: Any) -> Recording | None:
    """Fit a loaded model to the dataset of `meta`. On a resumed run this finds nothing to do."""
    config = model.config
    check_rate(config.fps, meta.fps, "this dataset", "Fine-tuning moves it to the dataset's rate.")
    config.fps = float(meta.fps)
    _add_tasks(model, meta)
    try:
        saved, _ = load_processors(
            config,
            config.pretrained_path,
            {"device_processor": {"device": "cpu"}},
            revision=config.pretrained_revision,
        )
    except FileNotFoundError:  # weights saved alone: the caller brings processors of its own
        return read_checked(config, meta)

    rename_map = command_line.rename_map() or find_step(saved, RenameObservationsProcessorStep).rename_map
    unwrap = find_step(saved, UnwrapAngles)
    if config.angle_joints and unwrap is None:
        raise ValueError(
            "angle_joints changes what a policy sees, so it needs a new one: use --policy.type=adaflow."
        )
    recording, new = measure(config, meta, read_checked(config, meta, rename_map), unwrap and unwrap.angles)
    if recording is None or config.training_stage == "variance":
        return recording
    new = rename_stats(meta.stats or {}, rename_map) | {key: new[key] for key in recording.columns}
    stats, outgrown = merged_stats(config, find_step(saved, NormalizerProcessorStep).stats, new)
    config.units = Units(stats)
    joints = [
        f"{joint_label(config.joint_names(key), number)} of '{key}'"
        for key, mask in outgrown.items()
        for number in np.flatnonzero(mask).tolist()
    ]
    if joints:
        logger.info(
            "These move far more than in the checkpoint's data, and get new statistics: %s.",
            ", ".join(joints),
        )
        _refit_joints(model, recording, stats, outgrown)
    return recording


@torch.no_grad()
def _add_tasks(model: FlowModel, meta: Any) -> None:
    config, encoder = model.config, model.encoder
    known = config.tasks or []
    tasks = with_new_tasks(known, meta)
    # One task's wording is ignored, and so is another one's that replaces it.
    is_ignored = config.tasks == [] or (len(known) < 2 and len(with_new_tasks([], meta)) < 2)
    if is_ignored or tasks == known or config.training_stage == "variance":
        return
    logger.info("New tasks: %s", tasks[len(known) :])
    embedding = nn.Embedding(len(tasks), TASK_DIM, device=model.velocity_updates.device)
    if encoder.task_embedding is not None:
        embedding.weight[: len(known)] = encoder.task_embedding.weight
    else:  # the new inputs start with no effect
        for layer, start in model.backbone.cond_layers():
            before, after = layer.weight.tensor_split([start + encoder.task_column], dim=1)
            layer.weight = nn.Parameter(
                torch.cat([before, before.new_zeros(len(before), TASK_DIM), after], dim=1)
            )
            layer.in_features += TASK_DIM
        encoder.output_dim += TASK_DIM
    encoder.task_embedding, config.tasks = embedding, tasks


@torch.no_grad()
def _refit_joints(
    model: FlowModel, recording: Recording, stats: Stats, outgrown: dict[str, np.ndarray]
) -> None:
    """Fit these joints' whitening and anchors anew, and start their inputs from no effect."""
    config, encoder, device = model.config, model.encoder, model.velocity_updates.device
    features = config.vector_features | config.output_features
    masks = {
        key: torch.as_tensor(
            outgrown.get(key, np.zeros(math.prod(feature.shape), bool)), device=device
        ).flatten()
        for key, feature in features.items()
    }
    normalizer = NormalizerProcessorStep(features, config.normalization_mapping, stats)
    rows = np.linspace(0, len(recording.index) - 1, FIT_SAMPLES).astype(int)

    def windows(key: str, deltas: list[int]) -> Tensor:
        raw = torch.from_numpy(recording.columns[key][recording.windows(rows, deltas)])
        return normalizer._apply_transform(raw, key, features[key].type).to(device)

    history = {key: windows(key, config.observation_delta_indices) for key in encoder.vector_keys}
    camera = torch.zeros(2 * config.spatial_softmax_num_keypoints, dtype=torch.bool, device=device)
    columns = torch.cat([masks.get(key, camera) for key in encoder.layout]).repeat(config.n_obs_steps)
    if encoder.whitener is not None:
        changed = torch.cat([masks[key].repeat(config.n_obs_steps) for key in encoder.vector_keys])
        columns = torch.cat([columns, changed])
        if changed.any():
            _refit_whitening(
                encoder.whitener, encoder.stacked_vectors(history), changed, config.observation_noise
            )
    for layer, start in model.backbone.cond_layers():
        layer.weight[:, start + columns.nonzero().flatten()] = 0

    if isinstance(frame := model.action_frame, RelativeFrame):
        actions, joints = windows(ACTION, config.action_delta_indices), masks[ACTION] | masks[OBS_STATE]
        fresh = RelativeFrame(config.relative_joints, frame.bends is not None).to(device)
        fresh.fit(actions, torch.ones_like(actions[..., 0], dtype=torch.bool), history)
        for name in ("slope", "intercept", "scale"):
            getattr(frame, name)[joints] = getattr(fresh, name)[joints]
    model.freeze_statistics()  # their sums are in the old units


def _refit_whitening(whitener: Whitener, rows: Tensor, changed: Tensor, noise_std: float) -> None:
    own = Whitener(int(changed.sum())).to(rows.device)
    own.fit(rows[:, changed], noise_std)
    whitener.transform[changed[:, None] | changed] = 0
    whitener.transform[changed[:, None] & changed] = own.transform.flatten()
    whitener.moments.mean[changed] = own.moments.mean
