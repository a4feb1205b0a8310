"""Which frames a run stores features of. Training draws evenly from those, so this is where its time goes."""

import numpy as np

# Once the arm is on its way, it gives its target away, and nothing makes the policy look for the object.
_OPENINGS_SHARE = 0.3
_CARE_SHARE = 0.45


def frame_shares(
    episode: np.ndarray, is_paused: np.ndarray, plan: int, care: np.ndarray | None = None
) -> np.ndarray:
    """Each frame's share of the views. The first `plan` frames of each episode's motion get more, and so do
    those that need `care`."""
    moved = np.cumsum(~is_paused) - ~is_paused
    moved -= moved[np.searchsorted(episode, episode)]
    opening = np.maximum(plan - moved, 0) * ~is_paused
    shares = (1 - _OPENINGS_SHARE) / len(episode) + _OPENINGS_SHARE * opening / max(opening.sum(), 1)
    if care is not None and (total := care[~is_paused].sum()) > 0:
        shares = (1 - _CARE_SHARE) * shares + _CARE_SHARE * care * ~is_paused / total
    return shares / shares.sum()


def spread(shares: np.ndarray, views: int) -> np.ndarray:
    """Ascending places in `shares`, each as often as its share calls for."""
    return np.searchsorted(shares.cumsum(), (np.arange(views) + 0.5) / views)
