"""The physics. It alone reaches into SO101-Nexus, whose own episodes have other starts and another rate."""

import mujoco
import numpy as np

try:
    from so101_nexus.config import PickAndPlaceConfig
    from so101_nexus.mujoco.pick_and_place import PickAndPlaceEnv
    from so101_nexus.objects import CubeObject, CylinderObject
except ModuleNotFoundError as error:
    raise ModuleNotFoundError("The SO-101 needs its simulator: pip install '.[so101]'") from error

from .config import FPS

REST = np.radians([0, -95, 90, 60, 0, -8])
DISC = np.array([0.17, -0.16, 0.001])
AREA = np.array([[0.15, -0.05], [0.27, 0.13]])
OBJECTS = {"cube": CubeObject(), "puck": CylinderObject(half_size=0.016, mass=0.02, color="green")}
_REST_SPREAD = [0.04, 0.02, 0.02, 0.04, 0.04, 0.005]
_SUBSTEPS = 7
_PUCK_FRICTION = 0.3
_NUDGE_WITHIN, _NUDGE = 0.05, 0.03
_SNATCH_HEIGHT = 0.05


def encoder_degrees(radians: np.ndarray) -> np.ndarray:
    """As a servo's 12 bits hold them."""
    return np.round(np.degrees(radians) * 4096 / 360) * 360 / 4096


class Table:
    """`nudged` moves the object as the hand comes down. `snatched` takes it away and lays it anew."""

    def __init__(self, task: str, change: str | None = None) -> None:
        self.task, self.change, self.object = task, change, OBJECTS[task]
        self._env = PickAndPlaceEnv(PickAndPlaceConfig(objects=self.object, terminate_on_success=False))
        self.model, self.data = self._env.model, self._env.data
        self.model.opt.timestep, self._env._N_SUBSTEPS = 1 / (_SUBSTEPS * FPS), _SUBSTEPS
        self.pose = self.data.qpos[self._env._slots[0].qpos_addr :][:7]  # the object's; a view
        self.hand = self.data.site_xpos[self._env._tcp_site_id]
        self._scratch = mujoco.MjData(self.model)
        if task == "puck":  # with the scene's grippy friction, it would tip over and not slide
            for geom in self._env._slots[0].geom_ids:
                self.model.geom_friction[geom, 0], self.model.geom_priority[geom] = _PUCK_FRICTION, 2

    def reset(self, seed: int) -> None:
        self.random = np.random.default_rng(seed)
        self._env.reset(seed=seed, options={"init_qpos": REST + self.random.normal(0, _REST_SPREAD)})
        self.data.qvel[:] = 0
        self.model.body("target").pos = DISC
        self.lay_object()
        self._env._initial_obj_z = self.pose[2]
        self._is_disturbed = False

    def lay_object(self) -> None:
        """Anywhere in the area, at any angle."""
        yaw = self.random.uniform(-np.pi, np.pi)
        place = [*self.random.uniform(*AREA), self.object.half_size + 1e-4]
        self.pose[:] = [*place, np.cos(yaw / 2), 0, 0, np.sin(yaw / 2)]
        self.data.qvel[self._env._slots[0].dof_addr :][:6] = 0
        self.has_succeeded = False
        mujoco.mj_forward(self.model, self.data)

    def step(self, degrees: np.ndarray) -> None:
        env = self._env
        self.data.ctrl[env._actuator_ids] = np.radians(degrees).clip(env._target_low, env._target_high)
        env._advance_physics()
        if not self._is_disturbed:
            self._disturb()
        if not self.has_succeeded and np.linalg.norm(self.pose[:2] - DISC[:2]) < 0.03:  # the test is slow
            self.has_succeeded = bool(env._get_info()["success"])

    def _disturb(self) -> None:
        if self.change == "nudged" and np.linalg.norm(self.hand - self.pose[:3]) < _NUDGE_WITHIN:
            angle, self._is_disturbed = self.random.uniform(0, 2 * np.pi), True
            self.pose[:2] = (self.pose[:2] + _NUDGE * np.array([np.cos(angle), np.sin(angle)])).clip(*AREA)
        elif self.change == "snatched" and self.pose[2] > _SNATCH_HEIGHT:
            self._is_disturbed = True
            self.lay_object()

    @property
    def radians(self) -> np.ndarray:
        return self.data.qpos[self._env._qpos_addrs]

    def joints(self) -> np.ndarray:
        return encoder_degrees(self.radians)

    def reach(self, place: np.ndarray, roll: float) -> np.ndarray:
        """The five arm joints that put the hand there, pointing as far down as it can."""
        env, scratch = self._env, self._scratch
        joints, site = np.array([-np.arctan2(place[1], place[0] - 0.039), 0, 0, 1.3, roll]), env._tcp_site_id
        linear, angular = np.zeros((2, 3, self.model.nv))
        for _ in range(40):
            scratch.qpos[env._arm_qpos_addrs] = joints
            mujoco.mj_kinematics(self.model, scratch)
            mujoco.mj_comPos(self.model, scratch)
            mujoco.mj_jacSite(self.model, scratch, linear, angular, site)
            tilt = np.cross(scratch.site_xmat[site].reshape(3, 3)[:, 2], [0, 0, -1])
            slope = np.r_[linear, 0.02 * angular][:, env._arm_qvel_addrs[:4]]
            error = np.r_[place - scratch.site_xpos[site], 0.02 * tilt]
            joints[:4] += np.linalg.solve(slope.T @ slope + 1e-5 * np.eye(4), slope.T @ error).clip(-0.3, 0.3)
            joints = joints.clip(env._target_low[:5], env._target_high[:5])
        return joints

    def roll_toward(self, place: np.ndarray, heading: float, period: float) -> float:
        """The least turn of the wrist that lines the jaws up with `heading`, which repeats every `period`."""
        self.reach(place, 0.0)
        across = self._scratch.site_xmat[self._env._tcp_site_id].reshape(3, 3)[:, 0]
        return (heading - np.arctan2(across[1], across[0]) + period / 2) % period - period / 2
