"""`inspect.json` and a self-contained `inspect.html`."""

import io
import json
from pathlib import Path
from typing import Any

import pandas as pd
from lerobot.datasets import LeRobotDataset
from lerobot.utils.constants import OBS_STATE
from torch import Tensor
from torchvision.transforms.functional import to_pil_image

from ..evaluation.sight import View, verdict
from ..flow.steps import ForkRule, VarianceRule
from ..networks import FlowModel
from .pages import data_uri, write_page

_MOMENTS = 12
_THUMBNAIL = (240, 240)
_ATTENTION_COLOUR = (1.0, 0.85, 0.0)


def write_inspection(
    folder: Path,
    table: pd.DataFrame,
    dataset: LeRobotDataset,
    model: FlowModel,
    dependence: dict[str, dict[str, float]],
    views: dict[str, list[View]],
) -> None:
    rule = model.step_rule()
    is_fork = isinstance(rule, ForkRule)
    eta = rule.eta if isinstance(rule, VarianceRule) else model.budget.eta.item()
    columns = table.drop(columns="row").to_dict("list")
    (folder / "inspect.json").write_text(
        json.dumps({"format_version": 1, "eta": eta, "frames": columns, "cameras": dependence})
    )
    # One moment from each episode, or its neighbours would fill the list.
    peaks = table.loc[table.groupby("episode").sigma.idxmax()].nlargest(_MOMENTS, "sigma")
    write_page(
        folder / "inspect.html",
        dataset=dataset.repo_id,
        eta=eta,
        fork_threshold=model.config.fork_threshold if is_fork else None,
        table=table,
        correlation=table[["flow_sigma", "monte_carlo_sigma"]].corr(method="spearman").iloc[0, 1],
        top=float(max(table.sigma.max(), table.monte_carlo_sigma.quantile(0.995), 1e-6)),
        episodes=list(table.groupby("episode")),
        dependence=dependence,
        verdicts={key: verdict(key, dependence.get(key, {})) for key in views},
        views={key: [(view, _overlay(view)) for view in own] for key, own in views.items()},
        moments=[_moment(dataset, peak) for peak in peaks.itertuples()],
    )


def _moment(dataset: LeRobotDataset, peak: Any) -> dict[str, Any]:
    item = dataset[peak.row]
    pictures = {
        key: _thumbnail(item[key], key in dataset.meta.depth_keys) for key in dataset.meta.camera_keys
    }
    state = (
        item[OBS_STATE].reshape(-1, *dataset.features[OBS_STATE]["shape"])[-1] if OBS_STATE in item else None
    )
    return {
        "peak": peak,
        "seconds": peak.frame / dataset.fps,
        "task": item["task"],
        "pictures": pictures,
        "state": None if state is None else ", ".join(f"{value:.3g}" for value in state.flatten().tolist()),
    }


def _overlay(view: View) -> str:
    colour = view.picture.new_tensor(_ATTENTION_COLOUR).view(3, 1, 1)
    return _thumbnail((0.7 * view.picture).lerp(colour, view.attention), is_depth=False)


def _thumbnail(history: Tensor, is_depth: bool) -> str:
    frame = history.reshape(-1, *history.shape[-3:])[-1].float()
    picture = to_pil_image(frame / frame.max().clamp(min=1e-6) if is_depth else frame)
    picture.thumbnail(_THUMBNAIL)
    picture.save(file := io.BytesIO(), "JPEG", quality=85)
    return data_uri("image/jpeg", file.getvalue())
