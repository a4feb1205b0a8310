"""AdamW along the principal axes of each layer's inputs: the one-sided SOAP of Vyas et al. (2024).

A robot's joints and frames move together, so the directions that decide a grasp are faint. Plain AdamW scales
each weight alone, and learns them last. Importing this registers `--optimizer.type=adaflow_soap`.
"""

from dataclasses import dataclass
from typing import Any

import torch
from lerobot.optim import AdamWConfig, OptimizerConfig
from torch import Tensor, nn
from torch.optim.adamw import adamw

# In updates. The axes change slowly once training is under way.
_MEASURE_EVERY, _TURN_EVERY = 4, 64
_MEMORY = 0.96
_MOST_INPUTS = 512  # a wider layer would take longer to turn than all the rest of an update


@OptimizerConfig.register_subclass("adaflow_soap")
@dataclass
class SoapConfig(AdamWConfig):
    def build(self, params: Any) -> torch.optim.Optimizer:
        settings = {name: getattr(self, name) for name in ("lr", "betas", "eps", "weight_decay", "fused")}
        return Soap(params, settings | {"updates": 0})


class Soap(torch.optim.Optimizer):
    @torch.no_grad()
    def step(self, closure: None = None) -> None:  # type: ignore[override]
        for group in self.param_groups:
            group["updates"] += 1
            states = {weight: self._state_of(weight) for weight in group["params"] if weight.grad is not None}
            # AdamW moves a matrix's stand-in away from zero, and the matrix then follows.
            moved = [torch.zeros_like(w) if "axes" in own else w for w, own in states.items()]
            adamw(
                moved,
                [_along_axes(weight.grad, own, group["updates"]) for weight, own in states.items()],
                exp_avgs=[own["exp_avg"] for own in states.values()],
                exp_avg_sqs=[own["exp_avg_sq"] for own in states.values()],
                max_exp_avg_sqs=[],
                state_steps=[own["step"] for own in states.values()],
                **{name: group[name] for name in ("lr", "eps", "weight_decay", "fused")},
                beta1=group["betas"][0],
                beta2=group["betas"][1],
                amsgrad=False,
                maximize=False,
            )
            for (weight, own), change in zip(states.items(), moved, strict=True):
                if "axes" in own:
                    weight.addmm_(change, own["axes"].T, beta=1 - group["lr"] * group["weight_decay"])

    def _state_of(self, weight: Tensor) -> dict[str, Tensor]:
        if not (state := self.state[weight]):
            state["step"] = torch.zeros((), device=weight.device)
            state["exp_avg"], state["exp_avg_sq"] = torch.zeros_like(weight), torch.zeros_like(weight)
            is_whole = type(weight) is nn.Parameter  # a shard lacks the other rows
            if is_whole and weight.ndim == 2 and weight.shape[1] <= _MOST_INPUTS:
                state["axes"] = torch.eye(weight.shape[1]).to(weight)
                state["spread"] = torch.zeros_like(state["axes"])
        return state


def _along_axes(gradient: Tensor, state: dict[str, Tensor], count: int) -> Tensor:
    if "axes" not in state:
        return gradient
    if count < _TURN_EVERY or count % _MEASURE_EVERY == 0:
        state["spread"].addmm_(gradient.T, gradient, beta=_MEMORY)
    if count % _TURN_EVERY == 0 or count.bit_count() == 1:
        _turn(state)
    return gradient @ state["axes"]


def _turn(state: dict[str, Tensor]) -> None:
    """Find the axes anew, and carry AdamW's moments over to them."""
    axes = torch.linalg.eigh(state["spread"].cpu().double().nan_to_num()).eigenvectors.to(state["axes"])
    turn = state["axes"].T @ axes
    state["exp_avg"] = state["exp_avg"] @ turn
    state["exp_avg_sq"] = state["exp_avg_sq"] @ turn.square()
    state["axes"].copy_(axes)
