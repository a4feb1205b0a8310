"""The paper's reflow baseline: a trained flow is straightened on its own samples, and then takes one step."""

import copy
import itertools
import json
import time
from pathlib import Path
from typing import Any

import torch
from safetensors.torch import load_model, save_model
from torch import Tensor, nn
from torch.utils.data import DataLoader

from lerobot_adaflow.checks.batch import action_targets, observation_history
from lerobot_adaflow.evaluation.checkpoints import LoadedPolicy
from lerobot_adaflow.evaluation.frames import open_dataset
from lerobot_adaflow.files.atomic import new_directory
from lerobot_adaflow.flow import interpolate, velocity_loss
from lerobot_adaflow.flow.solver import per_row, solve_adaptive
from lerobot_adaflow.training.augmentation import augment
from lerobot_adaflow.training.losses import latest_time

from .datasets import REPO_ID

_BATCH_SIZE, _USES_OF_A_PAIR, _TEACHER_STEPS = 128, 5, 10
_WEIGHTS = "backbone.safetensors"


class SeesNoise(nn.Module):
    """Our MLP ignores its noise at t = 0, so one step could reach only one branch. This runs its clock
    from the half, where it does not, and keeps the chunk that it predicts."""

    predicts_chunk = True

    def __init__(self, mlp: nn.Module) -> None:
        super().__init__()
        self.mlp = copy.deepcopy(mlp)

    def forward(self, x_t: Tensor, t: Tensor, cond: Tensor) -> tuple[Tensor, Tensor]:
        velocity, features = self.mlp(x_t, (1 + t) / 2, cond)
        return velocity / 2, features


def train(folder: Path, teacher: LoadedPolicy, cache: Path, updates: int) -> dict[str, Any]:
    """Returns the budget used, beyond the teacher's."""
    if not folder.exists():
        torch.manual_seed(0)
        start = time.process_time()
        pairs = _draw_pairs(teacher, cache, max(1, updates // _USES_OF_A_PAIR))
        student = straighten(teacher.policy.model, *pairs, updates)
        with new_directory(folder) as scratch:
            save_model(student, str(scratch / _WEIGHTS))
            budget = {"updates": updates, "seconds": round(time.process_time() - start, 1)}
            (scratch / "budget.json").write_text(json.dumps(budget))
    return json.loads((folder / "budget.json").read_text())


def put_into(teacher: LoadedPolicy, folder: Path) -> None:
    model = teacher.policy.model
    model.backbone = SeesNoise(model.backbone).eval()
    load_model(model.backbone, folder / _WEIGHTS)


@torch.no_grad()
def _draw_pairs(teacher: LoadedPolicy, cache: Path, batches: int) -> list[Tensor]:
    """Observations, augmented as in the teacher's training; noise; and where its flow takes that noise."""
    model, parts = teacher.policy.model, []
    loader = DataLoader(open_dataset(teacher, REPO_ID, cache, None), _BATCH_SIZE, shuffle=True)
    for raw in itertools.islice(itertools.chain.from_iterable(itertools.repeat(loader)), batches):
        batch = teacher.preprocessor(raw)
        history = observation_history(batch, model.config, model.config.n_obs_steps)
        history, actions = augment(model, history, action_targets(batch, model.chunk_shape)[0])
        cond, noise = model.encoder(history), torch.randn_like(actions)
        parts.append((cond, noise, solve_adaptive(model.field, noise, cond, 0, _TEACHER_STEPS).actions))
    return [torch.cat(part) for part in zip(*parts, strict=True)]


def straighten(model: Any, cond: Tensor, noise: Tensor, chunks: Tensor, updates: int) -> SeesNoise:
    """A copy of the model's MLP, fitted to the straight line from each noise to its own chunk."""
    config, student = model.config, SeesNoise(model.backbone).train().requires_grad_()
    optimizer = config.get_optimizer_preset().build(student.parameters())
    schedule = config.get_scheduler_preset().build(optimizer, updates)
    for rows in torch.randint(len(cond), (updates, _BATCH_SIZE)):
        t = latest_time(model) * torch.rand(len(rows)) * (torch.rand(len(rows)) > config.one_step_share)
        x_t, target = interpolate(noise[rows], chunks[rows], t)
        chunk_error = (target - student(x_t, t, cond[rows])[0]) * per_row(1 - t, x_t)
        optimizer.zero_grad()
        velocity_loss(chunk_error, None, config.huber_delta).mean().backward()
        optimizer.step()
        schedule.step()
    return student.eval()
