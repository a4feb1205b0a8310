import math

import pytest
import torch
from builders import IMAGE, STATE, make_config
from hypothesis import given
from hypothesis import strategies as st

from lerobot_adaflow import AdaFlowPolicy
from lerobot_adaflow.networks.edges import edges, turned

ANGLES = st.floats(-math.pi, math.pi)


def along_and_across(angle):
    rows, columns = torch.meshgrid(*[torch.arange(40) - 19.5] * 2, indexing="ij")
    places = torch.complex(columns, rows) * complex(math.cos(angle), -math.sin(angle))
    return places.real, places.imag


def at_centre(picture):
    return edges(picture.expand(1, 3, -1, -1))[0, 2, 2]


@given(ANGLES, ANGLES, st.floats(0.5, 1))
def test_stripes_give_their_angle_in_any_light_and_turn_with_the_picture(angle, turn, light):
    found, later = (at_centre(light * along_and_across(own)[0].sin()) for own in (angle, angle + turn))
    wanted = [part(order * angle) for order in (2, 4) for part in (math.cos, math.sin)]
    assert found.tolist() == pytest.approx(wanted, abs=0.03)
    assert turned(found, torch.tensor(turn)).tolist() == pytest.approx(later.tolist(), abs=0.05)


@given(ANGLES)
def test_a_box_shows_its_angle_in_the_fourth_order_alone(angle):
    box = (7 - torch.maximum(*map(torch.abs, along_and_across(angle)))).mul(2).sigmoid()
    second, fourth = torch.view_as_complex(at_centre(box).reshape(2, 2).contiguous())
    assert second.abs() < 0.01 and fourth.abs() > 0.7
    assert (fourth * complex(math.cos(4 * angle), -math.sin(4 * angle))).angle().abs() < math.radians(8)


def test_a_change_of_the_outputs_moves_the_poses_by_as_much():
    encoder = AdaFlowPolicy(make_config((STATE, IMAGE), correction_size=0.1)).model.encoder.camera(IMAGE)
    outputs, moves = encoder(torch.rand(4, 3, 32, 32)).detach(), torch.randn(4, encoder.keypoints, 6)
    torch.testing.assert_close(encoder.poses(outputs + encoder.change(moves)), encoder.poses(outputs) + moves)
