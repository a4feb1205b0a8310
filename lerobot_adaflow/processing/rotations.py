"""Rotations, whose numbers jump while the hand turns smoothly: finding them, and a form with no jumps."""

import logging
import math
import re
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from lerobot.utils.constants import ACTION, OBS_STATE
from torch import Tensor

from ..checks.rotations import Groups, form_columns
from ..data.recording import Recording

logger = logging.getLogger(__name__)

# `columns`, of the feature's `width`; for an angle or a rotation vector `turn`; for an angle `low`, where its
# range begins for the robot; and for a quaternion `side`, a direction that the robot's own agree with.
Rotation = dict[str, Any]

_KINDS = {1: "an angle", 3: "a rotation vector", 4: "a quaternion"}
_QUATERNION_NAME = re.compile(r"quat|orient|rot|(^|[^a-z])q_?[wxyz0-3]($|[^a-z])")
_VECTOR_NAME = re.compile(r"rot_?vec|rotation_vector|axis_?angle|(^|[^a-z])[wr]_?[xyz]($|[^a-z])")
_EULER_NAME = re.compile(r"roll|pitch|yaw|euler|rpy|(^|[^a-z])r_?[xyz]($|[^a-z])")
# How far a quaternion's length may be from 1. With a name to go by, it may be rounded or filtered.
_LENGTH_ERROR, _NAMED_LENGTH_ERROR = 2e-3, 0.05
# Where the numbers jump, the rotation itself moves by less than this share of a turn.
_SMOOTH_SHARE = 0.08


def find_rotations(recording: Recording, names: dict[str, list[str] | None]) -> dict[str, Groups]:
    """The value of the `rotations` field, for the vectors in `names`, whose columns may have no names."""
    found = {key: _find_in(recording, key, names[key]) for key in names if key in recording.columns}
    if names.get(ACTION) and names[ACTION] == names.get(OBS_STATE):
        # Only one of the two may have crossed the place where the numbers jump.
        found[ACTION] = found[OBS_STATE] = _apart(found[ACTION] + found[OBS_STATE])
    found = {key: groups for key, groups in found.items() if groups}
    if found:
        places = (
            f"{_KINDS[len(group)]} in {[(names[key] or range(group[-1] + 1))[c] for c in group]} of '{key}'"
            for key, groups in found.items()
            for group in groups
        )
        logger.info(
            "Found %s. The network sees each in a form with no jumps. To correct this, edit "
            "--policy.rotations='%s', or turn it off with --policy.rotations='{}'.",
            "; ".join(places),
            str(found).replace("'", '"'),
        )
    return found


def fit_rotation(values: np.ndarray, columns: list[int]) -> Rotation:
    """What it takes to give the robot this rotation back as it wrote it."""
    own, place = values[:, columns].astype(np.float64), {"columns": list(columns), "width": values.shape[1]}
    if len(columns) == 4:
        sides = np.r_[[own.mean(axis=0)], np.eye(4), -np.eye(4)]
        return place | {"side": sides[(own @ sides.T >= 0).mean(axis=0).argmax()].tolist()}
    turn = _turn(own)
    return place | {"turn": turn, "low": 0.0 if own.min() >= 0 else -turn / 2}


def to_forms(values: Tensor, rotations: list[Rotation]) -> Tensor:
    """(..., D) in the robot's columns -> (..., more than D) in the network's."""
    columns = list(values.unbind(-1))
    for rotation in rotations:
        own = rotation["columns"]
        form = _form(torch.stack([columns[c] for c in own], dim=-1), rotation.get("turn", 0)).unbind(-1)
        for column, value in zip(own, form, strict=False):
            columns[column] = value
        columns += form[len(own) :]
    return torch.stack(columns, dim=-1)


def from_forms(values: Tensor, rotations: list[Rotation]) -> Tensor:
    """The inverse of `to_forms`. Each result is a true rotation, however rough the network's numbers."""
    groups, columns = [rotation["columns"] for rotation in rotations], list(values.unbind(-1))
    width = rotations[0]["width"]
    for rotation, places in zip(rotations, form_columns(groups, width), strict=True):
        own = _from_form(torch.stack([columns[c] for c in places], dim=-1), rotation)
        for column, value in zip(rotation["columns"], own.unbind(-1), strict=True):
            columns[column] = value
    return torch.stack(columns[:width], dim=-1)


def _form(values: Tensor, turn: float) -> Tensor:
    if values.shape[-1] == 1:
        return torch.cat([(values * (math.tau / turn)).cos(), (values * (math.tau / turn)).sin()], dim=-1)
    if values.shape[-1] == 3:
        half_angle = values.norm(dim=-1, keepdim=True) * (math.pi / turn)
        values = torch.cat([F.normalize(values, dim=-1) * half_angle.sin(), half_angle.cos()], dim=-1)
    # With w first this is another rotation's matrix, which is as smooth and leads back to the same numbers.
    x, y, z, w = F.normalize(values, dim=-1).unbind(-1)
    first = [0.5 - y * y - z * z, x * y - z * w, x * z + y * w]
    second = [x * y + z * w, 0.5 - x * x - z * z, y * z - x * w]
    return 2 * torch.stack(first + second, dim=-1)


def _from_form(form: Tensor, rotation: Rotation) -> Tensor:
    if form.shape[-1] == 2:
        turns = torch.atan2(form[..., 1:], form[..., :1]) / math.tau - rotation["low"] / rotation["turn"]
        return (turns - turns.floor()) * rotation["turn"] + rotation["low"]
    quaternion = _quaternion(form)
    side = quaternion.new_tensor(rotation.get("side", [0.0, 0.0, 0.0, 1.0]))
    quaternion = torch.where((quaternion * side).sum(dim=-1, keepdim=True) < 0, -quaternion, quaternion)
    if "side" in rotation:
        return quaternion
    axis, w = quaternion[..., :3], quaternion[..., 3:]
    half_angle = torch.atan2(axis.norm(dim=-1, keepdim=True), w.clamp(min=1e-12))
    return F.normalize(axis, dim=-1) * half_angle * (rotation["turn"] / math.pi)


def _quaternion(rows: Tensor) -> Tensor:
    first = F.normalize(rows[..., :3], dim=-1)
    second = F.normalize(rows[..., 3:] - first * (first * rows[..., 3:]).sum(dim=-1, keepdim=True), dim=-1)
    (a, b, c), (d, e, f) = first.unbind(-1), second.unbind(-1)
    g, h, i = b * f - c * e, c * d - a * f, a * e - b * d
    # Each line is the quaternion times one of its own components. The longest loses least to rounding.
    lines = [
        torch.stack(line, dim=-1)
        for line in (
            (1 + a - e - i, b + d, c + g, h - f),
            (b + d, 1 - a + e - i, f + h, c - g),
            (c + g, f + h, 1 - a - e + i, d - b),
            (h - f, c - g, d - b, 1 + a + e + i),
        )
    ]
    best = lines[0]
    for line in lines[1:]:
        best = torch.where(line.norm(dim=-1, keepdim=True) > best.norm(dim=-1, keepdim=True), line, best)
    return F.normalize(best, dim=-1)


def _find_in(recording: Recording, key: str, names: list[str] | None) -> Groups:
    """Rotations lie in neighbouring columns. Where two readings overlap, the closer fit wins."""
    values, steps = recording.columns[key].astype(np.float64), recording.steps(key)
    lowered = [name.lower() for name in names or [""] * values.shape[1]]
    fits: list[tuple[int, float, Groups]] = []
    for start in range(values.shape[1]):
        four, three = (list(range(start, start + width)) for width in (4, 3))
        if four[-1] < len(lowered):
            is_named = all(_QUATERNION_NAME.search(lowered[c]) for c in four)
            error = _quaternion_error(values[:, four], steps[:, four], is_named)
            fits.append((0 if is_named else 1, error, [four]))
        if three[-1] < len(lowered):
            own = [lowered[c] for c in three]
            as_vector, as_angles = _errors_at_jumps(values[:, three], steps[:, three])
            is_vector, is_euler = (all(map(name.search, own)) for name in (_VECTOR_NAME, _EULER_NAME))
            if as_vector <= as_angles and as_vector < math.inf and (is_vector or not is_euler):
                fits.append((2 if is_vector else 3, as_vector, [three]))
            elif is_euler and (wrapping := [[c] for c in three if _reaches_both_ends(values[:, c])]):
                fits.append((2, 0.0, wrapping))
            elif is_vector and _nears_half_a_turn(values[:, three]):
                fits.append((2, 0.0, [three]))
    return _apart([group for _, error, groups in sorted(fits) if error < math.inf for group in groups])


def _apart(groups: Groups) -> Groups:
    """Without those that overlap an earlier one."""
    kept: Groups = []
    for group in groups:
        if not any(set(group) & set(other) for other in kept):
            kept.append(group)
    return sorted(kept)


def _quaternion_error(values: np.ndarray, steps: np.ndarray, is_named: bool) -> float:
    lengths = np.linalg.norm(values, axis=1)
    is_seen = lengths > 0  # a tracker that has lost its object sends zeros
    if is_seen.mean() < 0.5 or not np.ptp(values, axis=0).any():
        return math.inf
    error = float(np.quantile(np.abs(lengths[is_seen] - 1), 0.99))
    if error > (_NAMED_LENGTH_ERROR if is_named else _LENGTH_ERROR):
        return math.inf
    # A one-hot code has length 1 too, and so has a direction beside a column of zeros. Their signs matter.
    is_code = np.isin(values, (-1, 0, 1)).all()
    is_padded = (np.abs(values).max(axis=0) ** 2 <= 2 * max(error, 1e-6)).any()
    flips = (np.linalg.norm(steps, axis=1) > 1.9).any()
    return error if is_named or not (is_code or (is_padded and not flips)) else math.inf


def _errors_at_jumps(values: np.ndarray, steps: np.ndarray) -> tuple[float, float]:
    """How far the hand would turn where three columns jump, as a rotation vector and as separate angles."""
    turn = _turn(values)
    jumps = np.linalg.norm(steps, axis=1) > turn / 2
    if not jumps.any() or np.linalg.norm(values, axis=1).max() > 1.01 * turn:
        return math.inf, math.inf
    after, before = values[jumps], (values - steps)[jumps]
    # The same rotation as `after`, by the other way round its axis.
    other_way = after * (1 - turn / np.linalg.norm(after, axis=1, keepdims=True).clip(min=1e-9))
    as_vector = np.linalg.norm(other_way - before, axis=1) / turn
    as_angles = np.linalg.norm((steps[jumps] / turn + 0.5) % 1 - 0.5, axis=1)
    # A joint that wraps beside two that are near zero is an angle: as a vector, they would change sign too.
    is_vector = as_vector.max() < _SMOOTH_SHARE and as_vector.mean() < 0.9 * as_angles.mean()
    return float(as_vector.mean()) if is_vector else math.inf, float(as_angles.mean())


def _reaches_both_ends(angle: np.ndarray) -> bool:
    return bool(0.9 < np.ptp(angle) / _turn(angle[:, None]) < 1.001)


def _nears_half_a_turn(vectors: np.ndarray) -> bool:
    """Small rotation vectors, such as a command's deltas, have no jump near them."""
    return bool(0.45 < np.linalg.norm(vectors, axis=1).max() / _turn(vectors) < 0.5001)


def _turn(values: np.ndarray) -> float:
    return 360.0 if np.abs(values).max() > 1.01 * math.tau else math.tau
