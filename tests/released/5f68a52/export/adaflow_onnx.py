"""Runs an exported AdaFlow policy with NumPy and ONNX Runtime alone. Each export holds a copy."""

import difflib
import json
from collections import deque
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import onnxruntime

FORMAT_VERSION = 1
MODEL, SETTINGS = "policy.onnx", "policy.json"
_DTYPES = {"tensor(float)": np.float32, "tensor(uint8)": np.uint8, "tensor(int64)": np.int64}


class Plan(NamedTuple):
    actions: np.ndarray  # (chunk_size, A), in the robot's units
    nfe: int
    sigma: float


class OnnxPolicy:
    """The history, queue and ensembling of `AdaFlowPolicy.select_action`, for one robot."""

    def __init__(self, folder: str | Path, seed: int | None = None, threads: int = 0) -> None:
        self.settings = json.loads(Path(folder, SETTINGS).read_text(encoding="utf-8"))
        if self.settings["format_version"] > FORMAT_VERSION:
            raise ValueError(f"{folder} has a newer format. Run it with the adaflow_onnx.py that is in it.")
        options = onnxruntime.SessionOptions()
        options.intra_op_num_threads = threads
        options.log_severity_level = 3  # not the notes on constants that it drops
        self.session = onnxruntime.InferenceSession(Path(folder, MODEL), options, ["CPUExecutionProvider"])
        blank = {i.name: np.zeros(i.shape, _DTYPES[i.type]) for i in self.session.get_inputs()}
        self.session.run(None, blank)  # the first run is slow
        self._noise_shape = blank.pop("noise").shape
        self._blank_frame = {key: value[0] for key, value in blank.items() if key != "task"}
        self._random = np.random.default_rng(seed)
        self.reset()

    def reset(self) -> None:
        """Forget the episode so far."""
        self._frames: deque[dict[str, np.ndarray]] = deque(maxlen=self.settings["n_obs_steps"])
        self._queue: deque[np.ndarray] = deque()
        self._chunks: deque[np.ndarray] = deque(
            maxlen=self._noise_shape[0] - self.settings["action_lookahead"]
        )
        self.last_plan: Plan | None = None

    def select_action(self, observation: dict[str, Any], noise: np.ndarray | None = None) -> np.ndarray:
        """The (A,) action for one raw frame of each feature. Cameras are (H, W, C)."""
        frame = {key: _checked(observation, key, blank) for key, blank in self._blank_frame.items()}
        self._frames.extend([frame] * (1 if self._frames else self.settings["n_obs_steps"]))
        if not self._queue:
            chunk = self._plan(observation.get("task"), noise).actions[self.settings["action_lookahead"] :]
            if (coeff := self.settings["temporal_ensemble_coeff"]) is not None:
                self._chunks.append(chunk)
                votes = [old[len(self._chunks) - 1 - order] for order, old in enumerate(self._chunks)]
                weights = np.exp(-coeff * np.arange(len(votes)))
                return (weights @ np.array(votes) / weights.sum()).astype(np.float32)
            self._queue.extend(chunk[: self.settings["n_action_steps"]])
        return self._queue.popleft()

    def _plan(self, task: str | None, noise: np.ndarray | None) -> Plan:
        inputs = {key: np.stack([frame[key] for frame in self._frames]) for key in self._blank_frame}
        inputs["noise"] = (
            self._random.standard_normal(self._noise_shape, np.float32) if noise is None else noise
        )
        if tasks := self.settings["tasks"]:
            if task not in tasks:
                nearest = difflib.get_close_matches(task or "", tasks, n=5, cutoff=0)
                raise ValueError(f"Unknown task {task!r}. The nearest known ones are {nearest}.")
            inputs["task"] = np.array(tasks.index(task), np.int64)
        actions, nfe, sigma = self.session.run(None, inputs)
        if not np.isfinite(actions).all():
            raise FloatingPointError("The policy computed a NaN or infinite action and withheld it.")
        self.last_plan = Plan(actions, int(nfe), float(sigma))
        return self.last_plan


def _checked(observation: dict[str, Any], key: str, blank: np.ndarray) -> np.ndarray:
    if key not in observation:
        raise ValueError(f"The observation lacks '{key}'; it has {list(observation)}.")
    value = np.atleast_1d(observation[key])
    if value.shape != blank.shape or (blank.dtype == np.uint8 and value.dtype != np.uint8):
        raise ValueError(f"'{key}' must be {blank.dtype} {blank.shape}, got {value.dtype} {value.shape}.")
    if value.dtype.kind == "f" and not np.isfinite(value).all():
        raise ValueError(f"'{key}' holds NaN or infinite values. Check the sensor.")
    return value.astype(blank.dtype)  # a copy: drivers reuse their buffers
