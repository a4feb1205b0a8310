"""Runs an exported AdaFlow policy with NumPy and ONNX Runtime alone. Each export holds a copy."""

import json
import os
from collections import deque
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..checks.robot import CommandWatch, check_rate, missing_input, task_number
from ..checks.senses import require_same_setup
from ..supervision.habits import Habits
from ..supervision.supervisor import Supervisor

# ONNX Runtime sends telemetry unless this is set before it starts.
os.environ.setdefault("ORT_DISABLE_TELEMETRY", "1")
import onnxruntime

FORMAT_VERSION = 4
MODEL, COMMANDS, SETTINGS = "policy.onnx", "commands.onnx", "policy.json"
# What older formats lack.
_ABSENT: dict[str, Any] = {
    "fps": None,
    "state_limits": None,
    "input_names": {},
    "noise_memory": 0,
    "resizes": False,
    "action_limits": None,
    "cameras": None,
    "has_commands_model": False,
    "habits": None,
    "max_retries": 0,
    "state_angles": [],
}
_STATE = "observation.state"
_DTYPES = {"tensor(float)": np.float32, "tensor(uint8)": np.uint8, "tensor(int64)": np.int64}


class Plan(NamedTuple):
    actions: np.ndarray  # (chunk_size, A), in the robot's units
    nfe: int
    sigma: float


class OnnxPolicy:
    """The history, queue, ensembling and supervision of `AdaFlowPolicy.select_action`, for one robot."""

    def __init__(
        self, folder: str | Path, seed: int | None = None, threads: int = 0, fps: float | None = None
    ) -> None:
        """Give `fps`, your control rate, to have it compared with the training data's."""
        self.settings = json.loads(Path(folder, SETTINGS).read_text(encoding="utf-8"))
        if self.settings["format_version"] > FORMAT_VERSION:
            raise ValueError(f"{folder} has a newer format. Run it with the adaflow_onnx.py that is in it.")
        self.settings = _ABSENT | self.settings
        check_rate(self.settings["fps"], fps, "your loop", "Run it at the training rate.")
        limits = self.settings["action_limits"]
        self._command_watch = CommandWatch(**limits) if limits else None
        options = onnxruntime.SessionOptions()
        options.intra_op_num_threads = threads
        options.log_severity_level = 3  # not the notes on constants that it drops
        self.session = onnxruntime.InferenceSession(Path(folder, MODEL), options, ["CPUExecutionProvider"])
        self._commands = None
        if self.settings["has_commands_model"]:
            self._commands = onnxruntime.InferenceSession(
                Path(folder, COMMANDS), options, ["CPUExecutionProvider"]
            )
        blank = {i.name: np.zeros(_fixed(i.shape), _DTYPES[i.type]) for i in self.session.get_inputs()}
        self.session.run(None, blank)  # the first run is slow
        self._noise_shape = blank.pop("noise").shape
        self._blank_frame = {key: value[0] for key, value in blank.items() if key != "task"}
        colour: dict[str, Any] = {
            key: {} for key, frame in self._blank_frame.items() if frame.dtype == np.uint8
        }
        self.settings["cameras"] = self.settings["cameras"] or colour
        self.settings["habits"] = self.settings["habits"] or Habits.unknown(self._noise_shape[1]).as_lists()
        self._random = np.random.default_rng(seed)
        self.reset()

    def reset(self) -> None:
        """Forget the episode so far."""
        self._frames: deque[dict[str, np.ndarray]] = deque(maxlen=self.settings["n_obs_steps"])
        self._queue: deque[np.ndarray] = deque()
        self._chunks: deque[np.ndarray] = deque(
            maxlen=self._noise_shape[0] - self.settings["action_lookahead"]
        )
        self._noise: np.ndarray | None = None
        self.last_plan: Plan | None = None
        self._supervisor = Supervisor(self.settings, self.settings["max_retries"])
        self.progress, self._ticks_run = 0.0, 0
        if self._command_watch:
            self._command_watch.reset()

    @property
    def is_done(self) -> bool:
        """Whether the robot has finished the task, until its scene is set anew."""
        return self._supervisor.is_done

    @property
    def tries(self) -> int:
        return self._supervisor.tries

    def select_action(self, observation: dict[str, Any], noise: np.ndarray | None = None) -> np.ndarray:
        """The (A,) action for one raw frame of each feature.

        Cameras are (H, W, C), and a grey one may be (H, W) or (H, W, 3) too. A vector may be a dict from
        joint names to values, in any order.
        """
        frame = {key: self._checked(observation, key, blank) for key, blank in self._blank_frame.items()}
        state = self._unbroken(frame[_STATE]) if _STATE in frame and frame[_STATE].ndim == 1 else None
        pictures = {key: frame[key].transpose(2, 0, 1) for key in self.settings["cameras"]}
        if not self._frames:
            require_same_setup(self.settings, state, pictures)
        self._frames.extend([frame] * (1 if self._frames else self.settings["n_obs_steps"]))
        if not self._queue:
            self._queue.extend(self._next_commands(state, pictures, observation.get("task"), noise))
        self._ticks_run += 1
        command = self._queue.popleft()
        if self._command_watch and self._finishes:
            if state is not None and any(is_target := self.settings["habits"]["is_target"]):
                self._command_watch.follow(np.where(is_target, state, np.nan)[None])
            command = self._command_watch.bounded(command[None])[0]
        command = command.astype(np.float32)
        return self._commands.run(None, {"unbounded": command})[0] if self._commands else command

    @property
    def _finishes(self) -> bool:
        """Whether it is for the runner to bound a plan. An older graph does, unless plans are averaged."""
        return self.settings["format_version"] > 3 or self.settings["temporal_ensemble_coeff"] is not None

    def _unbroken(self, state: np.ndarray) -> np.ndarray:
        """With each angle that wraps in the range that the network knows."""
        state = state.astype(float)
        for angle in self.settings["state_angles"]:
            state[angle["joint"]] = (state[angle["joint"]] - angle["start"]) % angle["turn"] + angle["start"]
        return state

    def _next_commands(
        self, state: np.ndarray | None, pictures: dict[str, Any], task: str | None, noise: np.ndarray | None
    ) -> np.ndarray:
        self._supervisor.note(self._ticks_run)
        self._ticks_run = 0
        inputs = {key: np.stack([frame[key] for frame in self._frames]) for key in self._blank_frame}
        if state is not None:
            shown = self._supervisor.shown(state, len(self._frames), is_one_frame=False)
            np.copyto(inputs[_STATE], shown, where=~np.isnan(shown))
        actions, unbounded = self._plan(inputs, task, noise)
        chunk = (unbounded if self._finishes else actions)[self.settings["action_lookahead"] :]
        chunk = chunk if self.settings["temporal_ensemble_coeff"] is None else self._ensembled(chunk)[None]
        length = self.settings["n_action_steps"]
        if chunk.shape[1] != self._noise_shape[1]:  # an older graph has put its rotations together again
            return chunk[:length]
        return self._supervisor.review(
            state, pictures, self.progress, chunk.astype(float), 0, length, lambda: self._looks_done
        )

    def _ensembled(self, chunk: np.ndarray) -> np.ndarray:
        self._chunks.append(chunk)
        votes = [old[len(self._chunks) - 1 - order] for order, old in enumerate(self._chunks)]
        weights = np.exp(-self.settings["temporal_ensemble_coeff"] * np.arange(len(votes)))
        return weights @ np.array(votes) / weights.sum()

    def _plan(
        self, inputs: dict[str, np.ndarray], task: str | None, noise: np.ndarray | None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The commands, and the same before they were bounded and put in the robot's columns."""
        inputs["noise"] = self._next_noise() if noise is None else noise
        if tasks := self.settings["tasks"]:
            inputs["task"] = np.array(task_number(task, tasks), np.int64)
        actions, nfe, sigma, *more = self.session.run(None, inputs)
        unbounded = more[0] if more else actions  # older formats have no bound
        if not (np.isfinite(unbounded).all() and np.isfinite(actions).all()):
            raise FloatingPointError("The policy computed a NaN or infinite action and withheld it.")
        self.last_plan = Plan(actions, int(nfe), float(sigma))
        self.progress, self._looks_done = (float(more[1]), bool(more[2])) if more[1:] else (np.nan, True)
        return actions, unbounded

    def _next_noise(self) -> np.ndarray:
        """Noise like the last plan's, so that this plan stays on the same branch."""
        noise = self._random.standard_normal(self._noise_shape, np.float32)
        kept = self.settings["noise_memory"]
        self._noise = noise if self._noise is None else kept * self._noise + (1 - kept**2) ** 0.5 * noise
        return self._noise

    def _checked(self, observation: dict[str, Any], key: str, blank: np.ndarray) -> np.ndarray:
        if key not in observation:
            raise missing_input(key, list(observation))
        given = observation[key]
        if isinstance(given, dict):
            names = self.settings["input_names"].get(key)
            if not names or not given.keys() >= set(names):
                raise ValueError(
                    f"'{key}' has the joints {list(given)}, and the policy takes {names or 'an array'}."
                )
            given = [given[name] for name in names]
        value = np.atleast_1d(given)
        if blank.shape[2:] == (1,) and (value.ndim == 2 or value.shape[2:] in ((1,), (3,))):
            value = np.atleast_3d(value)[..., :1]  # a grey video decodes as RGB
            value = value / np.float32(255) if value.dtype == np.uint8 else value
        any_size = (
            self.settings["resizes"] and value.ndim == blank.ndim == 3 and value.shape[2] == blank.shape[2]
        )
        if (value.shape != blank.shape and not any_size) or (
            blank.dtype == np.uint8 and value.dtype != np.uint8
        ):
            hint = " Cameras have their channels last, and colour runs from 0 to 255." * (blank.ndim == 3)
            raise ValueError(
                f"'{key}' must be {blank.dtype} {blank.shape}, got {value.dtype} {value.shape}.{hint}"
            )
        if value.dtype.kind == "f" and not np.isfinite(value).all():
            raise ValueError(f"'{key}' holds NaN or infinite values. Check the sensor.")
        return value.astype(blank.dtype)  # a copy: drivers reuse their buffers


def _fixed(shape: list[int | str]) -> list[int]:
    """A shape that the model takes. A camera that it resizes has no height or width of its own."""
    return [side if isinstance(side, int) else 64 for side in shape]
