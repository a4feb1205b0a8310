"""One robot's episode, from plan to plan."""

import logging
from collections.abc import Callable
from typing import Any

import numpy as np

from ..checks.robot import joint_label
from ..checks.senses import Lookout
from .finish import NEARLY_DONE, NOT_BEGUN, Finish
from .grip import Grip
from .habits import Habits
from .paths import SAME_PLACE, Places, Repeats, glide, is_at_home, is_near, retrace, slowed

logger = logging.getLogger(__name__)

_LEAST_EASING_TICKS = 3
_DONE = "Done in %.1f s, on try %d."
_MISSED = "Missed in %.1f s, on try %d: the scene is not as the demonstrations left it."


class Supervisor:
    """For each plan, call `note` with what ran of the last one, then `shown` and `review`."""

    def __init__(self, facts: dict[str, Any], max_retries: int) -> None:
        self._habits, self._lookout = Habits.read(facts["habits"]), Lookout(facts)
        self._fps, self._max_retries = facts["fps"] or 30, max_retries
        self._names = (facts["state_limits"] or {}).get("names")
        self._can_retrace = self._habits.is_target.all()
        self._finish = Finish(self._habits.ending)
        self.plan = self._way = np.empty((0, len(self._habits.unit)))
        self._commands: list[np.ndarray] = []  # of this try
        self._grips: list[Grip] = []
        self._ran: int | None = None
        self._way_starts = 0  # in the last plan
        self._ticks, self.tries = 0, 1
        self._has_given_up = self._is_resting = self._has_ended_well = False

    @property
    def is_done(self) -> bool:
        return self._finish.has_ended and self._has_ended_well

    def note(self, ran: int | None) -> None:
        """None if that is not known. Nothing is judged then, and the try starts over."""
        self._ran = ran if len(self.plan) else None
        if self._ran is not None:
            self._commands += list(self.plan[:ran])
            self.plan = self.plan[ran:]

    def shown(self, state: np.ndarray, frames: int, is_one_frame: bool) -> np.ndarray:
        """What the network should see of the last (frames, joints) states. NaN is the robot's own reading.

        A caller that sends one frame hides which way the arm is going, and the commands so far tell."""
        history = np.full((frames, len(state)), np.nan)
        if self._ran is None or not self._habits.is_target.any():
            return history
        if is_one_frame:
            recent = self._commands[-1 - 2 * max(1, round(self._habits.lag)) :]
            speed = np.where(self._habits.is_target, (recent[-1] - recent[0]) / max(1, len(recent) - 1), 0)
            history[:-1] = state + np.arange(1 - frames, 0)[:, None] * speed
        for grip in self._grips:
            if (readings := grip.as_demonstrated(state, self._commands, frames)) is not None:
                history[:, grip.joint] = readings
            elif grip.held_since is not None:  # it does not follow its command
                history[:, grip.joint] = np.nan
        return history

    def review(
        self,
        state: np.ndarray | None,
        pictures: dict[str, Any],
        progress: float,
        plan: np.ndarray,
        committed: int = 0,
        length: int | None = None,
        looks_done: Callable[[], bool] = lambda: True,
    ) -> np.ndarray:
        """The commands to send in place of `plan[:length]`. The last plan's next `committed` run in any case.

        `progress` is NaN for a policy that does not estimate it. `looks_done` is asked as an attempt ends."""
        length = len(plan[:length])
        habits, is_first, ticks = self._habits, not self._commands, self._ran or 0
        is_blind = self._lookout.is_blind(state, pictures, ticks)
        joints = plan[0] if state is None or not habits.is_target.any() else state
        joints = np.where(habits.is_target, joints, plan[0])
        if is_first:
            self._first_pose = joints
            self._begin_attempt(joints)
            self._ease_in(joints)
        elif self._ran is None:  # the robot is somewhere along the last plan
            self._way = self._way[:0]
            self._begin_try(plan[0].clip(joints - habits.lead, joints + habits.lead))
            self._ease_in(joints)
        kept = self.plan[: committed if self._ran is not None else 0]
        origin = kept[-1] if len(kept) else self._origin(joints)
        if self._ran is not None:
            self._way = self._way[max(0, ticks + len(kept) - self._way_starts) :]
            if not is_blind:
                self._judge(joints, progress, looks_done, ticks, kept)
        self._way_starts = length if is_blind else len(kept)

        rest = np.where(habits.is_velocity, 0, origin)
        if is_blind and (habits.is_target | habits.is_velocity).any():
            wanted = rest[None]
        elif len(self._way) or self._is_resting:
            wanted = self._way if len(self._way) else rest[None]
        else:
            wanted = self._without_creep(plan, origin)
            tried = self._repeats.ticks_tried(wanted, ticks) if habits.is_measured else 0
            wanted = wanted[max(len(kept), min(tried, len(plan) - ticks)) :]
        rows = np.arange(length - len(kept)).clip(max=len(wanted) - 1)
        self.plan = np.vstack([kept, *slowed(wanted[rows], origin, habits.pace)])
        return self.plan

    def _without_creep(self, plan: np.ndarray, origin: np.ndarray) -> np.ndarray:
        """A network's "stay" is never exact. Each plan starts where the last led, so errors add up."""
        habits = self._habits
        is_slow = np.abs(plan - origin) < len(plan) * habits.dead_band
        if is_slow[:, habits.is_target].all():
            plan = np.where(habits.is_target, origin, plan)
        return np.where(habits.is_velocity & (np.abs(plan) < habits.dead_band), 0, plan)

    def _origin(self, joints: np.ndarray) -> np.ndarray:
        """The last command, unless a joint has not followed it."""
        last = self._commands[-1]
        return np.where(np.abs(last - joints) > self._habits.lead, joints, last)

    def _begin_attempt(self, home: np.ndarray) -> None:
        self._home, self._ticks, self.tries = home, 0, 1
        self._begin_try(home)

    def _begin_try(self, command: np.ndarray) -> None:
        self._commands, self._is_returning = [command], False
        self._repeats = Repeats(self._habits.unit)
        self._watch_anew()

    def _watch_anew(self) -> None:
        habits = self._habits
        self._places = Places(self._commands[-1], habits.unit)
        self._grips = [Grip(habits, joint, self._fps) for joint in np.flatnonzero(habits.shutting).tolist()]

    def _ease_in(self, joints: np.ndarray) -> None:
        """The network knows nothing of a joint that lies where no demonstration had it."""
        habits = self._habits
        outside = np.maximum(habits.low - joints, joints - habits.high)
        if (is_far := habits.is_target & (outside > _LEAST_EASING_TICKS * habits.stride)).any():
            self._home = np.where(is_far, habits.start, joints)
            self._follow(np.array([joints, self._home]))

    def _follow(self, poses: np.ndarray) -> None:
        self._way, self._is_returning = glide(poses, self._habits.stride), True

    def _judge(
        self,
        joints: np.ndarray,
        progress: float,
        looks_done: Callable[[], bool],
        ticks: int,
        kept: np.ndarray,
    ) -> None:
        self._ticks += ticks
        if len(self._way) or self._has_given_up:
            return
        if self._is_returning:
            return self._begin_try(self._commands[-1])
        for grip in self._grips:
            grip.look(joints, self._commands)
        had_ended, unit = self._finish.has_ended, self._habits.unit
        is_home = bool(self._can_retrace and is_at_home(joints, self._home, unit))
        is_back = is_home and self._habits.comes_home  # or else it is only passing by
        self._finish.look(progress, ticks, all(grip.has_grasped_all for grip in self._grips), is_back)
        if had_ended:
            self._is_resting &= self._finish.has_ended
            del self._commands[: -round(self._fps)]
            if not self._finish.has_ended:
                self._begin_attempt(self._commands[-1])
        elif self._finish.has_ended:
            self._has_ended_well = looks_done()
            logger.info(_DONE if self.is_done else _MISSED, self._ticks / self._fps, self.tries)
            if is_back:  # left to itself, it could drift away from where the next attempt must start
                self._is_resting = True
                self._follow(np.array([[*self._commands, *kept][-1], self._home]))
        elif not self._can_retrace:
            del self._commands[: -round(self._fps)]
        elif is_home and progress < NOT_BEGUN:  # it waits for the scene, or begins the task again
            self._watch_anew()
            if is_near(joints, self._commands[0], unit):
                self._ticks *= self.tries > 1
                del self._commands[1 : -round(self._fps)]
        else:
            self._places.visit(joints, ticks)
            may_have_failed = progress < NEARLY_DONE and not self._finish.is_near
            if self._max_retries and may_have_failed and (reason := self._failure()):
                self._go_back(reason, joints, kept)

    def _failure(self) -> str:
        if any(grip.has_lost for grip in self._grips):
            return "The gripper is empty"
        return "The arm is getting nowhere" if self._places.stale_ticks > self._habits.patience else ""

    def _go_back(self, reason: str, joints: np.ndarray, kept: np.ndarray) -> None:
        path = np.vstack([*self._commands, kept])
        holding = [grip for grip in self._grips if grip.is_pressing(joints, self._commands[-1])]
        for grip in holding:  # it lets go only where it took hold
            path[grip.held_since or len(path) :, grip.joint] = path[-1, grip.joint]
        # With nothing to put back, there is no need to go down to where a gripper shut.
        for grip in [] if holding else self._grips:
            path[:, grip.joint] = path[-1, grip.joint]
        self._follow(np.vstack([retrace(path, self._habits.unit), self._commands[0]]))
        if self.tries > self._max_retries:
            self._has_given_up = self._is_resting = True
            logger.warning(
                f"{reason}, and that was try {self.tries}. It goes back to its start, and holds still until "
                f"the policy is reset. --policy.max_retries sets how often it tries again.{self._odd_start()}"
            )
        else:
            self.tries += 1
            logger.info("%s. Going back for try %d.", reason, self.tries)

    def _odd_start(self) -> str:
        """A new calibration moves the resting pose too. So does a person, so only a failure brings it up."""
        habits, pose = self._habits, self._first_pose
        is_odd = np.abs(pose - habits.start) > habits.start_margin + SAME_PLACE * habits.unit
        joints = "; ".join(
            f"{joint_label(self._names, j)} at {pose[j]:.3g}, not {habits.start[j]:.3g}"
            for j in np.flatnonzero(is_odd).tolist()
        )
        return joints and (
            f" It began where no demonstration did: {joints}. If it stood in its usual place, it was "
            "calibrated anew: restore the calibration that you recorded with."
        )
