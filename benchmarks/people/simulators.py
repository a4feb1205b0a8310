"""The simulators that only this benchmark needs."""

from dataclasses import dataclass
from typing import Any, ClassVar

import gymnasium as gym
import numpy as np
from gymnasium import spaces
from lerobot.envs import EnvConfig

from lerobot_adaflow.envs.configs import PostsEnvConfig
from lerobot_adaflow.envs.courses import Course, Row

Observation = dict[str, np.ndarray]

# D3IL's Avoiding (Jia et al., 2024), as a plane.
AVOIDING = Course(
    start=(0.52492847, -0.27973673),
    rows=(Row(-0.1, (0.5,), 0.03), Row(0.08, (0.425, 0.575), 0.025), Row(0.26, (0.35, 0.5, 0.65), 0.025)),
    finish=0.35,
)


class Simulator(gym.Env):
    """A subclass gives `begin`, and an `advance` that returns the observation and True, False or None."""

    metadata: ClassVar[dict[str, Any]] = {"render_modes": [], "render_fps": 30}
    task_description = "Do as shown."
    _max_episode_steps = 300

    def __init__(self, action_width: int, **widths: int) -> None:
        self.action_space = spaces.Box(-np.inf, np.inf, (action_width,))
        self.observation_space = spaces.Dict(
            {key: spaces.Box(-np.inf, np.inf, (n,)) for key, n in widths.items()}
        )

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Observation, dict]:
        super().reset(seed=seed)
        self.tick = 0
        return self.begin(seed or 0), {"is_success": False}

    def step(self, action: np.ndarray) -> tuple[Observation, float, bool, bool, dict]:
        self.tick += 1
        observation, outcome = self.advance(action)
        is_late = self.tick >= self._max_episode_steps
        return observation, float(bool(outcome)), outcome is not None, is_late, {"is_success": bool(outcome)}


class Door(Simulator):
    """Success is a hinge past 1 rad, which all 25 demonstrations reach. Only 8 reach the simulator's 1.35."""

    def __init__(self) -> None:
        from gymnasium_robotics.envs.adroit_hand.adroit_door import AdroitHandDoorEnv

        super().__init__(28, agent_pos=27, environment_state=12)
        self._hand = AdroitHandDoorEnv()

    def begin(self, seed: int) -> Observation:
        return self.split(self._hand.reset(seed=seed)[0])

    def advance(self, action: np.ndarray) -> tuple[Observation, bool | None]:
        seen = self._hand.step(action)[0]
        return self.split(seen), bool(seen[28] > 1) or None

    @staticmethod
    def split(seen: np.ndarray) -> Observation:
        return {"agent_pos": seen[..., :27], "environment_state": seen[..., 27:]}


class ArmStarts(Simulator):
    """An ideal servo, from recorded first states. Success is a joint moving by a fifth of its range."""

    def __init__(self, starts: np.ndarray, ranges: np.ndarray) -> None:
        super().__init__(len(ranges), agent_pos=len(ranges))
        self._starts, self._ranges = starts, ranges

    def begin(self, seed: int) -> Observation:
        self._start = self._starts[seed % len(self._starts)]
        return {"agent_pos": self._start}

    def advance(self, action: np.ndarray) -> tuple[Observation, bool | None]:
        return {"agent_pos": action}, bool((abs(action - self._start) > 0.2 * self._ranges).any()) or None


class Signal(Simulator):
    """Wait 0.5 to 4 s for a light, go to the goal, and hold there. Straying before the light fails."""

    GOAL, TOLERANCE, HOLD_TICKS = np.array([1.0, 0.5]), 0.05, 45

    def __init__(self) -> None:
        super().__init__(2, agent_pos=2, environment_state=2)

    def begin(self, seed: int) -> Observation:
        self.position = self._start = self.np_random.uniform(-0.1, 0.1, 2)
        self.light_tick, self._held = self.np_random.integers(15, 120), 0
        return self._observe()

    def advance(self, action: np.ndarray) -> tuple[Observation, bool | None]:
        self.position = (self.position + action) / 2
        if self.tick <= self.light_tick and np.linalg.norm(self.position - self._start) > self.TOLERANCE:
            return self._observe(), False
        self._held = self._held + 1 if np.linalg.norm(self.position - self.GOAL) < self.TOLERANCE else 0
        return self._observe(), self._held >= self.HOLD_TICKS or None

    def script(self, random: np.random.Generator) -> np.ndarray:
        """Targets that react 0 to 0.3 s after the light, with tremor."""
        leaves, duration = self.light_tick + random.integers(9), random.integers(30, 45)
        share = ((np.arange(leaves + duration + 30) - leaves + 1) / duration).clip(0, 1)[:, None]
        path = self.position + (self.GOAL - self.position) * (3 * share**2 - 2 * share**3)
        return path + random.normal(0, 0.003, path.shape)

    def _observe(self) -> Observation:
        red_or_green = np.eye(2)[int(self.tick >= self.light_tick)]
        return {"agent_pos": self.position, "environment_state": red_or_green}


@EnvConfig.register_subclass("benchmark")
@dataclass
class SimulatorConfig(EnvConfig):
    gym_id = "benchmark/Simulator-v0"

    task: str | None = "benchmark"
    make: Any = None

    @property
    def gym_kwargs(self) -> dict[str, Any]:
        return {"make": self.make}


@EnvConfig.register_subclass("avoiding")
@dataclass
class AvoidingConfig(PostsEnvConfig):
    course = AVOIDING

    episode_length: int = 250

    @property
    def gym_kwargs(self) -> dict[str, Any]:
        return super().gym_kwargs | {"render": False}


gym.register(SimulatorConfig.gym_id, entry_point=lambda make: make(), order_enforce=False)
