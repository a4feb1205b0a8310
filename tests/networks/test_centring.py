import torch
from hypothesis import given
from hypothesis import strategies as st

from lerobot_adaflow.networks.centring import centring


@given(st.integers(8, 18), st.integers(8, 28), st.floats(-2, 2), st.floats(-2, 2), st.floats(0.6, 1.3))
def test_a_keypoint_near_a_spot_ends_on_its_centre_in_any_light(top, left, down, right, light):
    dots = torch.tensor([120.0, 110, 90]).view(1, 3, 1, 1).repeat(1, 1, 30, 40)
    dots[0, :, top : top + 3, left : left + 3] = torch.tensor([190.0, 30, 30]).view(3, 1, 1)
    centre = (torch.tensor([top + 1.5, left + 1.5]) - torch.tensor([15, 20])) / 20
    place = (centre + torch.tensor([down, right]) / 20).view(1, 1, 2)
    for _ in range(2):
        place = place + centring(light * dots, place, torch.tensor([[0.5, -0.5, -0.5]]))
    assert 20 * (place - centre).abs().max() < 0.25
