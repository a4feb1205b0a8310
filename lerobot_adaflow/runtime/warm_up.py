"""Paying for allocation, kernel selection and compilation at the start, and not on the robot's first tick."""

import torch

from ..networks import FlowModel
from .memory import touch_spare_memory


def warm_up(model: FlowModel) -> None:
    # Compiled code serves one mode only. LeRobot's loops use the second, and a plain call gets the first.
    modes = (torch.no_grad, torch.inference_mode) if model.config.compile_model else (torch.no_grad,)
    for mode in modes:
        with mode():
            cond = model.encoder(history := model.blank_history())
            model.progress(history, cond)
            model.field(cond.new_zeros(1, *model.chunk_shape), cond.new_zeros(1), cond)
    touch_spare_memory()
