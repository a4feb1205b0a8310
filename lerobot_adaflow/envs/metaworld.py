"""LeRobot's Meta-World with cheaper pictures, and its scripted experts. A stock frame takes a CPU 190 ms."""

import itertools
import warnings
from collections.abc import Iterator
from typing import Any

import mujoco
import numpy as np
from lerobot.utils.constants import ACTION
from PIL import Image

try:
    from lerobot.sim.integrations.metaworld import (
        DIFFICULTY_TO_TASKS,
        TASK_DESCRIPTIONS,
        MetaworldEnv,
        canonical_observation,
    )
except ModuleNotFoundError as error:
    raise ModuleNotFoundError("Meta-World needs its simulator: pip install 'lerobot[metaworld]'") from error

EPISODE_TICKS = 400
_STOCK_SIDE, _SMALL_SIDE = 480, 160
_FLAG = mujoco.mjtRndFlag
# For each kind of small picture, the side at which it is drawn and the effects that stay on.
_SMALL = {"plain": (160, ()), "smooth": (320, (_FLAG.mjRND_SKYBOX, _FLAG.mjRND_SHADOW))}
_SHADOW_SIDE = 1024


def task_names(groups: str) -> list[str]:
    """The tasks of `--env.task`: names and LeRobot's difficulty groups, between commas."""
    named = (group.strip().removeprefix("metaworld-") for group in groups.split(","))
    names = [name for group in named for name in DIFFICULTY_TO_TASKS.get(group, [group])]
    if unknown := [name for name in names if name not in TASK_DESCRIPTIONS]:
        raise ValueError(
            f"Unknown Meta-World tasks {unknown}. Set --env.task to some of {list(DIFFICULTY_TO_TASKS)} or "
            f"{list(TASK_DESCRIPTIONS)}, between commas."
        )
    return list(dict.fromkeys(names))


class SparinglyDrawn(MetaworldEnv):
    """Draws a picture on every `draw_every`th tick, and repeats it in between."""

    def __init__(self, task: str, picture: str = "stock", draw_every: int = 1) -> None:
        side = _STOCK_SIDE if picture == "stock" else _SMALL_SIDE
        super().__init__(task, obs_type="pixels_agent_pos", observation_width=side, observation_height=side)
        self._picture, self._draw_every = picture, draw_every
        self._renderer: mujoco.Renderer | None = None

    def reset(self, seed: int | None = None, **kwargs: Any) -> tuple[dict[str, Any], dict[str, Any]]:
        self._ticks = itertools.count()
        return super().reset(seed, **kwargs)

    def render(self) -> np.ndarray:
        if self._picture == "stock":
            return super().render()
        self._ensure_env()
        self._renderer = self._renderer or self._open_renderer()
        self._renderer.update_scene(self._env.data, self.camera_name)
        self._add_to_scene(self._renderer.scene)
        drawn = Image.fromarray(np.flip(self._renderer.render(), (0, 1)))  # this camera is upside down
        return np.array(drawn.resize((_SMALL_SIDE, _SMALL_SIDE), Image.Resampling.BILINEAR))

    def close(self) -> None:
        if self._renderer is not None:
            self._renderer.close()
        super().close()

    def demonstrate(self, seeds: Iterator[int]) -> list[dict[str, Any]] | None:
        """The frames of the expert's episode from the next seed, up to its success. None if it fails."""
        observation, frames = self.reset(next(seeds))[0], []
        for _ in range(EPISODE_TICKS):
            with warnings.catch_warnings(action="ignore"):  # that the simulator clips large actions
                action = self.expert_policy.get_action(self._truth.copy()).clip(-1, 1).astype(np.float32)
            frames.append(
                canonical_observation(observation) | {ACTION: action, "task": self.task_description}
            )
            observation, _, _, _, info = self.step(action)
            if info["is_success"]:
                return frames
        return None

    def _add_to_scene(self, scene: mujoco.MjvScene) -> None:
        """For a subclass that draws more."""

    def _open_renderer(self) -> mujoco.Renderer:
        side, effects = _SMALL[self._picture]
        quality = self._env.model.vis.quality
        quality.offsamples, quality.shadowsize = 0, _SHADOW_SIDE
        renderer = mujoco.Renderer(self._env.model, side, side)
        for flag in (_FLAG.mjRND_SKYBOX, _FLAG.mjRND_SHADOW, _FLAG.mjRND_REFLECTION):
            renderer.scene.flags[flag] = flag in effects
        return renderer

    def _format_raw_obs(self, raw_obs: np.ndarray) -> dict[str, Any]:
        self._truth = raw_obs
        if next(self._ticks) % self._draw_every == 0:
            self._latest = np.ascontiguousarray(self.render())
        return {"pixels": self._latest, "agent_pos": raw_obs[:4]}
