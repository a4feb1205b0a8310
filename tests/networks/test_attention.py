"""The sparse gradient of attention, and centring, against exact answers."""

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from lerobot_adaflow.networks.attention import attended, attended_sparsely
from lerobot_adaflow.networks.centring import centring


def gradients(average, logits, values):
    logits, values = (own.clone().requires_grad_() for own in (logits, values))

    def read(chosen):
        return [own if chosen is None else own.take_along_dim(chosen[:, None], 2) for own in (logits, values)]

    found = average(read)
    found.square().sum().backward()
    return found, logits.grad.mean(dim=0), values.grad.mean(dim=0)


@pytest.mark.parametrize("sharpness", [0.0, 3.0])
def test_few_cells_give_the_exact_average_and_on_average_the_exact_gradient(sharpness):
    torch.manual_seed(0)
    same = [own.expand(8000, -1, -1) for own in (sharpness * torch.randn(1, 3, 30), torch.randn(1, 2, 30))]
    exact, sparse = gradients(attended, *same), gradients(lambda read: attended_sparsely(read, 8), *same)
    torch.testing.assert_close(sparse[0], exact[0])
    for guessed, wanted in zip(sparse[1:], exact[1:], strict=True):
        assert 0 < (guessed - wanted).norm() < 0.04 * wanted.norm()


@given(st.integers(8, 18), st.integers(8, 28), st.floats(-2, 2), st.floats(-2, 2), st.floats(0.6, 1.3))
def test_a_keypoint_near_a_spot_ends_on_its_centre_in_any_light(top, left, down, right, light):
    dots = torch.tensor([120.0, 110, 90]).view(1, 3, 1, 1).repeat(1, 1, 30, 40)
    dots[0, :, top : top + 3, left : left + 3] = torch.tensor([190.0, 30, 30]).view(3, 1, 1)
    centre = (torch.tensor([top + 1.5, left + 1.5]) - torch.tensor([15, 20])) / 20
    place = (centre + torch.tensor([down, right]) / 20).view(1, 1, 2)
    for _ in range(2):
        place = place + centring(light * dots, place, torch.tensor([[0.5, -0.5, -0.5]]))
    assert 20 * (place - centre).abs().max() < 0.25
