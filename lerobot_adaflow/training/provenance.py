"""Whether a batch is from the dataset that the policy knows. Its `index` means nothing otherwise."""

from typing import Any

import numpy as np
from lerobot.utils.constants import ACTION

from ..checks.batch import action_targets
from ..data.recording import Recording
from ..data.roles import Role

_TOLERANCE = 2e-3


def is_from(recording: Recording, batch: dict[str, Any], shape: tuple[int, int]) -> bool:
    """`index` restarts in each part of a concatenated dataset, so the actions must be the recorded ones too.

    They arrive normalised, by statistics that may be the caller's, so each joint may differ by a scale and
    an offset.
    """
    index = batch["index"].flatten().cpu().numpy()
    rows = np.searchsorted(recording.index, index).clip(max=len(recording.index) - 1)
    # A correction's chunk can run on into frames that the recording has left out.
    is_checked = ~np.isin(index, recording.left_out) & (recording.role[rows] == Role.DEMONSTRATION)
    if not len(rows := rows[is_checked]):
        return True
    places = {
        "index": recording.index,
        "episode_index": recording.dataset_episode,
        "frame_index": recording.frame,
    }
    for key in places.keys() & batch.keys():
        if not np.array_equal(batch[key].flatten().cpu().numpy()[is_checked], places[key][rows]):
            return False
    stored = recording.columns[ACTION] if recording.stored_actions is None else recording.stored_actions
    recorded = stored[recording.windows(rows, list(range(shape[0])))]
    given = action_targets(batch, shape)[0].detach().cpu().numpy()[is_checked]
    ours, theirs = (values.reshape(-1, shape[1]).astype(np.float64) for values in (recorded, given))
    moves = np.ptp(ours, axis=0) > _TOLERANCE * np.abs(ours).max(axis=0)
    ours, theirs = ours - ours.mean(axis=0), theirs - theirs.mean(axis=0)
    scale = theirs.std(axis=0) / ours.std(axis=0).clip(min=1e-12)
    error = np.abs(theirs - scale * ours).max(axis=0)
    return bool((error <= _TOLERANCE * (1 + np.abs(theirs).max(axis=0))).all() and (scale[moves] > 0).all())
