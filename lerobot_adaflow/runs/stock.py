"""Calling stock `lerobot-train` in this process, and keeping it to a deadline."""

import io
import json
import logging
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager, redirect_stderr, suppress

from lerobot.configs import parser
from lerobot.configs.train import TrainPipelineConfig
from lerobot.scripts import lerobot_train
from torch.optim.optimizer import register_optimizer_step_post_hook

from .folder import RunFolder

Flags = dict[str, str]
Clock = Callable[[], float]

# LeRobot reads a value as YAML, in which "take #2" is "take".
_PATHS = ("dataset.root", "output_dir")
_LEAST_TRIAL_UPDATES = 6
# A run that would miss its deadline by more than this share of its budget is given another length.
_MOST_DRIFT = 0.04
_LEAST_DRIFT_SECONDS = 3


class _Stop(Exception):
    pass


@contextmanager
def command_line(flags: Flags) -> Iterator[None]:
    """LeRobot reads `sys.argv` in several places, and not only when it parses."""
    flags = flags | {name: json.dumps(flags[name], ensure_ascii=False) for name in _PATHS if name in flags}
    own, sys.argv = sys.argv, ["lerobot-train", *(f"--{name}={value}" for name, value in flags.items())]
    try:
        yield
    finally:
        sys.argv = own


@parser.wrap()
def parse(cfg: TrainPipelineConfig) -> TrainPipelineConfig:
    cfg.validate()
    return cfg


def updates_a_second(flags: Flags, seconds: float, clock: Clock) -> float:
    """From the later half of a trial of about this length, which leaves nothing behind."""
    times: list[float] = []

    def watch() -> None:
        times.append(clock())
        if len(times) >= _LEAST_TRIAL_UPDATES and times[-1] - times[0] > seconds:
            raise _Stop

    quiet = {"trackio.enable": "false", "save_freq": "0", "env_eval_freq": "0", "steps": "1000000"}
    logging.disable(logging.WARNING)  # the real run says it all again
    try:
        with tempfile.TemporaryDirectory() as scratch, redirect_stderr(io.StringIO()):
            _train(flags | quiet | {"output_dir": f"{scratch}/trial"}, watch)
    finally:
        logging.disable(logging.NOTSET)
    later = times[len(times) // 2 :]
    return (len(later) - 1) / (later[-1] - later[0])


def train_to_the_end(
    folder: RunFolder, flags: Flags, deadline: float | None, budget_seconds: float, clock: Clock
) -> None:
    """Train, or resume. A machine's speed drifts, so at each checkpoint the run may take another length."""
    steps = folder.planned_steps() if folder.saved_step() else int(flags["steps"])
    while folder.saved_step() < steps:
        if folder.saved_step():
            config = folder.policy / "train_config.json"
            flags = {"config_path": str(config), "resume": "true", "dataset.root": flags["dataset.root"]}
        pace = _Pace(folder, steps, deadline, max(_MOST_DRIFT * budget_seconds, _LEAST_DRIFT_SECONDS), clock)
        _train(flags | {"steps": str(steps), "output_dir": str(folder.training)}, pace)
        if pace.steps != steps:
            print(f"\nThis machine's speed calls for {pace.steps:,} updates in all, and not {steps:,}.")
        steps = pace.steps


class _Pace:
    def __init__(
        self, folder: RunFolder, steps: int, deadline: float | None, slack: float, clock: Clock
    ) -> None:
        self._clock = clock
        self.steps, self._folder, self._deadline, self._slack = steps, folder, deadline, slack
        self._last: tuple[int, float] | None = None

    def __call__(self) -> None:
        step, now = self._folder.saved_step(), self._clock()
        last_step, then = self._last = self._last or (step, now)
        if self._deadline is None or step == last_step:
            return
        self._last, rate = (step, now), (step - last_step) / (now - then)
        fitting = step + max(1, round(rate * (self._deadline - now)))
        if abs(fitting - self.steps) > rate * self._slack:
            self.steps = fitting
            raise _Stop


def _train(flags: Flags, after_update: Callable[[], None]) -> None:
    def is_wanted(record: logging.LogRecord) -> bool:
        return not str(record.msg).startswith("{")  # every field of the config, which the checkpoint has too

    logging.getLogger().addFilter(is_wanted)
    try:
        with (
            command_line(flags),
            register_optimizer_step_post_hook(lambda *_: after_update()),
            suppress(_Stop),
        ):
            lerobot_train.main()
    finally:
        logging.getLogger().removeFilter(is_wanted)
