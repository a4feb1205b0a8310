"""What a person adds to a script: an idle start, hesitations and tremor."""

import math
from dataclasses import dataclass

import numpy as np

_HESITATION_SECONDS = (0.2, 0.8)


@dataclass(frozen=True)
class Imperfections:
    idle_start_s: tuple[float, float] = (0.0, 0.0)  # the shortest and the longest
    hesitations: int = 0
    tremor: float = 0.0  # a standard deviation, in the action's units
    tremor_time_s: float = 0.03  # its correlation time: a short one shakes, and a long one drifts

    def __post_init__(self) -> None:
        if not 0 <= self.idle_start_s[0] <= self.idle_start_s[1] < math.inf:
            raise ValueError(f"--idle_start_s must be [shortest,longest], got {list(self.idle_start_s)}.")
        for name in ("hesitations", "tremor"):
            if not 0 <= getattr(self, name) < math.inf:
                raise ValueError(f"--{name} must be 0 or more, got {getattr(self, name)}.")
        if not 0 < self.tremor_time_s < math.inf:
            raise ValueError(f"--tremor_time_s must be above 0, got {self.tremor_time_s}.")

    def apply(
        self, script: np.ndarray, rest: np.ndarray, fps: float, random: np.random.Generator
    ) -> np.ndarray:
        """The (ticks, A) position targets of `script` as a person would give them, starting from `rest`."""
        repeats = np.ones(len(script), int)
        for tick in random.integers(len(script), size=self.hesitations):
            repeats[tick] += round(fps * random.uniform(*_HESITATION_SECONDS))
        idle = np.tile(rest, (round(fps * random.uniform(*self.idle_start_s)), 1))
        actions = np.concatenate([idle, script.repeat(repeats, axis=0)])

        kept = math.exp(-1 / (fps * self.tremor_time_s))
        shake = random.normal(0, self.tremor, actions.shape)
        for tick in range(1, len(shake)):
            shake[tick] = kept * shake[tick - 1] + math.sqrt(1 - kept**2) * shake[tick]
        return actions + shake
