"""Distil the default trunk from a pretrained ResNet-18, on pictures that show no benchmark's scene.

    pip install scikit-image
    OMP_NUM_THREADS=1 python -m benchmarks.distil --output=slim.safetensors

The pictures are random shapes over scikit-image's sample photographs, which are CC0 or in the public domain.
"""

import argparse
import math
from pathlib import Path

import numpy as np
import torch
import torch.nn.functional as F
from PIL import Image, ImageDraw
from safetensors.torch import save_file
from skimage import data
from torch import Tensor, nn
from torch.nn.utils import fuse_conv_bn_eval

from lerobot_adaflow.files.atomic import require_new
from lerobot_adaflow.networks.slim import CHANNELS, SlimStages
from lerobot_adaflow.networks.trunk import Trunk

TEACHER = "timm/resnet18.a1_in1k"
_PHOTOGRAPHS = ("astronaut", "coffee", "rocket", "camera", "brick", "grass", "gravel", "coins", "text")
_HELD_OUT = "chelsea"
_SIDE, _BATCH = 96, 8
_DRAWN = 2 * _SIDE  # and then shrunk, so that edges are soft


def photograph(name: str) -> Image.Image:
    return Image.fromarray(getattr(data, name)()).convert("RGB")


def cutting(photo: Image.Image, random: np.random.Generator) -> Image.Image:
    side = min(photo.size) * 2 ** random.uniform(-3, 0)
    left, top = (random.uniform(0, size - side) for size in photo.size)
    piece = photo.resize((_DRAWN, _DRAWN), Image.Resampling.BILINEAR, (left, top, left + side, top + side))
    return piece.transpose(random.choice(list(Image.Transpose)))


def surface(photos: list[Image.Image], random: np.random.Generator) -> Image.Image:
    """Something between a plain colour and a photograph. Half of the colours are dull, as most things are."""
    grey, tint = random.uniform(0, 255), random.uniform(0, 255, 3)
    colour = tint if random.random() < 0.5 else grey + 0.25 * (tint - 128)
    plain = Image.new("RGB", (_DRAWN, _DRAWN), tuple(colour.clip(0, 255).astype(int)))
    return Image.blend(plain, cutting(photos[random.integers(len(photos))], random), random.random() ** 2)


def scene(photos: list[Image.Image], random: np.random.Generator) -> np.ndarray:
    is_photograph = random.random() < 0.3
    picture = cutting(photos[random.integers(3)], random) if is_photograph else surface(photos, random)
    paints = [surface(photos, random) for _ in range(6)]
    for size in sorted(_DRAWN * 2 ** random.uniform(-6, -1, random.integers(24)), reverse=True):
        turns = np.linspace(0, 2 * np.pi, random.choice([3, 4, 4, 6, 16]), endpoint=False) + random.random()
        outline = np.cos(turns) + 1j * np.sin(turns) * 2 ** -random.exponential(1)
        outline = size * outline * np.exp(2j * np.pi * random.random()) + random.uniform(0, _DRAWN, 2) @ [
            1,
            1j,
        ]
        ImageDraw.Draw(mask := Image.new("1", picture.size)).polygon([(z.real, z.imag) for z in outline], 1)
        picture.paste(paints[random.integers(len(paints))], mask=mask)
    light = np.exp(random.normal(0, 0.25) + random.normal(0, 0.08, 3))
    return (np.asarray(picture.reduce(2)) * light).clip(0, 255).astype(np.uint8)


@torch.no_grad()
def lessons(teacher: Trunk, pictures: list[np.ndarray]) -> tuple[Tensor, Tensor]:
    pixels = torch.from_numpy(np.stack(pictures)).movedim(3, 1)
    return pixels, torch.cat([teacher(own / 255).half() for own in pixels.split(_BATCH)])


def orthogonalised(gradient: Tensor) -> Tensor:
    """Muon's step (Jordan et al., 2024). Torch's own takes no convolutions."""
    x = gradient.flatten(1) / gradient.norm().clamp(min=1e-12)
    for _ in range(5):
        square = x @ x.T
        x = 3.4445 * x + (-4.775 * square + 2.0315 * square @ square) @ x
    return x.reshape(gradient.shape)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--output", type=Path, required=True)
    parser.add_argument("--pictures", type=int, default=10000)
    parser.add_argument("--steps", type=int, default=10000)
    args = parser.parse_args()
    require_new(args.output)
    torch.manual_seed(0)
    random, teacher = np.random.default_rng(0), Trunk(TEACHER, None, download_weights=True)
    photos, unseen = list(map(photograph, _PHOTOGRAPHS)), photograph(_HELD_OUT)
    pixels, targets = lessons(teacher, [scene(photos, random) for _ in range(args.pictures)])
    test = lessons(teacher, [np.asarray(cutting(unseen, random).reduce(2)) for _ in range(64)])

    student, readout = SlimStages(), nn.Linear(CHANNELS, teacher.channels)
    convolutions = list(student.layers)
    student.layers = nn.ModuleList(
        nn.Sequential(own, nn.BatchNorm2d(own.out_channels)) for own in convolutions
    )
    student.to(memory_format=torch.channels_last)

    def error(pictures: Tensor, wanted: Tensor) -> Tensor:
        """As a share of the features' variance."""
        features = student((pictures / 255 - teacher.mean) / teacher.std).movedim(1, 3)
        return F.mse_loss(readout(features), wanted.float()) / wanted.float().flatten(0, 2).var(dim=0).mean()

    momenta = {own.weight: torch.zeros_like(own.weight) for own in convolutions}
    adam = torch.optim.Adam([p for p in (*student.parameters(), *readout.parameters()) if p not in momenta])
    for step in range(args.steps):
        rate = min(1, (step + 1) / 100) * (1 + math.cos(math.pi * step / args.steps)) / 2
        rows = torch.randint(len(pixels), (_BATCH,))
        (loss := error(pixels[rows], targets[rows])).backward()
        adam.param_groups[0]["lr"] = 5e-3 * rate
        adam.step()
        with torch.no_grad():
            for weight, momentum in momenta.items():
                direction = orthogonalised(weight.grad.lerp(momentum.lerp_(weight.grad, 0.1), 0.9))
                weight.mul_(1 - 1e-3 * rate).sub_(direction, alpha=0.03 * rate)
        student.zero_grad()
        readout.zero_grad()
        if step % 500 == 0:
            print(f"step {step}: error {loss.item():.3f}", flush=True)

    student.eval()
    print(f"It explains {1 - error(*test).item():.0%} of the teacher's variance on a held-out photograph.")
    student.layers = nn.ModuleList(fuse_conv_bn_eval(*pair) for pair in student.layers)
    save_file({name: value.contiguous() for name, value in student.state_dict().items()}, args.output)


if __name__ == "__main__":
    main()
