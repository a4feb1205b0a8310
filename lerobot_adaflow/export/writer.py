"""Writing a policy as ONNX, and checking the result against torch."""

import json
import shutil
from copy import deepcopy
from pathlib import Path
from typing import Any

import torch
from lerobot.processor import PolicyProcessorPipeline

try:
    import onnxruntime  # noqa: F401
    import onnxscript  # noqa: F401
except ModuleNotFoundError as error:
    raise ModuleNotFoundError("Export needs ONNX: pip install onnx onnxscript onnxruntime") from error

from ..networks.encoder import TASK
from . import adaflow_onnx
from .graph import NOISE, OUTPUTS, WholePolicy
from .products import TRANSLATIONS, use_products

TOLERANCE = 1e-4
# Rounding moves an int8 export, and can tip a step. This bound only catches a broken one.
_INT8_TOLERANCE = 0.1
_CHECKS = 16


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
    use_products(model, int8)
    whole = WholePolicy(model, preprocessor, postprocessor, policy._eta()).eval()
    inputs = whole.example_inputs()
    program = torch.onnx.export(
        whole,
        (),
        kwargs={"inputs": inputs},
        input_names=list(inputs),
        output_names=list(OUTPUTS),
        dynamo=True,
        custom_translation_table=TRANSLATIONS,
        verbose=False,
    )
    assert program is not None
    for node in program.model.graph.all_nodes():
        node.metadata_props.clear()  # megabytes of stack traces, with the user's paths in them
    program.save(folder / adaflow_onnx.MODEL, external_data=True)
    names = ("n_obs_steps", "n_action_steps", "action_lookahead", "temporal_ensemble_coeff", "action_names")
    settings = {"format_version": adaflow_onnx.FORMAT_VERSION} | {
        name: getattr(config, name) for name in names
    }
    settings["tasks"] = config.tasks if config.is_multi_task else None
    (folder / adaflow_onnx.SETTINGS).write_text(json.dumps(settings, indent=1))
    shutil.copyfile(adaflow_onnx.__file__, folder / "adaflow_onnx.py")
    return whole


def check_parity(
    policy: Any, preprocessor: PolicyProcessorPipeline, whole: WholePolicy, folder: Path, int8: bool
) -> tuple[float, list[int]]:
    """The largest difference from the torch policy in normalised units, and the NFE of each trial."""
    session = adaflow_onnx.OnnxPolicy(folder).session
    torch.manual_seed(0)
    errors, counts = [], []
    for _ in range(_CHECKS):
        inputs = whole.example_inputs()
        batch = whole.as_lerobot_batch(inputs)
        if TASK in inputs:
            batch[TASK] = [policy.config.tasks[inputs[TASK]]]
        expected = policy.sample_actions(preprocessor(batch), inputs[NOISE].unsqueeze(0))
        actions, nfe, _ = session.run(None, {key: value.numpy() for key, value in inputs.items()})
        # Compared as raw actions, or rounding would be blown up by a still joint's tiny unit.
        to_raw = whole.unnormalizer._normalize_action
        raw, unit = to_raw(expected.actions[0], True), to_raw(torch.ones_like(expected.actions[0]), True)
        unit = (unit - to_raw(torch.zeros_like(unit), True)).clamp(min=1e-2 * raw.abs() + 1e-12)
        errors.append(float(((torch.from_numpy(actions) - raw) / unit).abs().max()))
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
