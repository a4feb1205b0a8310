"""`inspect.json` and a self-contained `inspect.html`."""

import io
import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd
from lerobot.datasets import LeRobotDataset
from lerobot.utils.constants import OBS_STATE
from torch import Tensor
from torchvision.transforms.functional import to_pil_image

from ..evaluation.sight import View
from ..evaluation.suspects import Suspect
from ..evaluation.verdict import Verdict
from ..files.shell import pasteable
from ..flow.steps import ForkRule, VarianceRule
from ..networks import FlowModel
from .pages import data_uri, write_page

_MOMENTS, _WEAKEST = 12, 4
_THUMBNAIL = (240, 240)
_ATTENTION_COLOUR = (1.0, 0.85, 0.0)


@dataclass(frozen=True)
class Inspection:
    table: pd.DataFrame  # a row for each frame
    verdict: Verdict
    views: dict[str, list[View]]
    suspects: list[tuple[Suspect, int]]  # each with its frame's row
    excluded: list[int]  # the dataset's episodes that were not looked at

    @property
    def exclusion(self) -> str:
        episodes = sorted(self.excluded + [suspect.episode for suspect, _ in self.suspects])
        return pasteable(f"--dataset.exclude_episodes=[{','.join(map(str, episodes))}]")


def summary(inspection: Inspection) -> list[str]:
    verdict = inspection.verdict
    lines = [verdict.basis, *map(verdict.of_camera, verdict.cameras or inspection.views), verdict.advice]
    lines += [f"Episode {own.episode} looks spoiled: {own.reason}." for own, _ in inspection.suspects]
    if inspection.suspects:
        lines.append(f"The page has their pictures. To train without them: {inspection.exclusion}")
    return list(filter(None, lines))


def write_inspection(folder: Path, inspection: Inspection, dataset: LeRobotDataset, model: FlowModel) -> None:
    table, verdict, rule = inspection.table, inspection.verdict, model.step_rule()
    eta = rule.eta if isinstance(rule, VarianceRule) else None
    report = {"format_version": 2, "eta": eta, "frames": table.drop(columns="row").to_dict("list")}
    report["judged_episodes"] = verdict.episodes
    report["cameras"] = {key: own | {"verdict": verdict.sight(key)} for key, own in verdict.cameras.items()}
    report["suspects"] = [{"episode": own.episode, "reason": own.reason} for own, _ in inspection.suspects]
    (folder / "inspect.json").write_text(json.dumps(report))

    def moments(rows: pd.DataFrame, column: str, count: int) -> list[dict[str, Any]]:
        """One from each episode, or its neighbours would fill the list."""
        peaks = rows.loc[rows.groupby("episode")[column].idxmax()].nlargest(count, column)
        return [_moment(dataset, peak.row) | {"peak": peak} for peak in peaks.itertuples()]

    judged = table[table.unseen & table.learned & ~table.pause]
    write_page(
        folder / "inspect.html",
        dataset=dataset.repo_id,
        eta=eta,
        fork_threshold=model.config.fork_threshold if isinstance(rule, ForkRule) else None,
        table=table,
        correlation=table[["flow_sigma", "monte_carlo_sigma"]].corr(method="spearman").iloc[0, 1],
        top=float(max(table.sigma.max(), table.monte_carlo_sigma.quantile(0.995), 1e-6)),
        episodes=list(table.groupby("episode")),
        verdict=verdict,
        views={key: [(view, _overlay(view)) for view in own] for key, own in inspection.views.items()},
        openings=moments(judged.groupby("episode").head(1), "error", _WEAKEST),
        weakest=moments(judged, "error", _WEAKEST),
        suspects=[_moment(dataset, row) | {"reason": own.reason} for own, row in inspection.suspects],
        exclusion=inspection.exclusion,
        moments=moments(table, "sigma", _MOMENTS),
    )


def _moment(dataset: LeRobotDataset, row: int) -> dict[str, Any]:
    item = dataset[row]
    pictures = {
        key: _thumbnail(item[key], key in dataset.meta.depth_keys) for key in dataset.meta.camera_keys
    }
    state = (
        item[OBS_STATE].reshape(-1, *dataset.features[OBS_STATE]["shape"])[-1] if OBS_STATE in item else None
    )
    return {
        "episode": int(item["episode_index"]),
        "seconds": int(item["frame_index"]) / dataset.fps,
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
