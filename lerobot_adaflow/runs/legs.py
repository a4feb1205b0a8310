"""Training as a few legs of `lerobot-train`, each resumed from the last.

A leg ends when the machine's speed calls for another length, or when the held-out episodes are due to join.
"""

import math
from copy import deepcopy
from dataclasses import dataclass

from ..host import trainer
from .clock import Clock
from .folder import RunFolder

CHECKPOINTS = 8
_LOG_LINES = 40
# Late enough to judge a policy much like the last one, and soon enough for that to learn these episodes too.
_JUDGED_AFTER_SHARE = 0.6
_LEAST_TIMED_UPDATES = 4


@dataclass(frozen=True)
class Deadline:
    clock: Clock
    at: float
    slack: float  # seconds by which it may be missed


@dataclass(frozen=True)
class Plan:
    job: trainer.Job  # with the most steps that it may take
    first_episodes: list[int] | None  # all but the held-out ones, if there are any
    deadline: Deadline | None
    keeps: frozenset[str]  # of `save_freq` and `log_freq`, those that the user set


def train_to_the_end(folder: RunFolder, plan: Plan) -> None:
    steps = folder.planned_steps() if folder.saved_step() else plan.job.steps
    while (step := folder.saved_step()) < steps:
        is_holding = plan.first_episodes is not None and folder.judged_step() is None
        job = trainer.resumed(folder.policy) if step else deepcopy(plan.job)
        job.dataset, job.output_dir, job.steps = deepcopy(plan.job.dataset), folder.training, steps
        if is_holding:
            job.dataset.episodes, job.dataset.exclude_episodes = plan.first_episodes, None
        for name, count in (("save_freq", CHECKPOINTS), ("log_freq", _LOG_LINES)):
            setattr(job, name, getattr(plan.job, name) if name in plan.keeps else math.ceil(steps / count))
        leg = _Leg(job, plan, is_holding)
        trainer.run(job, step, leg.should_stop)
        if job.steps != steps:
            print(f"\nThis machine has time for {job.steps:,} updates in all.")
        steps = job.steps
        if leg.is_judging_time(folder.saved_step()):
            folder.note_judged()


class _Leg:
    def __init__(self, job: trainer.Job, plan: Plan, is_holding: bool) -> None:
        self._job, self._deadline, self._most, self._is_holding = (
            job,
            plan.deadline,
            plan.job.steps,
            is_holding,
        )
        self._times: list[tuple[int, float]] = []

    def is_judging_time(self, step: int) -> bool:
        return self._is_holding and step >= int(_JUDGED_AFTER_SHARE * self._job.steps)

    def should_stop(self, step: int) -> bool:
        if (deadline := self._deadline) is None:
            return self.is_judging_time(step)
        self._times.append((step, now := deadline.clock()))
        is_ending = self.is_judging_time(step)
        has_timed = len(self._times) >= _LEAST_TIMED_UPDATES and now - self._times[0][1] > deadline.slack
        if not has_timed:
            return is_ending
        then_step, then = self._times[len(self._times) // 4]  # a leg's first updates are slow
        self._times, rate = [], (step - then_step) / (now - then)
        fitting = min(self._most, step + max(1, round(rate * (deadline.at - now))))
        if is_ending or abs(fitting - self._job.steps) > rate * deadline.slack:
            self._job.steps = fitting
            return True
        return False
