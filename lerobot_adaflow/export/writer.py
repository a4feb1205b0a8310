"""Writing a policy as ONNX, and checking the result against torch."""

import inspect
import json
import re
from copy import deepcopy
from pathlib import Path
from typing import Any

import numpy as np
import torch
from lerobot.processor import PolicyProcessorPipeline
from lerobot.utils.constants import ACTION, OBS_STATE

from ..checks import robot, senses
from ..flow.steps import ForkRule, noise_memory
from ..host.normalising import unnormalised
from ..networks.encoder import TASK
from ..processing.angles import cut_open, for_network, joints_of
from ..processing.normalizer import robot_facts
from ..runtime.engine import in_torch
from ..runtime.products import TRANSLATIONS, use_products
from ..supervision import finish, grip, habits, paths, supervisor
from . import adaflow_onnx
from .graph import NOISE, OUTPUTS, ForRobot, WholePolicy

TOLERANCE = 1e-4
# Rounding moves an int8 export, and can tip a step. This bound only catches a broken one.
_INT8_TOLERANCE = 0.1
_CHECKS = 16
_SHARED_MODULES = (robot, senses, habits, grip, paths, finish, supervisor)
_ANY = torch.export.Dim.DYNAMIC


@torch.no_grad()
def export_policy(
    policy: Any,
    preprocessor: PolicyProcessorPipeline,
    postprocessor: PolicyProcessorPipeline,
    folder: Path,
    int8: bool,
) -> WholePolicy:
    """Write the model, its settings and the runner into `folder`."""
    config = policy.config
    model = deepcopy(policy.model)
    if not use_products(model.backbone, int8) and int8:
        raise ValueError("An int8 export needs a U-Net with large layers. Export this policy in fp32.")
    whole = WholePolicy(model, preprocessor, postprocessor, model.step_rule()).eval()
    inputs = whole.example_inputs()
    any_size = {key: {1: _ANY, 2: _ANY} for key in config.image_features if config.resize_shape}
    # Traced at a size that needs resizing, or the graph would leave the resize out.
    inputs |= {key: inputs[key].repeat(1, 2, 3, 1) for key in any_size}
    _write_graph(
        whole,
        folder / adaflow_onnx.MODEL,
        kwargs={"inputs": inputs},
        input_names=list(inputs),
        output_names=list(OUTPUTS),
        dynamic_shapes={"inputs": {key: any_size.get(key) for key in inputs}} if any_size else None,
    )
    if angles := whole.angles.get(ACTION):
        # The runner works on the plan first: the mean of an angle's two ends, or of q and -q, is elsewhere.
        row = {"unbounded": torch.randn(model.chunk_shape[1])}
        _write_graph(
            ForRobot(angles).eval(),
            folder / adaflow_onnx.COMMANDS,
            kwargs=row,
            input_names=list(row),
            output_names=["action"],
        )
    names = (
        "n_obs_steps",
        "n_action_steps",
        "action_lookahead",
        "temporal_ensemble_coeff",
        "action_names",
        "max_retries",
    )
    settings = {"format_version": adaflow_onnx.FORMAT_VERSION} | {
        name: getattr(config, name) for name in names
    }
    settings["tasks"] = config.tasks if config.is_multi_task else None
    settings |= robot_facts(config, whole.normalizer.stats or {})
    settings["action_limits"] = whole.bound and whole.bound.limits
    settings["has_commands_model"] = bool(angles)
    settings["state_angles"] = joints_of(whole.angles.get(OBS_STATE, []))
    settings["input_names"] = {
        key: names for key in config.vector_features if (names := config.joint_names(key))
    }
    is_fork = isinstance(whole.rule, ForkRule)
    settings["noise_memory"] = noise_memory(config.n_action_steps, config.chunk_size) if is_fork else 0
    settings["resizes"] = config.resize_shape is not None
    (folder / adaflow_onnx.SETTINGS).write_text(json.dumps(settings, indent=1))
    (folder / "adaflow_onnx.py").write_text(_standalone_runner(), encoding="utf-8")
    return whole


def _write_graph(module: torch.nn.Module, file: Path, **options: Any) -> None:
    program = torch.onnx.export(
        module, (), dynamo=True, custom_translation_table=TRANSLATIONS, verbose=False, **options
    )
    assert program is not None
    for node in program.model.graph.all_nodes():
        node.metadata_props.clear()  # megabytes of stack traces, with the user's paths in them
    program.save(file, external_data=True)


def _standalone_runner() -> str:
    """The runner's source, with the modules that it shares with torch in place of their imports."""
    own_import = re.compile(r"^from \.\S* import (\([^)]*\)|.*)\n", re.M)
    first, rest = own_import.split(inspect.getsource(adaflow_onnx), maxsplit=1)[::2]
    shared = "".join(inspect.getsource(module).split('"""', 2)[2] for module in _SHARED_MODULES)
    return own_import.sub("", first + shared + rest)


def check_parity(
    policy: Any, preprocessor: PolicyProcessorPipeline, whole: WholePolicy, folder: Path, int8: bool
) -> tuple[float, list[int]]:
    """The largest difference from the torch policy in normalised units, and the NFE of each trial."""
    session = adaflow_onnx.OnnxPolicy(folder).session
    torch.manual_seed(0)
    errors, counts = [], []
    for trial in range(_CHECKS):
        inputs = whole.example_inputs()
        if policy.config.resize_shape and trial % 2:  # a robot's frames are larger than a resized cache's
            for key in policy.config.image_features:
                inputs[key] = inputs[key].repeat(1, 3, 2, 1)[:, 1:, 1:]
        batch = whole.as_lerobot_batch(inputs)
        if TASK in inputs:
            batch[TASK] = [policy.config.tasks[inputs[TASK]]]
        # As in a dataset: random states draw no warning.
        batch[ACTION] = torch.zeros(1, 1, *policy.config.action_feature.shape)
        with in_torch(policy.model):
            policy.predict_action_chunk(preprocessor(batch), inputs[NOISE].unsqueeze(0))
        actions, nfe, _, unbounded, progress, looks_done = session.run(
            None, {key: value.numpy() for key, value in inputs.items()}
        )
        expected = policy.last_sample
        apart = _distance(whole, expected.actions[0], *map(torch.from_numpy, (actions, unbounded)))
        misjudged = abs(policy.progress.nan_to_num(-1).item() - np.nan_to_num(progress, nan=-1))
        errors.append(max(apart, misjudged, float(looks_done != policy.looks_done(0))))
        counts.append(int(nfe))
        same_steps = nfe == expected.nfe.item()
        if int8 and not same_steps:
            errors.pop()
        elif not (same_steps and errors[-1] <= (_INT8_TOLERANCE if int8 else TOLERANCE)):
            raise ValueError(
                f"The export differs from torch by {errors[-1]:.1e}, with NFE {nfe} against "
                f"{expected.nfe.item()}, so nothing was written. "
                + ("Export it in fp32." if int8 else "Upgrade onnxscript and onnxruntime.")
            )
    if len(errors) < _CHECKS / 2:
        raise ValueError(
            "In int8 the solver mostly takes other steps, so nothing was written. Export it in fp32."
        )
    return max(errors), counts


def _distance(
    whole: WholePolicy, expected: torch.Tensor, actions: torch.Tensor, unbounded: torch.Tensor
) -> float:
    """In normalised units, of the plan and of the commands that the graph makes of it."""
    # Compared as raw actions, or rounding would be blown up by a still joint's tiny unit.
    raw, zero, one = (
        unnormalised(whole.unnormalizer, ACTION, own)
        for own in (expected, torch.zeros_like(expected), torch.ones_like(expected))
    )
    unit = (one - zero).clamp(min=1e-2 * raw.abs() + 1e-12)
    angles = whole.angles.get(ACTION, [])
    unit[:, whole.model.config.rotation_columns(ACTION)] = 1
    # In the network's columns, where the two ends of an angle, and q and -q, are the same.
    apart = for_network(actions, angles) - for_network(whole.commands(unbounded), angles)
    apart = cut_open(apart, [angle | {"low": -angle["turn"] / 2} for angle in joints_of(angles)], "low")
    return float((torch.maximum((unbounded - raw).abs(), apart.abs()) / unit).max())
