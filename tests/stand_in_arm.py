"""An SO-101's servos and a webcam, below LeRobot's own robot and camera classes."""

import itertools
import time
from unittest import mock

import cv2
import numpy as np
from lerobot.robots.so_follower import so_follower
from lerobot.teleoperators.so_leader import so_leader


class Webcam:
    def __init__(self, *_):
        self.settings = {}

    def isOpened(self):
        return True

    def set(self, name, value):
        self.settings[name] = value
        return True

    def get(self, name):
        return self.settings.get(name, 0)

    def read(self):
        time.sleep(1 / 30)
        return True, np.full((480, 640, 3), 128, np.uint8)

    def release(self):
        pass


def plug_in(on_command):
    """For the rest of this process. The servos reach each goal at once, and the leader arm keeps moving."""

    def make_bus(motors, **_):
        positions = dict.fromkeys(motors, 0.0)
        bus = mock.MagicMock(motors=motors, is_connected=False)
        bus.connect.side_effect = lambda: bus.configure_mock(is_connected=True)
        bus.sync_read = lambda *_, **__: dict(positions)
        bus.sync_write = lambda _, goals: (positions.update(goals), on_command(goals))
        return bus

    def make_leaders_bus(motors, **_):
        bus, ticks = make_bus(motors), itertools.count()
        bus.sync_read = lambda *_, **__: dict.fromkeys(motors, 0.5 * next(ticks))
        return bus

    so_follower.SerialMotorsBus, so_leader.SerialMotorsBus = make_bus, make_leaders_bus
    cv2.VideoCapture = Webcam
