"""Making room in a trained policy for a new dataset, without losing what it learned."""

import json
import logging
import math
from copy import deepcopy
from dataclasses import replace
from pathlib import Path

import draccus
import numpy as np
import torch
from huggingface_hub import hf_hub_download
from huggingface_hub.constants import CONFIG_NAME
from lerobot.policies.factory import has_peft_adapter_config
from lerobot.processor import (
    NormalizerProcessorStep,
    PolicyProcessorPipeline,
    RenameObservationsProcessorStep,
)
from lerobot.utils.constants import ACTION, OBS_STATE
from torch import Tensor, nn

from ..checks.features import check_same_inputs, check_same_joints
from ..checks.robot import joint_label
from ..configuration_adaflow import AdaFlowConfig, Units
from ..data.recording import Recording
from ..data.roles import Role
from ..files.sources import source_name
from ..host import caller
from ..host.normalising import normalised
from ..legacy.formats import RETIRED, migrate
from ..legacy.networks import model_class
from ..networks import FlowModel
from ..networks.encoder import TASK_DIM
from ..networks.statistics import FIT_SAMPLES, RelativeFrame, Whitener
from ..processing.angles import UnwrapAngles, rotations_of
from ..processing.pipelines import find_step, load_processors
from ..processing.statistics import HABITS, Stats, merged_stats
from ..settings.diffusion import UNET_ONLY
from ..settings.given import adopt, asked_of
from .dataset import TrainingData, distinct
from .preparation import as_learned, measure, note_episodes, take_names, takes_any_inputs

logger = logging.getLogger(__name__)

# LeRobot has chosen the optimiser by now.
_NOT_INHERITED = ("optimizer_lr", "optimizer_betas", "optimizer_weight_decay")
# The weights go with these, so the checkpoint's values replace the defaults.
_OF_THE_WEIGHTS = ["backbone", "mlp_blocks", "use_relative_actions", "vision_backbone", "vision_architecture"]
_OF_THE_WEIGHTS += ["action_lookahead", "trained_episodes", *UNET_ONLY, *RETIRED]
NO_PEFT = (
    "AdaFlow cannot train with PEFT: an adapter saves neither the statistics that training fits, nor the "
    "weights that new tasks and joints change, so it would act differently once loaded. The policy is small, "
    "so fine-tune all of it: leave out the --peft flags."
)


def stored_config(checkpoint: str | Path, revision: str | None) -> AdaFlowConfig | None:
    """None for weights that were saved alone."""
    file = Path(checkpoint, CONFIG_NAME)
    if not file.parent.is_dir():
        file = Path(hf_hub_download(source_name(checkpoint), CONFIG_NAME, revision=revision))
    if not file.is_file():
        return None
    stored = json.loads(file.read_text(encoding="utf-8"))
    if (kind := stored.pop("type", None)) != "adaflow":
        raise ValueError(
            f"{checkpoint} is a {kind} policy. For a diffusion one, use --policy.diffusion_path."
        )
    return draccus.decode(AdaFlowConfig, stored | {"device": "cpu", "use_amp": False})


def inherit(config: AdaFlowConfig, stored: AdaFlowConfig) -> None:
    """The fields that the user left open take the checkpoint's values, which its weights go with."""
    names = asked_of(config).open.difference(_NOT_INHERITED)
    adopt(config, {name: getattr(stored, name) for name in sorted(names)})
    for name in _OF_THE_WEIGHTS if "format_version" in names else ():  # a stored config names them all
        if getattr(config, name) == getattr(AdaFlowConfig, name):
            setattr(config, name, getattr(stored, name))
    if not model_class(stored).sees_forks and config.solver == "fork":
        config.solver = stored.solver
    config.action_names = config.action_names or stored.action_names
    config.input_names = stored.input_names | config.input_names
    config.depth_cameras, config.left_out_tasks = stored.depth_cameras, stored.left_out_tasks
    migrate(config)


def reopen(config: AdaFlowConfig, stored: AdaFlowConfig, data: TrainingData) -> None:
    """Check a dataset against the checkpoint, before its weights load."""
    source = config.pretrained_path
    if config.use_peft and not (source and has_peft_adapter_config(source, config.pretrained_revision)):
        raise ValueError(NO_PEFT)
    inputs = stored.input_features if takes_any_inputs(config, data) else config.input_features
    config.input_features = {key: f for key, f in inputs.items() if key not in config.exclude_inputs}
    features, trained = data.features, stored.output_features | stored.input_features
    for key in (ACTION, *stored.vector_features):
        check_same_joints(key, stored.joint_names(key), math.prod(trained[key].shape), features)
    check_same_inputs(list(config.input_features), config.exclude_inputs + stored.exclude_inputs, features)
    if data.depth_cameras(config) and len({stored.depth_unit, data.depth_unit} - {None}) > 1:
        raise ValueError(
            f"The checkpoint saw depth in {stored.depth_unit}, and this run reads it in {data.depth_unit}. "
            f"Pass --dataset.depth_output_unit={stored.depth_unit}."
        )
    take_names(config, features)

    if caller.is_from_policy_path(config):  # its last stage and its calibration were for the run that made it
        flags = caller.policy_flags(config)
        if "training_stage" not in flags:
            config.training_stage = "joint"
        if "eta" not in flags and config.training_stage == "joint":
            config.eta = None
            if config.solver == "adaptive" and model_class(config).sees_forks:
                config.solver = "fork"


def as_trained(config: AdaFlowConfig, data: TrainingData) -> Recording | None:
    """The dataset's columns as the checkpoint's network sees them."""
    recording, saved = data.read(config), _saved_preprocessor(config)
    note_episodes(config, recording)
    unwrap = saved and find_step(saved, UnwrapAngles)
    return recording and as_learned(config, recording, unwrap.angles if unwrap else {})


def _saved_preprocessor(config: AdaFlowConfig) -> PolicyProcessorPipeline | None:
    on_cpu = {"device_processor": {"device": "cpu"}}
    try:
        return load_processors(config, config.pretrained_path, on_cpu, revision=config.pretrained_revision)[0]
    except FileNotFoundError:  # weights saved alone: the caller brings processors of its own
        return None


def adapt(model: FlowModel, data: TrainingData) -> Recording | None:
    """Fit a loaded model to the dataset. On a resumed run this finds nothing to do."""
    config = model.config
    if config.fps and config.fps != data.meta.fps:
        logger.warning("Fine-tuning moves this policy from %g Hz to %g Hz.", config.fps, data.meta.fps)
    adopt(config, {"fps": float(data.meta.fps)})
    saved = _saved_preprocessor(config)
    if saved is not None and not data.rename_map:
        data = replace(data, rename_map=find_step(saved, RenameObservationsProcessorStep).rename_map)
    recording = data.read(config)
    note_episodes(config, recording)
    _add_tasks(model, data, list(data.tasks(recording)))
    if saved is None:
        return recording and as_learned(config, recording, {})

    unwrap = find_step(saved, UnwrapAngles)
    angles = unwrap.angles if unwrap else {}
    fitted = {key: [own["columns"] for own in rotations_of(entries)] for key, entries in angles.items()}
    is_same = all(fitted.get(key, []) == groups for key, groups in (config.rotations or {}).items())
    if not is_same:
        raise ValueError("Other rotations need a new policy: use --policy.type=adaflow.")
    recording, new = measure(config, data, recording, angles)
    if recording is None or config.training_stage == "variance":
        return recording
    old = find_step(saved, NormalizerProcessorStep).stats
    if Role.DEMONSTRATION not in recording.role:  # corrections do not show how the task begins and ends
        new |= {key: old[key] for key in old.keys() & {HABITS, *config.image_features}}
    stats, outgrown = merged_stats(config, old, new)
    config.units = Units(stats, dataset_stats=deepcopy((data.meta.stats or {}) | data.stats))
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
def _add_tasks(model: FlowModel, data: TrainingData, shown: list[str]) -> None:
    config, encoder = model.config, model.encoder
    known = config.tasks or []
    tasks = known + distinct(shown, beyond=known)
    if config.tasks == [] or config.training_stage == "variance":
        return
    config.left_out_tasks = distinct(config.left_out_tasks + data.left_out_tasks(tasks), beyond=tasks)
    # One task's wording is ignored, and so is another one's that replaces it.
    if tasks == known or (len(known) < 2 and len(shown) < 2):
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
    encoder.task_embedding = embedding
    adopt(config, {"tasks": tasks})


@torch.no_grad()
def _refit_joints(
    model: FlowModel, recording: Recording, stats: Stats, outgrown: dict[str, np.ndarray]
) -> None:
    """Fit these joints' whitening and anchors anew, and start their inputs from no effect."""
    config, encoder, device = model.config, model.encoder, model.velocity_updates.device
    features = config.vector_features | {ACTION: config.network_action}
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
        return normalised(normalizer, key, raw).to(device)

    history = {key: windows(key, config.observation_delta_indices) for key in encoder.vector_keys}
    columns = torch.zeros(sum(len(encoder.columns(key)) for key in encoder.layout), dtype=torch.bool)
    for key in encoder.vector_keys:
        columns[encoder.columns(key)] = masks[key].cpu().repeat(config.n_obs_steps)
    columns = columns.to(device)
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
        actions = windows(ACTION, list(range(config.chunk_size)))
        joints = masks[ACTION] | frame.reading(masks[OBS_STATE])
        fresh = model.make_action_frame().to(device)
        fresh.fit(actions, torch.ones_like(actions[..., 0], dtype=torch.bool), history)
        for name in ("slope", "intercept", "scale"):
            getattr(frame, name)[..., joints] = getattr(fresh, name)[..., joints]
    model.freeze_statistics()  # their sums are in the old units


def _refit_whitening(whitener: Whitener, rows: Tensor, changed: Tensor, noise_std: float) -> None:
    own = Whitener(int(changed.sum())).to(rows.device)
    own.fit(rows[:, changed], noise_std)
    whitener.transform[changed[:, None] | changed] = 0
    whitener.transform[changed[:, None] & changed] = own.transform.flatten()
    whitener.moments.mean[changed] = own.moments.mean
