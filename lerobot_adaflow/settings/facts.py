"""All that a new policy's settings depend on, apart from what the user set."""

from collections.abc import Mapping
from dataclasses import dataclass, field


@dataclass(frozen=True)
class Facts:
    """Of the episodes that the run trains on, and of the inputs that the policy takes."""

    fps: float
    frames: int
    episodes: int
    joints: int  # of the action
    inputs: int = 0  # low-dimensional numbers in a frame, as the robot sends them
    cameras: Mapping[str, tuple[int, ...]] = field(default_factory=dict)  # channels, height and width
    tasks: Mapping[str, int] = field(default_factory=dict)  # how many episodes show each
    rotations: Mapping[str, list[list[int]]] = field(default_factory=dict)
    has_targets: bool = False  # each action is a position for the same joint of the state
    has_wrist_camera: bool = False  # or any other that moves with the arm
    depth_unit: str | None = None
    action_window: int | None = None  # the actions in a sample, if the dataset is already open
    batch_size: int = 1  # of one update, over all processes
    updates: int = 0  # 0 in one's own loop

    @property
    def episodes_a_task(self) -> float:
        return sum(self.tasks.values()) / len(self.tasks) if self.tasks else self.episodes
