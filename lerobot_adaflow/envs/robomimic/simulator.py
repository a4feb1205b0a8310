"""One task in robosuite, observed under RoboMimic's names."""

from xml.etree import ElementTree

import numpy as np
from lerobot.utils.random_utils import seeded_context

from .tasks import INSTALL, Task, state_keys

try:
    import robosuite
except ModuleNotFoundError as error:
    raise ModuleNotFoundError(f"RoboMimic's simulator needs robosuite. {INSTALL}") from error

from .cameras import draw


class Simulator:
    def __init__(self, task: Task, fps: int, absolute: bool = False) -> None:
        _require_task(task)
        self.task = task
        controller = robosuite.load_controller_config(default_controller="OSC_POSE")
        with seeded_context(0):  # robosuite draws from NumPy's global generator, which is the caller's
            self.robosuite = robosuite.make(
                task.env_name,
                robots=["Panda"] * task.arms,
                controller_configs=controller | {"control_delta": not absolute},
                control_freq=fps,
                has_offscreen_renderer=False,
                use_camera_obs=False,
                ignore_done=True,
                hard_reset=task.varied_body is not None,  # which builds the model again, and is slow
            )

    def reset(self, seed: int, scene: str | None = None) -> None:
        """Start an episode. `scene` is a recording's MJCF, which gives the varied object its size."""
        body = self.task.varied_body
        self.robosuite.set_xml_processor(
            (lambda own: _with_body(own, scene, body)) if scene and body else None
        )
        with seeded_context(seed):
            self.robosuite.reset()
        for robot in self.robosuite.robots:
            # robosuite 1.4.0 carries this over from the last episode.
            robot.gripper.current_action = np.zeros(robot.gripper.dof)

    def step(self, command: np.ndarray) -> bool:
        """Run one tick, and tell whether the task is done."""
        _, reward, _, _ = self.robosuite.step(command)
        return bool(reward > 0)  # unshaped, so only a success is rewarded

    @property
    def state_width(self) -> int:
        return len(self.robosuite.sim.get_state().flatten())

    @property
    def joints(self) -> list[str]:
        return list(self.robosuite.sim.model.joint_names)

    def set_state(self, state: np.ndarray) -> None:
        self.robosuite.sim.set_state_from_flattened(state)

    def observe(self) -> dict[str, np.ndarray]:
        self.robosuite.sim.forward()  # after a step, the poses lag behind the joints
        seen = self.robosuite._get_observations(force_update=True)
        return {key: seen[key] for key in state_keys(self.task.arms)} | {"object": seen["object-state"]}

    def picture(self, camera: str, size: tuple[int, int]) -> np.ndarray:
        """Of the state that was last observed."""
        sim = self.robosuite.sim
        return draw(self.task.name, sim.model._model, sim.data._data, camera, size)

    def close(self) -> None:
        self.robosuite.close()


def _require_task(task: Task) -> None:
    version = robosuite.__version__
    if not version.startswith("1.4."):
        raise ValueError(f"RoboMimic's simulator needs robosuite 1.4, and {version} is installed. {INSTALL}")
    if task.env_name not in robosuite.ALL_ENVIRONMENTS:
        raise ValueError(
            f"robosuite {version}, which LIBERO pins, has no {task.env_name}. In an environment without "
            "LIBERO, run: pip install robosuite==1.4.1"
        )


def _with_body(own: str, recorded: str, name: str) -> str:
    """A recording's whole scene would not load: robosuite 1.5 renamed parts and moved files."""
    scene, path = ElementTree.fromstring(own), f"worldbody/body[@name='{name}']"
    ours, theirs = scene.find(path), ElementTree.fromstring(recorded).find(path)
    if ours is None or theirs is None:
        raise ValueError(f"The scene has no body '{name}', so it is not this task's.")
    ours[:] = list(theirs)
    return ElementTree.tostring(scene, encoding="unicode")
